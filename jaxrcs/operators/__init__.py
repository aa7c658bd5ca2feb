"""Matrices that are not plain arrays: sparse, matrix-free or on disk.

Each works as `A @ x` inside your own `phi` and keeps the fast path.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import as_numbers, is_real, unmasked, working_dtype
from .._base.limits import require_memory
from ._base import Operator
from ._disk import OnDisk, mapping_of
from ._hadamard import Hadamard
from ._sparse import Sparse
from ._upload import staged, upload

__all__ = ["Hadamard", "Operator", "as_operator"]

_SAMPLED_ROWS = 64
_CONSTANT = 1e-12  # of its size: a column that varies by less does so by rounding


def as_operator(A: Any) -> Operator | jax.Array:
    """Make `A @ x` work for a JAX vector `x`, without densifying or loading `A`.

    A scipy sparse matrix, BCOO, BCSR or `numpy.memmap` becomes an `Operator`. Anything else that
    numpy reads as a matrix becomes a JAX array.

    >>> import scipy.sparse
    >>> (as_operator(scipy.sparse.eye(2)) @ np.array([1.0, 2.0])).tolist()
    [1.0, 2.0]
    """
    if isinstance(A, Operator):
        return A
    A = unmasked("The matrix", A)
    scipy_sparse = sys.modules.get("scipy.sparse")  # whoever holds such a matrix has imported it
    jax_sparse = sys.modules.get("jax.experimental.sparse")
    is_sparse = scipy_sparse and scipy_sparse.issparse(A)
    is_sparse = is_sparse or (jax_sparse and isinstance(A, jax_sparse.JAXSparse))
    if not is_sparse and mapping_of(A) is None:
        A = as_numbers("The matrix", A)
    if len(A.shape) != 2 or 0 in A.shape or not is_real(A.dtype):
        raise ValueError(
            f"Expected a real matrix with a row per sample, got shape {A.shape} and dtype "
            f"{A.dtype}. For a single feature use A[:, None]; a complex matrix goes in a "
            "function of your own."
        )
    if scipy_sparse and scipy_sparse.issparse(A):
        return Sparse.from_scipy(A)
    if jax_sparse and isinstance(A, jax_sparse.JAXSparse):
        A = A.to_bcoo() if isinstance(A, jax_sparse.BCSR) else A
        A = A.update_layout(n_batch=0, n_dense=0)
        return Sparse.from_entries(A.data, A.indices, A.shape)
    if mapping_of(A) is not None:
        return OnDisk.of(A)
    require_memory(
        A.size * jax.dtypes.canonicalize_dtype(A.dtype).itemsize,
        f"A dense matrix of shape {A.shape}",
        "Pass it as a sparse matrix or a numpy.memmap.",
    )
    dtype = working_dtype(A.dtype)
    if isinstance(A, np.ndarray) and A.dtype.itemsize > dtype.itemsize:
        _require_resolved(A, dtype)
    if isinstance(A, np.ndarray) and jax.default_backend() == "cpu":
        return upload(staged(A, dtype))[0]
    return jnp.asarray(A, dtype)


def _require_resolved(A: np.ndarray, dtype: Any) -> None:
    """Once converted, a column that varies by under a rounding would pass for an intercept."""
    some = A[:: -(-len(A) // _SAMPLED_ROWS)].astype(float)
    with np.errstate(all="ignore"):  # the solve reports NaN and inf
        suspects = np.flatnonzero(np.ptp(some, 0) < np.finfo(dtype).eps / 2 * abs(some[0]))
        spreads = np.ptp(A[:, suspects], 0) / abs(some[0, suspects])
    for i in suspects[(spreads > _CONSTANT) & (spreads < np.finfo(dtype).eps / 2)]:
        raise ValueError(
            f"Column {i} of the matrix varies by only {np.ptp(A[:, i]):.3g} around {A[0, i]:.3g}, "
            f"which {dtype} cannot hold. Subtract its mean, or turn on jax_enable_x64."
        )
