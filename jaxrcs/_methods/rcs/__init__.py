"""`RCS`: the randomized coordinate subgradient method."""
