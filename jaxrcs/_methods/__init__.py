"""The methods. Each owns its state and its epoch; the driver owns everything else."""
