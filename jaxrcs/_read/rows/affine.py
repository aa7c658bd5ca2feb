"""All the affine values that a problem's terms read, stacked into one operator."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..._base.blocks import Window
from ..._base.types import Block, Count, Point, Rows
from ...operators import Operator
from ..programs.program import Var
from ..terms.reading import Arrange
from .cache import Cache, Cached
from .sources import Product

_PROBES = 16


class Stacked(Operator):
    """The linear part of a cut whose tail is affine. It never forms a matrix."""

    cached: Cached
    starts: tuple[Var, ...] = eqx.field(static=True)  # the targets that are rows as they stand
    arrangements: list[Arrange]  # each makes further rows of the targets
    count: int = eqx.field(static=True)
    divisors: Rows | None = None  # of the rows

    def divided(self, divisors: Rows) -> "Stacked":
        return dataclasses.replace(self, divisors=divisors)

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, self.cached.cut.flow.size

    @property
    def _cost(self) -> int:
        return self.cached.cut.source_cost + self.cached.cut.tail_cost

    def _mv(self, x: Point) -> Rows:
        return self._block_mv(jnp.int32(0), x)

    def _rmv(self, y: Rows) -> Point:
        return self._block_rmv(jnp.int32(0), self.shape[1], y)

    def _block_mv(self, start: Count, step: Block) -> Rows:
        window = Window(start, step.size, None)
        return self._forward(
            self.cached.update(self.cached.zeros(), window, jnp.zeros_like(step), step)
        )

    def _block_rmv(self, start: Count, width: int, y: Rows) -> Block:
        window = Window(start, width, None)
        return self.cached.pull(window, jnp.zeros(width, y.dtype), self._backward(y))

    def _squared_norms(self, weights: Rows) -> Point:
        """Exact where the tail only scales and shifts; estimated from random signs otherwise."""
        cut, zeros = self.cached.cut, self.cached.zeros()
        estimates = functools.cache(lambda: self._probed_gains(weights))
        norms = jnp.zeros(self.shape[1], weights.dtype)
        for i, source in enumerate(self.cached.sources):
            if zeros[i].size == 1:
                column = self.image(i, zeros[i] + 1)
                gain = zeros[i] + weights @ column**2
            elif cut.is_one_to_one(source.plan.var) and not self.arrangements:
                gain = self._backward(jnp.sqrt(weights))[i] ** 2
            else:
                gain = estimates()[i]
                if not isinstance(source, Product) and gain.size > _PROBES:
                    only_noise = gain.var() < 4 / _PROBES * gain.mean() ** 2
                    gain = jnp.where(only_noise, gain.mean(), gain)
            gain = source.squared_norms(gain) if isinstance(source, Product) else gain
            norms += source.plan.placement.scatter(gain.astype(norms.dtype))
        return norms

    def _probed_gains(self, weights: Rows) -> Cache:
        """The weighted squared norm of the tail's column for each cached entry."""

        def probe(total: Cache, key: Array) -> tuple[Cache, None]:
            signs = jax.random.rademacher(key, weights.shape, weights.dtype)
            pulled = self._backward(signs * jnp.sqrt(weights))
            return [t + p**2 / _PROBES for t, p in zip(total, pulled, strict=True)], None

        keys = jax.random.split(jax.random.key(0), _PROBES)
        return jax.lax.scan(probe, self.cached.zeros(), keys)[0]

    def rows(self, cache: Cache) -> Rows:
        """The affine values themselves. A problem without rows gets one row of zeros."""
        cut = self.cached.cut
        targets = dict(zip(cut.targets, self.cached.tail(cache), strict=True))
        parts = [targets[var].ravel().astype(cut.flow.dtype) for var in self.starts]
        parts += [arrange(targets) for arrange in self.arrangements]
        values = jnp.concatenate(parts) if parts else jnp.zeros(1, cut.flow.dtype)
        return values if self.divisors is None else values / self.divisors

    def image(self, i: int, change: Array) -> Rows:
        """What a `change` in the cache of source `i` does to the rows."""
        zeros = self.cached.zeros()
        return self._forward([*zeros[:i], change, *zeros[i + 1 :]])

    def _forward(self, cache: Cache) -> Rows:
        return jax.jvp(self.rows, (self.cached.zeros(),), (cache,))[1]

    def _backward(self, y: Rows) -> Cache:
        return jax.vjp(self.rows, self.cached.zeros())[1](y)[0]
