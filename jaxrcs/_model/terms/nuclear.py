"""The nuclear norm of each matrix of a stack."""

import jax.numpy as jnp
from jax import Array

from ..._base.control import finite, ratio
from ..._base.node import static
from .base import Prox
from .joint import ROUNDINGS, Joint


class Nuclear(Joint):
    """`weight × Σ singular values`. Its multipliers have a spectral norm of at most `weight`."""

    shape: tuple[int, int, int] = static()  # matrices, rows, columns
    weight: Array  # of each matrix

    def value(self, t: Array) -> Array:
        return self._shared(self.weight * self._svd(t)[1].sum(-1)) + 0 * t

    def slope(self, t: Array) -> Array:
        U, values, Vt = self._svd(t)
        counts = values > self._rounding(t) * values[:, :1]
        return _assemble(U, jnp.where(counts, self.weight[:, None], 0), Vt)

    def prox(self, t: Array, y: Array, sigma: Array) -> Prox:
        U, values, Vt = self._svd(y + sigma * t)
        u = _assemble(U, jnp.maximum(values - self.weight[:, None], 0), Vt) / sigma
        new = _assemble(U, jnp.minimum(values, self.weight[:, None]), Vt)
        return Prox(u + 0 * t, new, jnp.zeros_like(t))

    def gap(self, t: Array, y: Array) -> Array:
        value = self.value(t)
        gap = jnp.maximum(value - self._shared(self.groups.sum(y * t)), 0)
        fits = self._spectral(y) <= self.weight * (1 + self._rounding(t))
        return jnp.where(self.groups.spread(fits), gap + self._rounding(t) * value, jnp.inf)

    def slopes(self, like: Array) -> tuple[Array, Array]:
        return -self.groups.spread(self.weight), self.groups.spread(self.weight)

    def slopes_around(self, t: Array, error: Array) -> tuple[Array, Array]:
        """An error with no pattern has singular values that add up to this many times its size."""
        swing = self.groups.spread(self.weight) / max(self.shape[1:]) ** 0.5
        return -swing, swing

    def clip(self, y: Array) -> Array:
        """It is left to `shrinkage`, which keeps `Mᵀy = 0` where that holds."""
        return jnp.where(self.groups.spread(self.weight) > 0, y, 0)

    def shrinkage(self, y: Array) -> Array:
        return jnp.minimum(ratio(self.weight, self._spectral(self.clip(y)), 1.0).min(), 1)

    def room(self, y: Array) -> Array:
        return self.groups.spread(self.weight)

    def _svd(self, t: Array) -> tuple[Array, Array, Array]:
        """LAPACK may never return from a matrix that holds inf."""
        U, values, Vt = jnp.linalg.svd(finite(t).reshape(self.shape), full_matrices=False)
        return U, values, Vt

    def _spectral(self, y: Array) -> Array:
        return jnp.linalg.svdvals(finite(y).reshape(self.shape))[:, 0]

    def _shared(self, each: Array) -> Array:
        return self.groups.spread(each) / (self.shape[1] * self.shape[2])

    def _rounding(self, like: Array) -> float:
        return ROUNDINGS * float(jnp.finfo(like.dtype).eps)


def _assemble(U: Array, values: Array, Vt: Array) -> Array:
    return ((U * values[:, None]) @ Vt).ravel()
