"""From a pattern to a `SparseFactor`: the layout of its system, and its indices. On the host."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._kernels import ldl
from ..operators._sparse import padded_size
from ..operators._upload import staged, upload
from .colouring import Colouring
from .elimination import Elimination, eliminate
from .sparse import ConeEntries, SparseByRows, SparseFactor

_REFINEMENTS = 2  # where a column goes before its rows, large terms cancel in the first solve


class Pattern(NamedTuple):
    """Attributes:
    matrix: that of M.
    groups: a label for each row, and for each entry of x: −1 where it is in none.
    square: that of P, if there is one.
    has_constraints: whether some rows are.
    cones: for each kind, the rows of shape (3, cones). Those of one cone have one pattern.
    """

    matrix: sp.csr_array
    groups: tuple[np.ndarray, np.ndarray]
    square: sp.csr_array | None = None
    has_constraints: bool = False
    cones: Sequence[np.ndarray] = ()


def plan_factor(pattern: Pattern, most_work: float) -> Elimination | None:
    """The elimination of the system for this pattern, in the layout of `SparseFactor.factor`."""
    groups, (n, d) = _leaders(pattern).size, pattern.matrix.shape
    A, shape = _numbered(pattern, groups), (d + groups, d + groups)
    upper = sp.coo_array(shape, dtype=np.int32)
    if (P := pattern.square) is not None:
        before = padded_size(pattern.matrix.nnz) + 2 * (A.shape[0] - n) + (n if groups else 0)
        sources = sum(A.shape) + before + 1 + np.arange(P.nnz, dtype=np.int32)
        upper = sp.triu(sp.csr_array((sources, P.indices, P.indptr), P.shape), 1, "coo")
        upper.resize(shape)
    # The unknowns of cones have nothing on the diagonal, so they must come after their rows.
    is_free = pattern.has_constraints and not pattern.cones
    return eliminate(A, upper, groups, most_work, is_free, bool(pattern.cones))


def _numbered(pattern: Pattern, groups: int) -> sp.csr_array:
    """The system's matrix. It has 32 bits, since a large run's memory peaks while it is planned."""
    M, (of_rows, of_entries) = pattern.matrix, pattern.groups
    (n, d), grouped, tied = M.shape, np.flatnonzero(of_entries >= 0), np.flatnonzero(of_rows >= 0)
    own, first = n + np.arange(grouped.size), d + groups + n + grouped.size + 1
    after, count = first + padded_size(M.nnz), functools.partial(np.arange, dtype=np.int32)
    blocks = [
        (first + count(M.nnz), np.repeat(count(n), np.diff(M.indptr)), M.indices),
        (after + own - n, own, grouped),
        (after + own - n + grouped.size, own, d + of_entries[grouped]),
        (after + 2 * grouped.size + tied, tied, d + of_rows[tied]),
    ]
    sources, rows, columns = (np.concatenate(a, dtype=np.int32) for a in zip(*blocks, strict=True))
    return sp.csr_array((sources, (rows, columns)), (n + grouped.size, d + groups))


def sparse_factor(
    pattern: Pattern,
    plan: Elimination,
    colouring: Colouring,
    cost: int,
    of_square: Colouring | None = None,
) -> SparseFactor:
    upper, size = plan.upper, padded_size(plan.upper.nnz)
    *triangle, leaders, grouped = upload(
        staged(upper.data - 1, np.int32, size),
        staged(upper.indices, np.int32, size),
        staged(upper.indptr, np.int32),
        staged(_leaders(pattern), np.int32),
        staged(np.flatnonzero(pattern.groups[1] >= 0), np.int32),
    )
    kind = SparseByRows if plan.bare else SparseFactor
    sizes = (
        cost,
        padded_size(plan.fill),
        _REFINEMENTS if plan.late_rows else 0,
    )
    cones = tuple(_cone_entries(pattern.matrix, rows) for rows in pattern.cones)
    return kind(*sizes, colouring, ldl.Triangle(*triangle), leaders, grouped, of_square, cones)


def _cone_entries(M: sp.csr_array, rows: np.ndarray) -> ConeEntries:
    """The rows of each of the three places follow one another."""
    lengths = np.diff(M.indptr)[rows[0]]
    cones: Any = np.arange(lengths.size, dtype=np.int32).repeat(lengths)
    return ConeEntries(int(M.indptr[rows[0, 0]]), cones)


def _leaders(pattern: Pattern) -> np.ndarray:
    labels = np.concatenate(pattern.groups)
    leaders = np.zeros(labels.max() + 1, int)
    leaders[labels[labels >= 0]] = np.flatnonzero(labels >= 0)
    return leaders
