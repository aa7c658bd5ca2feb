"""From numpy to JAX. On a CPU numpy makes the one copy, two to four times faster than JAX would: it
asks the system for large pages."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

_ALIGNMENT = 64  # bytes; XLA adopts a buffer that starts at a multiple of this, and copies others


def staged(array: np.ndarray, dtype: Any, size: int | None = None, fill: int = 0) -> np.ndarray:
    """A copy that XLA can adopt, padded to `size`. A `dtype` of None keeps the array's."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype if dtype is None else dtype)
    shape = array.shape if size is None else (size,)
    buffer = np.empty(
        dtype.itemsize * (array.size if size is None else size) + _ALIGNMENT, np.uint8
    )
    copy = np.ndarray(shape, dtype, buffer, -buffer.__array_interface__["data"][0] % _ALIGNMENT)
    with np.errstate(over="ignore"):  # the solve reports the inf
        copy[: len(array)], copy[len(array) :] = array, fill
    return copy


def upload(*copies: np.ndarray) -> Sequence[Array]:
    """Nothing else may hold the `copies`. They stay known, even under the caller's `jit`."""
    with jax.core.eval_context():
        return jax.device_put(copies)
