"""Which of a lifted problem's new unknowns can be eliminated, level by level. On the host."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .separable import Level, Separable

_LONG, _MOST_LONG = 8, 64  # new unknowns in a row, from which it is a long one; such rows
_MOST_LEVELS = 8
_WORTHWHILE = 0.1  # of the unknowns that are left, which a level must take
_PER_LEVEL, _MATMUL_SPEEDUP = 6, 8  # products that a level costs; of a matrix product over as many


def plan_separable(pattern: sp.csr_array, groups: np.ndarray, leading: int) -> Separable | None:
    """`pattern` is that of the columns after the `leading` ones. The rows with one label among the
    `groups` act together; −1 is none."""
    (n, count), lengths = pattern.shape, np.diff(pattern.indptr) * (groups < 0)
    long = np.argsort(-lengths, kind="stable")[:_MOST_LONG]
    long = np.sort(long[lengths[long] > _LONG])
    entries = pattern.tocoo()
    is_short = ~np.isin(entries.row, long)
    rows, columns = entries.row[is_short], entries.col[is_short]
    clusters = np.where(groups < 0, np.arange(n), n + groups)  # rows that elimination has joined
    # Those with the fewest rows go first. Along a chain, every other one does.
    index = np.arange(count)
    order = np.lexsort([index, (index + 1) & -(index + 1), np.bincount(columns, minlength=count)])
    ranks, is_left, levels = np.argsort(order), np.ones(count, bool), list[Level]()
    while len(levels) < _MOST_LEVELS:
        own = is_left[columns]
        chosen = _apart(columns[own], clusters[rows[own]], ranks, is_left)
        if chosen.size < _WORTHWHILE * (leading + is_left.sum()):
            break
        place, owners = np.full(count, -1), np.full(clusters.max() + 1, chosen.size)
        place[chosen], is_left[chosen] = np.arange(chosen.size), False
        own = place[columns] >= 0
        owners[clusters[rows[own]]] = place[columns[own]]
        labels = owners[clusters]
        clusters = np.unique(
            np.where(labels < chosen.size, -1 - labels, clusters), return_inverse=True
        )[1]
        levels.append(Level(*_indices(leading + chosen, labels)))
    if not levels:
        return None
    kept = np.append(np.arange(leading), leading + np.flatnonzero(is_left))
    places = np.argsort(np.concatenate([kept, *(level.columns for level in levels)]))
    cost = 1 + kept.size // _MATMUL_SPEEDUP + _PER_LEVEL * len(levels)
    kept, long, places = _indices(kept, long, places)
    return Separable(cost, leading, kept, tuple(levels), long, places)


def _apart(
    columns: np.ndarray, clusters: np.ndarray, ranks: np.ndarray, is_left: np.ndarray
) -> np.ndarray:
    """Columns that share no cluster: each outranks all its rivals that are still in the running."""
    is_open, is_chosen = is_left.copy(), np.zeros_like(is_left)
    while is_open.any():
        own = is_open[columns]
        columns, clusters = columns[own], clusters[own]
        best = np.full(clusters.max(initial=0) + 1, ranks.size)
        np.minimum.at(best, clusters, ranks[columns])
        wins = is_open.copy()
        wins[columns[best[clusters] < ranks[columns]]] = False
        is_taken = np.zeros(best.size, bool)
        is_taken[clusters[wins[columns]]] = True
        is_chosen |= wins
        is_open &= ~wins
        is_open[columns[is_taken[clusters]]] = False
    return np.flatnonzero(is_chosen)


def _indices(*arrays: np.ndarray) -> list[Any]:
    return [array.astype(np.int32) for array in arrays]
