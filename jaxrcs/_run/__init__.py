"""A solve from the call to the `Solution`."""
