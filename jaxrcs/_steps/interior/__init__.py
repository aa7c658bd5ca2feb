"""Interior-point steps, for terms that are convex and piecewise quadratic, or joint.

Where ADMM gives every row the scaling σ, here each row's follows from how near it is to a kink,
so the active set emerges in some fifteen steps whatever the units.
"""
