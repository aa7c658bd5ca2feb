"""`CoordinateADMM`: which steps a problem with linear rows gets, and when they stop.

It is a schedule of steps, which follows from shapes alone. Whether a step `suits` the numbers, and
when it is spent, is decided as the run goes. Outside `jit` only the step whose turn it is gets
traced. Epochs without a certificate report a value with the scales of the best point; those may be
far off, so a point whose verdict they could change is always certified.
"""
