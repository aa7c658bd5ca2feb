"""A maximum, or a sum of the k largest: ramps whose knot is a level that their group shares.

The level drops out of the Newton system, and leaves the multipliers of the group a fixed sum.
"""

import jax.numpy as jnp
from jax import Array

from ..._base.control import ratio
from ..._base.placement import Placement
from ..._base.types import Scalar
from ..._base.weights import RankOne
from ..terms import Largest
from .base import ConePoint, Scaling
from .ramps import Ends, Ramps, signs_of


class Levels(Ramps):
    largest: Largest

    @classmethod
    def of(cls, largest: Largest, placement: Placement) -> "Levels":
        low, high = (end[None] for end in largest.ends())
        signs = signs_of(low, high)[: 1 if largest.is_maximum else 2]
        return cls(placement, low, high, None, None, None, signs, largest)

    def sizes(self, t: Array) -> tuple[Array, ...]:
        distance = jnp.where(self.exists[0], abs(t - self.largest.level(t)), 0)
        return abs(self.largest.centre()), distance, *[jnp.zeros_like(t)] * 2

    def start(self, t: Array, y: Array, mu: Scalar, sigma: Array) -> ConePoint:
        """Multipliers that add up to too much shrink alike."""
        largest, point = self.largest, super().start(t - self.largest.level(t), y, mu, sigma)
        above = self.signs[0] * point.dual[0]
        wanted = largest.width * largest.groups.spread(largest.k)
        kept = above * jnp.minimum(ratio(wanted, largest.groups.total(above[0])), 1)[None]
        distances = kept, self.high - self.low - kept
        return self.central(self.low + kept, distances, mu)

    def scaling(self, point: ConePoint, delta: Array) -> Scaling:
        plain, groups = super().scaling(point, delta), self.largest.groups
        shares = self._shares(plain)
        rank_one = RankOne(self.placement, groups, jnp.sqrt(shares), jnp.zeros_like(shares))
        return plain._replace(rank_one=rank_one, drift=shares * self.largest.deficit(point.y[0]))

    def force(self, point: ConePoint, scaling: Scaling, t: Array, target: Ends | None) -> Array:
        """Any level gives the same step. This one keeps the force of the largest entries small."""
        level = self.largest.groups.total(self._shares(scaling) * t)
        return super().force(point, scaling, t - level, target)

    def _shares(self, scaling: Scaling) -> Array:
        return ratio(scaling.diagonal[0], self.largest.groups.total(scaling.diagonal[0]))
