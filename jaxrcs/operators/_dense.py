"""A dense matrix, re-laid so that a block of columns is contiguous."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base.types import Block, Count, Point, Rows
from ._base import Operator

_BAND = 512
_HALVED = 192  # from this size, skipping a quarter of a Gram matrix pays for the slices


def gram(vectors: Float[Array, "k m"], weights: Float[Array, " m"]) -> Float[Array, "k k"]:
    """The weighted inner products of the `vectors`. XLA does not know that they are symmetric."""
    if len(vectors) < _HALVED or jax.default_backend() != "cpu":
        return (vectors * weights[None]) @ vectors.T
    half = len(vectors) // 2
    top = (vectors[:half] * weights[None]) @ vectors[:half].T
    bottom = (vectors[half:] * weights[None]) @ vectors.T
    return jnp.block([[top, bottom[:, :half].T], [bottom]])


class Dense(Operator):
    columns: Float[Array, "d n"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.shape[1], self.columns.shape[0]

    def _mv(self, x: Point) -> Rows:
        return x @ self.columns

    def _rmv(self, y: Rows) -> Point:
        return self.columns @ y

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

    def _squared_norms(self, weights: Rows) -> Point:
        return (self.columns**2 * weights[None]).sum(1)

    def _gram(self, weights: Rows, T: Array | None = None) -> Array:
        """`AᵀWA`, or that of `A Tᵀ`. Bands of rows stay in the cache, and need no weighted copy."""

        def of(columns: Array, weights: Rows) -> Array:
            columns = columns if T is None else T @ columns
            return gram(columns, weights)

        def add(i: Count, total: Array) -> Array:
            band = (lax.dynamic_slice_in_dim(a, i * _BAND, _BAND, -1) for a in arrays)
            return total + of(*band)

        arrays, count = (self.columns, weights), self.shape[0] // _BAND
        # With several devices the rows may be sharded, and a slice would gather them.
        if count < 8 or jax.default_backend() != "cpu" or jax.device_count() > 1:
            return of(*arrays)
        return lax.fori_loop(0, count, add, of(*(a[..., count * _BAND :] for a in arrays)))

    def _strip(self, width: int) -> int:
        """XLA copies a slice before it multiplies, so a wide block goes in strips; 0 if whole."""
        n, d = self.shape
        strip = max(32, (1 << 15) // n)
        local = jax.default_backend() == "cpu" and jax.process_count() == 1
        return strip if local and strip < width < d else 0

    def _block(self, start: Count, width: int) -> Float[Array, "b n"]:
        return lax.dynamic_slice_in_dim(self.columns, start, width, allow_negative_indices=False)
