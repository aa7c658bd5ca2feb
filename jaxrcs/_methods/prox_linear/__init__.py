"""`ProxLinear`: a sequence of convex models of a problem with smooth rows.

An epoch minimises `H(Φ(x) + J d) + g(x + d) + dᵀ(B + μ D²) d / 2` by a few interior-point steps,
and keeps `d` if f fell. D holds the sizes of the columns of J, so units do not matter. B is the
curvature of Φ under the multipliers, less its negative part, and is used while it predicts f
better; with a sparse J it takes conjugate gradients, and is used only where it holds a step back.
A step that gains less than predicted is corrected for the error that it met. One on which Φ
overflows or leaves its domain is retried shorter. Constraints are exact penalties whose weights
follow their multipliers. `hybrid` runs RCS epochs before or between.
"""
