"""Cones whose entries are rows: the slack is minus the rows, and the dual is their multipliers.

Their scaling has no diagonal to speak of, only a root that mixes each cone's entries.
"""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._base.placement import Placement
from ..terms import Conic
from .base import Cone, ConePoint, Scaling


class Mixed(Cone):
    """The arrays of a point are flat."""

    terms: Conic
    is_mixed: ClassVar[bool] = True

    @classmethod
    def of(cls, terms: Conic, placement: Placement) -> Self:
        return cls(placement, terms)

    def sizes(self, t: Array) -> tuple[Array, ...]:
        zeros = jnp.zeros_like(t)
        return zeros, zeros, abs(t), self.terms.violation(t)

    def blank(self, dtype: Any) -> ConePoint:
        return self.point(*jnp.zeros((2, self.placement.size), dtype))

    def force(self, point: ConePoint, scaling: Scaling, t: Array, target: Array | None) -> Array:
        return (t if target is None else t + target)[None]

    def step(
        self, point: ConePoint, scaling: Scaling, target: Array | None, dy: Array, end: Any
    ) -> ConePoint:
        """The slack follows the rows. Taking it from `dy` would square the scaling's condition."""
        return self.point(-end - point.slack, dy[0])

    @staticmethod
    def point(slack: Array, dual: Array) -> ConePoint:
        return ConePoint(dual.reshape(1, -1), slack.ravel(), dual.ravel())
