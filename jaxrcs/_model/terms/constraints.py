"""Rows that must be zero, or at most zero."""

import jax.numpy as jnp
from jax import Array

from .base import Prox
from .joint import Joint


class Constraints(Joint):
    """Each row is a group, whose multipliers are a line or a half line.

    No step meets a constraint exactly, so its value is always 0, and `violation` tells the rest.
    A row that is not `present` has an infinite bound.
    """

    is_equality: Array
    present: Array
    unit: Array  # how many of the user's units one of each row is

    count_ends = 1  # that the range of a multiplier may have

    def value(self, t: Array) -> Array:
        return jnp.zeros_like(t)

    def slope(self, t: Array) -> Array:
        return jnp.zeros_like(t)

    def violation(self, t: Array) -> Array:
        return abs(self.clip(t))

    def least_slope(self, t: Array, nearest: Array | float = 0.0) -> Array:
        return jnp.where(self.violation(t) > 0, jnp.inf, self.slope(t))

    def prox(self, t: Array, y: Array, sigma: Array) -> Prox:
        a = y + sigma * t
        active = self.present & (self.is_equality | (a > 0))
        zero = jnp.zeros_like(t)
        pinned, free = Prox(zero, a, sigma + zero), Prox(t + y / sigma, zero, zero)
        return Prox(*(jnp.where(active, *pair) for pair in zip(pinned, free, strict=True)))

    def gap(self, t: Array, y: Array) -> Array:
        """`−y t` would do as a bound. Its size also tells how far f may be below its optimum."""
        return jnp.where(y == self.clip(y), abs(y * t), jnp.inf)

    def slopes(self, like: Array) -> tuple[Array, Array]:
        return self.ends()

    def ends(self) -> tuple[Array, Array]:
        high = jnp.where(self.present, jnp.inf, jnp.zeros_like(self.unit))
        return jnp.where(self.is_equality, -high, 0), high

    def slopes_around(self, t: Array, error: Array) -> tuple[Array, Array]:
        return self.slope(t), self.slope(t)

    def recession(self, direction: Array) -> Array:
        return jnp.where(self.violation(direction) > 0, jnp.inf, self.value(direction))

    def is_at_edge(self, t: Array, y: Array, sigma: Array, band: Array, on_kink: Array) -> Array:
        return self.present & (self.room(y) + sigma * abs(t) < band)
