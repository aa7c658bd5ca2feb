"""`CoordinateADMM`: which steps a problem with linear rows gets, and when they stop."""
