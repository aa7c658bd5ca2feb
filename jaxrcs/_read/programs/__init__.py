"""The traced function as a flat program, and how each of its values depends on `x`."""
