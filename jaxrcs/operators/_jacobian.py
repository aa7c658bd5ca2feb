"""A Jacobian that is known by its products alone."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from .._base.types import Block, Count, Point, Rows
from ._base import Operator

_PROBES = 12  # they give each column's squared norm to some 40%


class Jacobian(Operator):
    push: Callable[[Point], Rows] = eqx.field(static=True)
    pull: Callable[[Rows], Point] = eqx.field(static=True)
    sizes: tuple[int, int] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.sizes

    def _mv(self, x: Point) -> Rows:
        return self.push(x)

    def _rmv(self, y: Rows) -> Point:
        return self.pull(y)

    def _block_mv(self, start: Count, step: Block) -> Rows:
        zero = jnp.zeros(self.shape[1], step.dtype)
        return self.push(jax.lax.dynamic_update_slice_in_dim(zero, step, start, 0))

    def _block_rmv(self, start: Count, width: int, y: Rows) -> Block:
        return jax.lax.dynamic_slice_in_dim(self.pull(y), start, width)

    def _squared_norms(self, weights: Rows) -> Point:
        def probe(total: Point, key: jax.Array) -> tuple[Point, None]:
            noise = jax.random.uniform(key, weights.shape, weights.dtype, -(3**0.5), 3**0.5)
            return total + self.pull(noise * jnp.sqrt(weights)) ** 2 / _PROBES, None

        keys = jax.random.split(jax.random.key(0), _PROBES)
        return jax.lax.scan(probe, jnp.zeros(self.shape[1], weights.dtype), keys)[0]
