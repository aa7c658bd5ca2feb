"""The race on problems with a nonlinear Φ."""
