"""Random nonlinear problems, whose claims SLSQP checks."""
