"""Which terms, constraints and quadratic forms a program is made of."""
