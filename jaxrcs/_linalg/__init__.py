"""Solve `(Mᵀ W M + D) Δ = b` for weights W ≥ 0 and D > 0, in the cheapest way that M allows.

A sparse system is planned on the host, once for each set of indices: `elimination` orders it, and
`colouring` finds the few products that give all entries of M. Short rows are eliminated first,
which gives `MᵀWM + D`. Long ones come after their columns, and with constraints the whole KKT
matrix is ordered; the solve is then refined. The index arrays are arguments of the compiled
program, padded so that like patterns share it.
"""

from .base import LinearSolver
from .dense import ByColumns, ByRows
from .iterative import ConjugateGradients

__all__ = ["LARGEST_DENSE", "LinearSolver", "choose_solver"]

LARGEST_DENSE = 3000  # beyond this size, a factorisation takes seconds
_LARGEST_UNFORMED = 1024  # the matrix to factor takes two products for each of its columns
_MOST_WORK = 3e8  # numbers read by those products, each way
_MOST_PAIRS = 2e9  # of entries in one line of a sparse matrix, over all lines: about two seconds
_TRANSPOSING = 4  # products, that it takes to turn sparse columns into rows
_MATMUL_SPEEDUP = 8  # of a matrix product over as many products with vectors
_WIDE, _SMALL = 1.5, 200  # the n × n form is less accurate, so it must save much to be chosen
_ITERATIVE_WORK, _FEWEST_STEPS, _MOST_STEPS = 2e8, 25, 1000


def choose_solver(
    shape: tuple[int, int],
    product_cost: int,
    dense: bool,
    sparse_gram: bool = False,
    quadratic: bool = False,
) -> LinearSolver:
    """For a matrix of this shape, one product with which reads `product_cost` numbers.

    With a `sparse_gram`, the matrix to factor comes from one loop over pairs of entries. A
    `quadratic` term needs the form in d dimensions.
    """
    n, d = shape
    kind, size = (ByColumns, d) if quadratic or d <= max(_WIDE * n, _SMALL) else (ByRows, n)
    if dense and size <= LARGEST_DENSE:
        return kind(1 + size // _MATMUL_SPEEDUP, size)
    factoring = size**3 // (3 * _MATMUL_SPEEDUP * product_cost)
    per_line = product_cost // (n + d - size)
    if sparse_gram and size <= LARGEST_DENSE and per_line * product_cost <= _MOST_PAIRS:
        return kind(_TRANSPOSING + per_line + factoring, size)
    if not dense and size <= _LARGEST_UNFORMED and size * product_cost <= _MOST_WORK:
        return kind(2 * size + factoring, size)
    steps = int(min(max(_ITERATIVE_WORK / product_cost, _FEWEST_STEPS), _MOST_STEPS))
    return ConjugateGradients(2 * steps)
