"""Random programs, to try the reader: it must take each for what it is, or decline it."""
