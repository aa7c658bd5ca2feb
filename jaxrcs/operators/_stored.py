"""A matrix whose entries are in memory, so that its single rows and columns can be read."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.types import Point, Rows
from .._kernels.lines import Lines, combine, dots
from ._base import Operator

_LARGE = 1 << 18  # bytes, below which a second copy is quicker than the call that avoids it
_ALIGNMENT = 64  # bytes; XLA adopts a buffer that starts at a multiple of this, and copies others


class Stored(Operator):
    # Whether the entries of a row lie together, or those of a column.
    by_rows: bool = eqx.field(static=True, default=False, kw_only=True)

    @abc.abstractmethod
    def _lines(self, by_rows: bool) -> Array | Lines:
        """Its rows, or its columns. It takes a copy unless the matrix is laid out that way."""

    @abc.abstractmethod
    def _part(self, rows: Array | None, columns: Array | None) -> Array:
        """`A[rows][:, columns].T`, for increasing indices. None stands for all of them."""

    @abc.abstractmethod
    def _laid(self, by_rows: bool) -> "Stored":
        """The same matrix, with the entries of each row together in memory, or of each column."""

    def _mv(self, x: Point) -> Rows:
        return self._times(x, along=self.by_rows)

    def _rmv(self, y: Rows) -> Point:
        return self._times(y, along=not self.by_rows)

    def _squared_norms(self, weights: Rows) -> Point:
        return self._times(weights, along=not self.by_rows, squared=True)

    def _squared_row_norms(self, weights: Point) -> Rows:
        """`(A * A) @ weights`."""
        return self._times(weights, along=self.by_rows, squared=True)

    def _times(self, v: Array, along: bool, squared: bool = False) -> Array:
        """A product that sums `along` each stored line, or else across the lines."""
        lines = self._lines(self.by_rows)
        if along:
            return dots(lines, v, squared)
        return combine(lines, v, self.shape[self.by_rows], squared)


def upload(array: Any, dtype: Any = None, size: int | None = None, fill: int = 0) -> Array:
    """`jnp.asarray`, padded to `size`. On a CPU numpy makes the one copy, two to four times faster:
    it asks the system for large pages."""
    if size is None and not (isinstance(array, np.ndarray) and jax.default_backend() == "cpu"):
        return jnp.asarray(array, dtype)
    dtype = jax.dtypes.canonicalize_dtype(array.dtype if dtype is None else dtype)
    shape = array.shape if size is None else (size,)
    length = dtype.itemsize * (array.size if size is None else size)
    buffer = np.empty(length + _ALIGNMENT, np.uint8)
    first = -buffer.ctypes.data % _ALIGNMENT
    copy = buffer[first : first + length].view(dtype).reshape(shape)
    with np.errstate(over="ignore"):  # the solve reports the inf
        copy[: len(array)], copy[len(array) :] = array, fill
    if length < _LARGE:
        return jnp.asarray(copy)
    with jax.ensure_compile_time_eval():
        return jax.device_put(copy)
