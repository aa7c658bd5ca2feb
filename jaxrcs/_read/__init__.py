"""From the jaxpr of a problem to its model.

1. `programs.trace` flattens the jaxpr, merges repeated equations, and makes every array and float
   an input, so equal programs share their analysis and their compilation. `rewrites` brings
   spellings to one form; f and the constraints are also kept as written. Indices out of range get
   the mode that XLA gives them, so that both modes of autodiff agree.
2. `programs.flow` marks each value as affine in x, elementwise in one affine value, or neither.
3. For RCS, `rows.cache` cuts the program at its `sources`, and ζ is pulled back through the rest.
   The vjp path is the case where the source is all of x.
4. `split` finds the terms, and `rows.affine` stacks their arguments into one operator.
   `terms.curves` runs a term on piecewise polynomials to get its knots, and `terms.convexity` on
   traits such as "log-convex" where it has none.
5. What is not elementwise must be among `maxima`, `norms`, `comparisons` or `products`. Whether it
   is convex can depend on the data, so each comes with a flag for the host to read.
6. Failing that, `smooth` cuts the program at its outermost kinks, and counts all inside them as
   affine for the same readers. A call that runs one of equinox's loops is not entered: its
   derivative rules depend on which arguments have tangents.
"""
