"""A sparse matrix, stored by columns with no padding."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.types import Block, Count, Point, Rows
from ._base import Operator

_LARGEST_CHUNK = 8192


class Sparse(Operator):
    """Entries in column order; those of column `i` are `starts[i] : starts[i + 1]`."""

    values: Array
    rows: Array
    columns: Array
    starts: Array
    extent: tuple[int, int] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.extent

    @classmethod
    def from_scipy(cls, matrix: Any) -> "Sparse":
        csc = matrix.tocsc()
        if not csc.has_canonical_format:
            csc = csc.copy()
            csc.sum_duplicates()
        if max(csc.nnz, *csc.shape) >= 2**31 - 256:
            raise ValueError(
                f"A sparse matrix of shape {csc.shape} with {csc.nnz} entries is beyond 32-bit "
                "indices. Drop empty rows and columns, or fit a sample of the rows."
            )
        columns = np.repeat(np.arange(csc.shape[1], dtype=np.int32), np.diff(csc.indptr))
        values = csc.data if csc.dtype.kind == "f" else csc.data.astype(float)
        # Rounding the count up lets matrices of one shape and like density share a compilation.
        grain = 1 << max(csc.nnz.bit_length() - 4, 6)
        spare = (0, grain - csc.nnz % grain)
        return cls(
            jnp.asarray(np.pad(values, spare)),
            jnp.asarray(np.pad(csc.indices.astype(np.int32), spare)),
            jnp.asarray(np.pad(columns, spare, constant_values=csc.shape[1] - 1)),
            jnp.asarray(csc.indptr.astype(np.int32)),
            csc.shape,
        )

    @classmethod
    def from_entries(cls, values: Array, indices: Array, shape: tuple[int, int]) -> "Sparse":
        """From BCOO's arrays, which may be traced and unsorted.

        As in BCOO, a negative index counts from the end, and one outside the matrix is padding.
        """
        indices = jnp.pad(indices.astype(jnp.int32), ((0, 1), (0, 0)))
        extent = np.array([shape], np.int32)
        indices = jnp.where(indices < 0, indices + extent, indices)
        inside = ((indices >= 0) & (indices < extent)).all(1)
        values = jnp.where(inside, jnp.pad(values, (0, 1)), 0)
        rows, columns = indices.clip(0, extent - 1).T
        columns, rows, values = lax.sort((columns, rows, values), num_keys=1)
        starts = jnp.searchsorted(columns, jnp.arange(shape[1] + 1, dtype=jnp.int32))
        return cls(values, rows, columns, starts.astype(jnp.int32), shape)

    @property
    def _cost(self) -> int:
        return self.values.size

    def _mv(self, x: Point) -> Rows:
        terms = self.values.astype(x.dtype) * _take(x, self.columns)
        return _add(jnp.zeros(self.shape[0], x.dtype), self.rows, terms)

    def _rmv(self, y: Rows) -> Point:
        terms = self.values.astype(y.dtype) * _take(y, self.rows)
        return _add(jnp.zeros(self.shape[1], y.dtype), self.columns, terms)

    def _block_mv(self, start: Count, step: Block) -> Rows:
        def add(total: Array, values: Array, rows: Array, columns: Array) -> Array:
            return _add(total, rows, values * _take(step, columns))

        return self._fold(start, step.size, add, jnp.zeros(self.shape[0], step.dtype))

    def _block_rmv(self, start: Count, width: int, y: Rows) -> Block:
        def add(total: Array, values: Array, rows: Array, columns: Array) -> Array:
            return _add(total, columns, values * _take(y, rows))

        return self._fold(start, width, add, jnp.zeros(width, y.dtype))

    def _squared_norms(self, weights: Rows) -> Point:
        squares = self.values.astype(weights.dtype) ** 2
        return eqx.tree_at(lambda A: A.values, self, squares)._rmv(weights)

    def _fold(self, start: Count, width: int, add: Callable[..., Array], total: Array) -> Array:
        """Visit a block's entries in equal chunks: a full column takes more of them, no other."""
        count = self.values.size
        chunk = min(count, _LARGEST_CHUNK, max(16, 2 * count * width // self.shape[1]))
        first, end = self.starts[start], self.starts[start + width]

        def visit(i: Count, total: Array) -> Array:
            wanted = first + i * chunk
            offset = jnp.minimum(wanted, count - chunk)
            values, rows, columns = (
                lax.dynamic_slice_in_dim(array, offset, chunk)
                for array in (self.values, self.rows, self.columns)
            )
            position = offset + jnp.arange(chunk, dtype=offset.dtype)
            values = jnp.where((position >= wanted) & (position < end), values, 0)
            return add(
                total, values.astype(total.dtype), rows, (columns - start).clip(0, width - 1)
            )

        return lax.fori_loop(jnp.zeros_like(end), (end - first + chunk - 1) // chunk, visit, total)


def _take(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _add(array: Array, index: Array, terms: Array) -> Array:
    return array.at[index].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)
