"""A sparse matrix, stored by columns or by rows."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from .._base.arrays import working_dtype
from .._base.node import unchecked
from .._base.types import Block, Count, Point, Rows
from .._kernels.lines import Lines, add, scaled, take, transpose
from .._kernels.primitive import is_available
from ._malformed import require_well_formed
from ._stored import Stored
from ._upload import staged, upload

_LARGEST_CHUNK = 8192
_MOST_ENTRIES = 2**31 - 256  # that 32-bit indices reach, with room for a chunk to overshoot


def padded_size(count: int) -> int:
    """Rounding a count up lets matrices of one shape and like density share a compilation."""
    grain = 1 << max(count.bit_length() - 4, 6)
    return min((count // grain + 1) * grain, _MOST_ENTRIES)


class Sparse(Stored):
    """Entries in column order; those of column `i` are `starts[i] : starts[i + 1]`.

    If `by_rows`, the order and `starts` are those of the rows, and `rows` may be left out. Any
    further entries are zeros.
    """

    values: Array
    rows: Any
    columns: Any
    starts: Array
    extent: tuple[int, int] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.extent

    @classmethod
    def from_scipy(cls, matrix: Any) -> "Sparse":
        """Rows stay together only where a compiled loop can quickly turn them into columns."""
        require_well_formed(matrix)
        by_rows = matrix.format == "csr" and is_available()
        matrix = matrix if by_rows else matrix.tocsc()
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        count, lines = matrix.nnz, matrix.indptr.size - 1
        if max(count, *matrix.shape) >= _MOST_ENTRIES:
            raise ValueError(
                f"A sparse matrix of shape {matrix.shape} with {count} entries is beyond 32-bit "
                "indices. Drop empty rows and columns, or fit a sample of the rows."
            )
        size = padded_size(count)
        copies = [
            staged(matrix.data[:count], working_dtype(matrix.dtype), size),
            staged(matrix.indices[:count], np.int32, size),
            staged(matrix.indptr, np.int32),
        ]
        if not by_rows:
            owners = np.repeat(np.arange(lines, dtype=np.int32), np.diff(matrix.indptr))
            copies.append(staged(owners, np.int32, size, fill=lines - 1))
        return cls._of(Lines(*upload(*copies)), matrix.shape, by_rows)

    @classmethod
    def _of(cls, lines: Lines, shape: tuple[int, int], by_rows: bool) -> "Sparse":
        rows, columns = (lines.owners, lines.indices) if by_rows else (lines.indices, lines.owners)
        return unchecked(cls, by_rows, lines.values, rows, columns, lines.starts, shape)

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

    def _pattern(self) -> Any:
        """As a scipy matrix. It reads the indices alone, which must be known."""
        kind, indices = (sp.csr_array, self.columns) if self.by_rows else (sp.csc_array, self.rows)
        used = np.array(indices[: self.starts[-1]])
        return kind((np.ones(used.size, bool), used, np.array(self.starts)), self.shape)

    def _diagonal(self) -> Array:
        lines = self._lines(self.by_rows)
        on_it = jnp.where(lines.indices == lines.lines_of_entries(), self.values, 0)
        return dataclasses.replace(self, values=on_it)._mv(jnp.ones(self.shape[1], on_it.dtype))

    def _laid(self, by_rows: bool) -> "Sparse":
        return self._of(self._lines(by_rows), self.shape, by_rows)

    def _lines(self, by_rows: bool) -> Lines:
        indices, owners = (self.columns, self.rows) if self.by_rows else (self.rows, self.columns)
        own = Lines(self.values, indices, self.starts, owners)
        return own if by_rows == self.by_rows else transpose(own, self.shape[self.by_rows])

    def _part(self, rows: Array | None, columns: Array | None) -> Array:
        def places(chosen: Array | None, length: int, of_entries: Array) -> Array:
            if chosen is None:
                return of_entries
            own = jnp.arange(chosen.size, dtype=jnp.int32)
            return take(jnp.full(length, chosen.size, jnp.int32).at[chosen].min(own), of_entries)

        n, d = self.shape
        shape = d if columns is None else columns.size, n if rows is None else rows.size
        of_entries = self._lines(by_rows=True).lines_of_entries() if self.by_rows else self.rows
        index = places(columns, d, self.columns), places(rows, n, of_entries)
        return jnp.zeros(shape, self.values.dtype).at[index].add(self.values, mode="drop")

    def _block_mv(self, start: Count, step: Block) -> Rows:
        def visit(total: Array, values: Array, rows: Array, columns: Array) -> Array:
            return add(total, rows, values * take(step, columns))

        if step.size == self.shape[1]:
            return self._mv(step)
        return self._fold(start, step.size, visit, jnp.zeros(self.shape[0], step.dtype))

    def _block_rmv(self, start: Count, width: int, y: Rows) -> Block:
        def visit(total: Array, values: Array, rows: Array, columns: Array) -> Array:
            return add(total, columns, values * take(y, rows))

        if width == self.shape[1]:
            return self._rmv(y)
        return self._fold(start, width, visit, jnp.zeros(width, y.dtype))

    def _scaled(self, of_rows: Rows, of_columns: Point | None) -> "Sparse":
        if self.by_rows:
            values = scaled(self._lines(by_rows=True), of_rows)
        else:
            values = self.values.astype(of_rows.dtype) * take(of_rows, self.rows)
        if of_columns is not None:
            values *= take(of_columns.astype(values.dtype), self.columns)
        return dataclasses.replace(self, values=values)

    def _side_by_side(self, parts: Sequence[Stored | Rows | int]) -> "Sparse":
        height = self.shape[0]
        every, ends = jnp.arange(height, dtype=jnp.int32), np.array([0, height], np.int32)

        def as_matrix(part: Any) -> Sparse:
            if isinstance(part, int):
                starts = jnp.zeros(part + 1, jnp.int32)
                return Sparse(self.values[:0], every[:0], every[:0], starts, (height, part))
            if isinstance(part, Sparse):
                return part._laid(by_rows=False)
            return Sparse(part, every, 0 * every, jnp.asarray(ends), (height, 1))

        blocks = list(map(as_matrix, parts))
        size, width, first = sum(block._cost for block in blocks), 0, jnp.int32(0)
        arrays = [jnp.zeros(size, a.dtype) for a in (self.values, every, every)]
        starts = [first[None]]
        for block in blocks:  # each overwrites the padding of the last
            own = block.values, block.rows, block.columns + width
            pairs = zip(arrays, own, strict=True)
            arrays = [lax.dynamic_update_slice(whole, part, (first,)) for whole, part in pairs]
            starts.append(first + block.starts[1:])
            width, first = width + block.shape[1], first + block.starts[-1]
        return Sparse(arrays[0], arrays[1], arrays[2], jnp.concatenate(starts), (height, width))

    def _fold(self, start: Count, width: int, fold: Callable[..., Array], total: Array) -> Array:
        """Visit a block's entries in equal chunks: a full column takes more of them, no other."""
        if self.by_rows:
            return self._laid(by_rows=False)._fold(start, width, fold, total)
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
            return fold(
                total, values.astype(total.dtype), rows, (columns - start).clip(0, width - 1)
            )

        return lax.fori_loop(jnp.zeros_like(end), (end - first + chunk - 1) // chunk, visit, total)
