"""Training data in a form that does not depend on the order or the repetition of its rows."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.utils import check_array

from .._base.arrays import unmasked


class Samples(NamedTuple):
    X: Any  # float64, dense or CSR
    y: np.ndarray
    weights: np.ndarray


def check_weights(sample_weight: Any, count: int) -> np.ndarray:
    """One nonnegative weight for each of `count` rows."""
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(count, 1.0 if sample_weight is None else sample_weight)
    sample_weight = unmasked("sample_weight", sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (count,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, but X has {count} rows. "
            "Give one weight for each row."
        )
    if weights.min() < 0:
        raise ValueError(f"sample_weight must be nonnegative, got {weights.min()}.")
    if not weights.any():
        raise ValueError("Every sample_weight is zero. Give at least one row a positive weight.")
    return weights


def distinct(X: Any, y: np.ndarray, weights: np.ndarray) -> Samples:
    """Sort the rows, drop those of no weight, and merge equal ones by adding their weights.

    Weighted and repeated rows then pose the very same problem, so they give the same fit even where
    the minimiser is not unique or the objective is not convex.
    """
    direction = np.random.default_rng(0).uniform(1, 2, X.shape[1])
    if scipy.sparse.issparse(X):
        X = scipy.sparse.csr_array(X, copy=True)
        X.sum_duplicates()
        X.eliminate_zeros()
        keys = X @ direction
    else:  # not by BLAS, whose rounding depends on where a row lies
        keys = np.multiply(X, direction, order="C").sum(axis=1)
    order = np.lexsort((keys, y))
    order = order[weights[order] > 0]
    keys, y = keys[order], y[order]
    ties = np.flatnonzero((keys[1:] == keys[:-1]) & (y[1:] == y[:-1]))
    is_new = np.ones(order.size, bool)
    is_new[ties + 1] = (X[order[ties]] != X[order[ties + 1]]).sum(axis=1) > 0
    firsts = np.flatnonzero(is_new)
    return Samples(X[order[firsts]], y[firsts], np.add.reduceat(weights[order], firsts))
