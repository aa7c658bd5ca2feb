"""What all terms that act on several entries together have in common."""

import abc

import jax.numpy as jnp
from jax import Array

from ..._base.groups import Groups
from ..._base.types import Flag
from .base import Terms, margin_within

ROUNDINGS = 8  # by which a multiplier may lie outside its set, as projections onto it do


class Joint(Terms):
    """`H(t) = max ⟨y, t⟩` over a convex set of multipliers `y`, for each group of entries.

    Results still have a number for each entry: a group's value and gap are shared out among its
    entries. A prox needs one σ for a whole group.
    """

    groups: Groups
    sound: Flag  # whether the data make the term that was read this one: no weight is negative

    def easy_direction(self, diagonal: Array, t: Array) -> Array | None:
        """In each group, the direction in which the scaling at `t` has none of its `diagonal`."""
        return None

    def spare_slack(self, y: Array) -> Array:
        """How much further than its `room` a multiplier can go across the easy direction."""
        return jnp.zeros_like(y)

    @abc.abstractmethod
    def slopes_around(self, t: Array, error: Array) -> tuple[Array, Array]: ...

    def is_loose(self, t: Array, y: Array, margin: Array) -> Array:
        low, high = self.slopes(t)
        return self.room(y) < margin_within(margin, high - low)

    def is_joint(self, like: Array) -> Array:
        return jnp.ones(like.shape, bool)

    def pooled(self, sizes: Array) -> Array:
        return self.groups.spread(self.groups.max(sizes))

    def recession(self, direction: Array) -> Array:
        return self.value(direction)

    def least_slope(self, t: Array, nearest: Array | float = 0.0) -> Array:
        return self.slope(t)

    def distance(self, t: Array) -> Array:
        return abs(t)

    def project(self, t: Array) -> Array:
        return t

    def curvatures(self, t: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(t), jnp.zeros_like(t)

    def curvature(self, t: Array) -> Array:
        return jnp.zeros_like(t)

    def kink(self, t: Array) -> Array:
        return t

    def is_convex(self, declared: Flag | None) -> Flag:
        return jnp.array(True)

    def is_continuous(self) -> Flag:
        return jnp.array(True)

    def domain_parts(self) -> Array:
        return jnp.int32(1)
