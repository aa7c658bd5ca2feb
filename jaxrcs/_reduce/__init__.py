"""What is done to a model once, so that the steps need not: scaling it, and leaving parts out."""
