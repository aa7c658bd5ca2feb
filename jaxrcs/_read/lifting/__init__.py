"""A problem that is convex by the rules of composition, as one with terms, rows and cones.

Each value is asked for a bound from one side: the objective from above, and a comparison's small
side too. A linear equation hands the question on, to the side that its coefficients say. An atom
answers it with a new unknown and an inequality, and asks for its own arguments. The problem is
convex if every question gets an answer.

At the values that they stand for, the new unknowns meet their inequalities, so a bound on the
lifted problem is one on the user's. A point is certified only after it has been made *tight*, that
is, given those values. So its value, its violation and its gap are the user's.

| File | Job |
|---|---|
| `spelling`, `loops`, `guards` | Bring calls, loops and overflow guards to a few primitives |
| `lifter` | The questions, and the rule for each primitive |
| `sums`, `maxima`, `ranks`, `tables` | The rules for linear maps, maxima, sorts and pieces |
| `powers`, `logarithms`, `products`, `monomials`, `forms`, `determinants` | The other rules |
| `context`, `units` | What a rule may ask for, and the scale of what it brings in |
| `atoms`, `spectra` | Each atom's inequalities, as a JAX function |
| `signs`, `facts` | What is known of signs; and of the data, on which the answers rest |
| `graph`, `marks`, `lifted` | The program that is being written, and the finished one |
"""
