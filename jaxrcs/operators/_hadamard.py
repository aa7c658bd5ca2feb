"""The paper's design for phase retrieval, by the fast Walsh-Hadamard transform."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._base.types import Block, Count, Point, Rows
from .._kernels.hadamard import transform
from ._base import Operator

_FEW = 16  # XLA adds up so many vectors several times faster than it sums over the first axis


class Hadamard(Operator):
    """`A = [H S₁; …; H Sₘ]`: `H` the orthonormal `d × d` Hadamard matrix, `Sᵢ = diag(signs[i])`.

    `d` is a power of two. A full product costs O(n log d), a block product O(n).

    >>> Hadamard(jnp.ones((1, 4))) @ jnp.array([2.0, 0, 0, 0]) == 1
    Array([ True,  True,  True,  True], dtype=bool)
    """

    signs: Float[Array, "m d"]

    def __init__(self, signs: ArrayLike) -> None:
        self.signs = jnp.asarray(signs)
        if self.signs.ndim != 2 or self.signs.shape[1].bit_count() != 1:
            raise ValueError(
                f"signs has shape {self.signs.shape}, but must be (m, d) with d a power of two. "
                "Pad the signal with zeros up to the next one."
            )

    @classmethod
    def random(cls, key: Array, m: int, d: int) -> "Hadamard":
        """`m` stacked transforms of size `d` with random signs."""
        return cls(jax.random.rademacher(key, (m, d), dtype=jnp.int8))

    @property
    def shape(self) -> tuple[int, int]:
        return self.signs.size, self.signs.shape[1]

    @property
    def _cost(self) -> int:
        return self.signs.size * 2

    def _mv(self, x: Point) -> Rows:
        return transform(self._scaled(self.signs, x) * x[None]).ravel()

    def _rmv(self, y: Rows) -> Point:
        parts = self._scaled(self.signs, y) * transform(y.reshape(self.signs.shape))
        return sum(parts[1:], parts[0]) if len(parts) <= _FEW else parts.sum(0)

    def _block_mv(self, start: Count, step: Block) -> Rows:
        if step.size == self.shape[1]:
            return self._mv(step)
        offset, signs, outer = self._cover(start, step.size, step)
        padded = lax.dynamic_update_slice(jnp.zeros_like(signs[0]).ravel(), step, (offset,))
        inner = transform(signs * padded.reshape(signs[:1].shape))
        return (outer[None, :, :, None] * inner[:, :, None, :]).sum(1).ravel()

    def _block_rmv(self, start: Count, width: int, y: Rows) -> Block:
        if width == self.shape[1]:
            return self._rmv(y)
        offset, signs, outer = self._cover(start, width, y)
        inner = jnp.einsum("th,mhl->mtl", outer, y.reshape(len(signs), outer.shape[1], -1))
        return lax.dynamic_slice((signs * transform(inner)).sum(0).ravel(), (offset,), (width,))

    def _squared_norms(self, weights: Rows) -> Point:
        return weights.reshape(self.signs.shape).sum(1) @ self._scaled(self.signs, weights) ** 2

    def _scaled(self, signs: Array, like: Array) -> Array:
        return signs.astype(like.dtype) * self.shape[1] ** -0.5

    def _cover(self, start: Count, width: int, like: Array) -> tuple[Count, Array, Array]:
        """Cover a block by aligned tiles: in `H = H_outer ⊗ H_tile` each is one outer column."""
        m, d = self.signs.shape
        tile = 1 << (width - 1).bit_length()
        tiles = 1 if tile in (1, d) else 2
        first = jnp.minimum(start // tile, d // tile - tiles)
        signs = lax.dynamic_slice_in_dim(self.signs, first * tile, tiles * tile, axis=1)
        index = jnp.arange(d // tile, dtype=first.dtype)
        outer = 1 - 2 * (lax.population_count((first + index[:tiles, None]) & index[None]) & 1)
        signs = self._scaled(signs, like).reshape(m, tiles, tile)
        return start - first * tile, signs, outer.astype(like.dtype)
