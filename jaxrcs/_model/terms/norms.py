"""The 2-norm of each group."""

import jax.numpy as jnp
from jax import Array

from ..._base.control import ratio
from .base import Prox
from .joint import ROUNDINGS, Joint


class Norms(Joint):
    """`weight × max(‖t‖, least)`. Its multipliers fill the ball of radius `weight`.

    `least` is the tiny number with which users guard the gradient at zero. Only the value and the
    gap know of it. Both arrays have a value for each entry.
    """

    weight: Array
    least: Array

    def value(self, t: Array) -> Array:
        return self.slope(t) * t + self._lift(t)

    def slope(self, t: Array) -> Array:
        return self.weight * ratio(t, self.groups.length(t))

    def prox(self, t: Array, y: Array, sigma: Array) -> Prox:
        a = y + sigma * t
        length = self.groups.length(a)
        kink = (length <= self.weight) & (self.weight > 0)
        share = jnp.where(kink, 1, ratio(self.weight, length))
        return Prox(jnp.where(kink, 0, t + (y - share * a) / sigma), share * a, sigma * share)

    def gap(self, t: Array, y: Array) -> Array:
        """`weight ‖t‖ − ⟨y, t⟩`, as a sum of parts that do not cancel."""
        length, slope = self.groups.length, self.slope(t)
        room, error = self.weight - length(y), ROUNDINGS * jnp.finfo(t.dtype).eps * self.weight
        turn = ratio(t, length(t)) - ratio(y, length(y))
        gap = jnp.where(room > error, room, 0) * ratio(slope * t, self.weight)
        gap += length(t) * length(y) * turn**2 / 2
        return jnp.where(room >= -error, gap + self._lift(t), jnp.inf)

    def slopes(self, like: Array) -> tuple[Array, Array]:
        return -self.weight, self.weight

    def slopes_around(self, t: Array, error: Array) -> tuple[Array, Array]:
        length = self.groups.length
        turn = self.weight * ratio(abs(error), jnp.maximum(length(t), length(error)))
        return self.slope(t) - turn, self.slope(t) + turn

    def clip(self, y: Array) -> Array:
        return y * jnp.minimum(ratio(self.weight, self.groups.length(y), 1.0), 1)

    def room(self, y: Array) -> Array:
        return jnp.maximum(self.weight - self.groups.length(y), 0)

    def spare_slack(self, y: Array) -> Array:
        return self.groups.length(y)

    def easy_direction(self, diagonal: Array, t: Array) -> Array:
        return t

    def curvature(self, t: Array) -> Array:
        return ratio(self.weight, self.groups.length(t))

    def is_loose(self, t: Array, y: Array, margin: Array) -> Array:
        """At the edge of its kink, a group is still held in all directions but one."""
        return jnp.zeros(t.shape, bool)

    def is_at_edge(self, t: Array, y: Array, sigma: Array, band: Array, on_kink: Array) -> Array:
        return (self.weight > 0) & (self.room(y) + sigma * self.groups.length(t) < band)

    def _lift(self, t: Array) -> Array:
        short = jnp.maximum(self.least - self.groups.length(t), 0)
        return self.weight * short / self.groups.total(jnp.ones_like(t))
