"""The order in which to eliminate `[[D, Aᵀ], [A, −I]]`, and what that will cost. On the host.

Its lines are A's columns and then its rows. Eliminating all the rows first gives `AᵀA + D`, and all
the columns first Woodbury's form. A few long lines are left to the end, where they fill nothing.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._kernels import ldl

_LONG = 32  # entries: the clique of a shorter line is cheaper than refining each solve
_MOST_FILL = 6 * 10**7  # entries of a factor: with its copy, 1.5 GB
_PER_ENTRY = 20  # multiplications that take as long as storing an entry and solving with it
_SAVING = 4  # columns first is less accurate, so it must be so many times cheaper
_SAMPLES = 256  # lines of a Gram matrix, from which its size is foretold


class Elimination(NamedTuple):
    """Attributes:
    upper: the triangle in that order. Its values are as `ldl.Triangle`'s sources, plus one.
    fill: the entries of the factor.
    work: about how many multiplications it takes.
    late_rows: how many rows come after a column that they meet.
    bare: whether a column comes before all its rows, and so is divided by its entry of D.
    """

    upper: sp.csc_array
    fill: int
    work: float
    late_rows: int
    bare: bool


def eliminate(
    A: sp.csr_array,
    P: sp.coo_array,
    unheld: int,
    most_work: float,
    has_constraints: bool = False,
    rows_first: bool = False,
) -> Elimination | None:
    """The cheapest way, if one takes at most `most_work`. `P` is the part of D above its diagonal.

    The values of both number their entries, from after the diagonal and plus one. The last `unheld`
    columns may have nothing on the diagonal; if there are any, the rows go first.
    """
    (n, d), pattern = A.shape, A.astype(bool)
    coupled = (P + P.T).astype(bool)
    if has_constraints and not unheld:
        graph = sp.block_array([[coupled, pattern.T], [pattern, None]], format="csr", dtype=bool)
        return _with_cost(A, P, _minimum_degree(graph), n, most_work)
    early, late = _split(pattern, coupled, most_work, most_work)
    found = None
    if late is not None:
        is_late = ~early
        last = np.zeros(d + n, bool)
        last[d - unheld : d] = (is_late @ pattern)[d - unheld :]
        lines = np.concatenate([np.arange(d), d + np.flatnonzero(is_late)])[late]
        order = [d + np.flatnonzero(early), lines[~last[lines]], np.flatnonzero(last)]
        found = _with_cost(A, P, np.concatenate(order), int(is_late.sum()), most_work)
    most_work = found.work / _SAVING if found else most_work
    if unheld or rows_first or P.nnz or most_work < _PER_ENTRY * (A.nnz + n + d):
        return found
    # Columns that begin by joining far more pairs than the rows do are not worth ordering.
    most_pairs = _SAVING * _pairs(np.diff(pattern.indptr))
    early, late = _split(pattern.T.tocsr(), sp.csr_array((n, n), dtype=bool), most_work, most_pairs)
    if late is None:
        return found
    lines = np.concatenate([d + np.arange(n), np.flatnonzero(~early)])[late]
    return _with_cost(A, P, np.concatenate([np.flatnonzero(early), lines]), n, most_work) or found


def _minimum_degree(graph: sp.csr_array) -> np.ndarray:
    return ldl.minimum_degree(graph + sp.eye_array(graph.shape[0], dtype=bool, format="csr"))


def _pairs(lengths: np.ndarray) -> float:
    return float((lengths.astype(float) ** 2).sum() / 2)


def _split(
    A: sp.csr_array, coupled: sp.csr_array, most_work: float, most_pairs: float
) -> tuple[np.ndarray, np.ndarray | None]:
    """Which rows go first, and the order of the columns and the other rows, if it might pay."""
    lengths = np.diff(A.indptr)
    as_long = lengths.size - np.searchsorted(np.sort(lengths), lengths)
    early = (lengths <= _LONG) | (as_long >= lengths)
    short, long = A[early], A[~early]
    if _pairs(lengths[early]) > min(most_work, most_pairs):
        return early, None
    columns, d = short.T.tocsr(), A.shape[1]
    sample = np.random.default_rng(0).choice(d, min(d, _SAMPLES), replace=False)
    below = (columns[sample] @ short).nnz / sample.size / 2  # entries under a diagonal one
    if below * d > _MOST_FILL / 2 or d * below * (below / 2 + _PER_ENTRY) > most_work:
        return early, None
    graph = sp.block_array(
        [[columns @ short + coupled, long.T], [long, None]], format="csr", dtype=bool
    )
    return early, _minimum_degree(graph)


def _with_cost(
    A: sp.csr_array, P: sp.coo_array, order: np.ndarray, late_rows: int, most_work: float
) -> Elimination | None:
    entries, size = A.tocoo(), order.size
    place = np.empty(size, np.int32)
    place[order] = np.arange(size)
    ends = place[np.append(entries.row + A.shape[1], P.row)], place[np.append(entries.col, P.col)]
    rows, columns = (np.concatenate([pick(*ends), place]) for pick in (np.minimum, np.maximum))
    sources = np.concatenate([entries.data, P.data, np.arange(1, size + 1)])
    upper = sp.csc_array((sources, (rows, columns)), (size, size))
    counts = ldl.count_fill(upper, int(min(_MOST_FILL, most_work / _PER_ENTRY)))
    if counts is None:
        return None
    fill = int(counts.sum())
    work = _pairs(counts) + _PER_ENTRY * (fill + size)
    alone = np.diff(upper.indptr) == 1
    bare = bool((alone & (counts > 0))[place[: A.shape[1]]].any())
    return Elimination(upper, fill, work, late_rows, bare) if work <= most_work else None
