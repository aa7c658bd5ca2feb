"""A dense matrix, laid out by columns so that a block is contiguous, or else by rows."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base.types import Block, Count, Point, Rows
from .._kernels.lines import inner_products, scaled, take, transpose_dense, transposed
from .._kernels.primitive import is_available
from ._stored import Stored

_LARGE = 1 << 16  # entries; products with fewer are better fused, and batched under `vmap`
_BAND, _BAND_ENTRIES = 512, 1 << 15  # the fewest rows in a band, and the fewest entries
_HALVED = 192  # from this size, skipping a quarter of a Gram matrix pays for the slices
_FEW, _SOME_ENTRIES = 48, 1 << 12  # XLA's matrix product is slow with fewer vectors, unless tiny


def gram(vectors: Float[Array, "k m"], weights: Float[Array, " m"]) -> Float[Array, "k k"]:
    """The weighted inner products of the `vectors`. XLA does not know that they are symmetric."""
    if _is_thin(vectors):
        return inner_products(vectors, weights)
    if len(vectors) < _HALVED or jax.default_backend() != "cpu":
        return (vectors * weights[None]) @ vectors.T
    half = len(vectors) // 2
    top = (vectors[:half] * weights[None]) @ vectors[:half].T
    bottom = (vectors[half:] * weights[None]) @ vectors.T
    return jnp.block([[top, bottom[:, :half].T], [bottom]])


def _is_thin(vectors: Array) -> bool:
    return len(vectors) <= _FEW and vectors.size >= _SOME_ENTRIES and is_available()


class Dense(Stored):
    lines: Array  # its columns, or its rows

    @property
    def shape(self) -> tuple[int, int]:
        count, length = self.lines.shape
        return (count, length) if self.by_rows else (length, count)

    @property
    def columns(self) -> Float[Array, "d n"]:
        return self.lines.T if self.by_rows else self.lines

    def _laid(self, by_rows: bool) -> "Dense":
        return Dense(self._lines(by_rows), by_rows=by_rows)

    def _lines(self, by_rows: bool) -> Array:
        if by_rows == self.by_rows:
            return self.lines
        return transpose_dense(self.lines) if self.lines.size >= _LARGE else transposed(self.lines)

    def _scaled(self, of_rows: Rows, of_columns: Point | None) -> "Dense":
        of_lines, of_entries = (of_rows, of_columns) if self.by_rows else (of_columns, of_rows)
        lines = self.lines.astype(of_rows.dtype)
        if of_entries is not None:
            lines *= of_entries.astype(lines.dtype)[None]
        if of_lines is not None:
            of_lines, alone = of_lines.astype(lines.dtype), of_entries is None
            large = alone and lines.size >= _LARGE
            lines = scaled(lines, of_lines) if large else lines * of_lines[:, None]
        return Dense(lines, by_rows=self.by_rows)

    def _side_by_side(self, parts: Sequence[Stored | Rows | int]) -> "Dense":
        """It keeps its layout, since a transpose takes several times as long as a copy."""

        def columns(part: Any) -> Array:
            if isinstance(part, int):
                return jnp.zeros((part, self.shape[0]), self.lines.dtype)
            return self.columns if part is self else part[None]

        blocks = list(map(columns, parts))
        lines = jnp.hstack([block.T for block in blocks]) if self.by_rows else jnp.vstack(blocks)
        return Dense(lines, by_rows=self.by_rows)

    def _part(self, rows: Array | None, columns: Array | None) -> Array:
        lines, entries = (rows, columns) if self.by_rows else (columns, rows)
        part = self.lines if lines is None else take(self.lines, lines)
        part = part if entries is None else part.at[:, entries].get(mode="promise_in_bounds")
        return part.T if self.by_rows else part

    def _times(self, v: Array, along: bool, squared: bool = False) -> Array:
        """XLA copies a matrix to square it, and neither skips lines nor adds them up in runs."""
        if self.lines.size >= _LARGE and (squared or not along) and is_available():
            return super()._times(v, along, squared)
        if squared:
            return (self.lines**2 * (v[None] if along else v[:, None])).sum(int(along))
        return self.lines @ v if along else v @ self.lines

    def _block_mv(self, start: Count, step: Block) -> Rows:
        if not (strip := self._strip(step.size)):
            block = self._block(start, step.size)
            return step[0] * block[0] if step.size == 1 else step @ block

        def add(i: Count, total: Rows) -> Rows:
            part = lax.dynamic_slice_in_dim(step, i * strip, strip)
            return total + self._block_mv(start + i * strip, part)

        count = (step.size - 1) // strip
        rest = self._block_mv(start + count * strip, step[count * strip :])
        return lax.fori_loop(0, count, add, rest)

    def _block_rmv(self, start: Count, width: int, y: Rows) -> Block:
        if not (strip := self._strip(width)):
            return self._block(start, width) @ y
        count = (width - 1) // strip
        parts = lax.map(lambda i: self._block_rmv(start + i * strip, strip, y), jnp.arange(count))
        return jnp.append(parts, self._block_rmv(start + count * strip, width - count * strip, y))

    def _gram(self, weights: Rows, T: Array | None = None) -> Array:
        """`AᵀWA`, or that of `A Tᵀ`. Bands of rows stay in the cache, and need no weighted copy."""

        def of(columns: Array, weights: Rows) -> Array:
            columns = columns if T is None else T @ columns
            return gram(columns, weights)

        def add(i: Count, total: Array) -> Array:
            band = (lax.dynamic_slice_in_dim(a, i * rows, rows, -1) for a in arrays)
            return total + of(*band)

        rows = max(_BAND, _BAND_ENTRIES // self.shape[1])
        arrays, count = (self.columns, weights), self.shape[0] // rows
        # With several devices the rows may be sharded, and a slice would gather them.
        whole = count < 8 or (T is None and not self.by_rows and _is_thin(self.lines))
        if whole or jax.default_backend() != "cpu" or jax.device_count() > 1:
            return of(*arrays)
        return lax.fori_loop(0, count, add, of(*(a[..., count * rows :] for a in arrays)))

    def _strip(self, width: int) -> int:
        """XLA copies a slice before it multiplies, so a wide block goes in strips; 0 if whole."""
        n, d = self.shape
        strip = max(32, (1 << 15) // n)
        local = jax.default_backend() == "cpu" and jax.process_count() == 1
        return strip if local and strip < width < d else 0

    def _block(self, start: Count, width: int) -> Float[Array, "b n"]:
        return lax.dynamic_slice_in_dim(self.columns, start, width, allow_negative_indices=False)
