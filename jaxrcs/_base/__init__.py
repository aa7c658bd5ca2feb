"""What every other part builds on: the declared problem, argument checks and control flow."""
