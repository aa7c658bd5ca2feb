"""Random nestings of atoms, in objectives and in constraints, against Clarabel."""
