"""Ways to improve a primal-dual point of the model problem. `base` says what a step is."""
