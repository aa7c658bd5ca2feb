"""A dense matrix, laid out by columns so that a block is contiguous, or else by rows."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base.types import Block, Count, Rows
from .._kernels.lines import take, transpose_dense, transposed
from .._kernels.primitive import is_available
from ._stored import Stored

_LARGE = 1 << 16  # entries; products with fewer are better fused, and batched under `vmap`
_BAND, _BAND_ENTRIES = 512, 1 << 15  # the fewest rows in a band, and the fewest entries
_HALVED = 192  # from this size, skipping a quarter of a Gram matrix pays for the slices


def gram(vectors: Float[Array, "k m"], weights: Float[Array, " m"]) -> Float[Array, "k k"]:
    """The weighted inner products of the `vectors`. XLA does not know that they are symmetric."""
    if len(vectors) < _HALVED or jax.default_backend() != "cpu":
        return (vectors * weights[None]) @ vectors.T
    half = len(vectors) // 2
    top = (vectors[:half] * weights[None]) @ vectors[:half].T
    bottom = (vectors[half:] * weights[None]) @ vectors.T
    return jnp.block([[top, bottom[:, :half].T], [bottom]])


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
        if count < 8 or jax.default_backend() != "cpu" or jax.device_count() > 1:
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
