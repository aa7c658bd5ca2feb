"""The values that the terms act on: as a matrix, a cache or a smooth function."""
