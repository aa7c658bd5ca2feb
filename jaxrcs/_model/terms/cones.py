"""A 2-norm as a second-order cone, the form that interior points need.

In a group, the multipliers' `room` is the point `(weight, −y)` of the cone, and its `price` a point
`(t, v)` with `v` tending to the argument and `t` to its norm. Steps use the scaling of Nesterov and
Todd, which treats the two alike. A group's numbers are repeated for each of its entries.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.control import ratio
from ..._base.groups import Groups
from ..._base.types import Scalar
from .norms import Norms
from .ramps import Inside


class Ray(NamedTuple):
    """A point `(head, tail)` of each group's cone, or a step."""

    head: Array
    tail: Array

    def times(self, factor: Array) -> "Ray":
        return Ray(factor * self.head, factor * self.tail)

    def mirrored(self) -> "Ray":
        return Ray(self.head, -self.tail)

    def width(self, groups: Groups) -> Array:
        """`√(head² − ‖tail‖²)`, which rounding must not make zero."""
        length, eps = groups.length(self.tail), jnp.finfo(self.head.dtype).eps
        return jnp.sqrt(jnp.maximum(self.head - length, eps * self.head) * (self.head + length))

    def boost(self, other: "Ray", groups: Groups) -> "Ray":
        """`other`, under the symmetry of the cone that takes its axis to this point of width 1."""
        along = groups.total(self.tail * other.tail)
        tail = other.tail + (other.head + along / (1 + self.head)) * self.tail
        return Ray(self.head * other.head + along, tail)


class Cones(NamedTuple):
    """Its methods are those of `Ramps`. A group with no weight is dead, and stays where it is."""

    norms: Norms

    @property
    def live(self) -> Array:
        return self.norms.weight > 0

    def count_ends(self) -> Scalar:
        return (self.live / self._sizes()).sum()

    def enter(self, t: Array, y: Array, margin: Scalar) -> Inside:
        length, weight = self.norms.groups.length, self.norms.weight
        y = y * jnp.minimum(ratio((1 - margin) * weight, length(y)), 1)
        return self._pack(Ray(weight, -y), Ray((1 + margin) * length(t), t))

    def centre(self, point: Inside, mu: Scalar) -> Inside:
        room, price = self._unpack(point)
        return self._pack(room, Ray(*map(jnp.add, price, self._inverse(room).times(mu))))

    def stiffness(self, point: Inside) -> tuple[Array, Array, Array]:
        """dy/dt: the diagonal, and the direction in which only a share of that is left."""
        scale, w = self._scaling(point)
        length = self.norms.groups.length(w.tail)
        return self.live / scale**2, ratio(w.tail, length), 1 / (1 + 2 * length**2)

    def aims(self, point: Inside, mu: Scalar, last: Inside, trust: Array) -> Ray:
        groups, (_, w), (room, _) = self.norms.groups, self._scaling(point), self._unpack(point)
        d_room, d_price = self._unpack(last, dead=0)
        a, b = w.boost(d_room, groups), w.mirrored().boost(d_price, groups)
        error = Ray(
            a.head * b.head + groups.total(a.tail * b.tail), a.head * b.tail + b.head * a.tail
        )
        middle = w.boost(room, groups)
        head = middle.head * error.head - groups.total(middle.tail * error.tail)
        head /= room.width(groups) ** 2
        correction = w.boost(Ray(head, (error.tail - head * middle.tail) / middle.head), groups)
        return Ray(*map(jnp.subtract, self._inverse(room).times(mu), correction.times(trust)))

    def step(self, point: Inside, aims: Ray, dy: Array) -> Inside:
        (scale, w), (_, price) = self._scaling(point), self._unpack(point)
        along = 2 * self.norms.groups.total(w.tail * dy)
        reply = Ray(along * w.head, dy + along * w.tail).times(scale**2)
        d_price = Ray(*(a - p + r for a, p, r in zip(aims, price, reply, strict=True)))
        return self._pack(Ray(jnp.zeros_like(dy), -dy), d_price)

    def rates(self, point: Inside, step: Inside) -> tuple[Scalar, Scalar]:
        """The reciprocals of how far the prices, and the multipliers, can go."""
        groups = self.norms.groups

        def rate(at: Ray, move: Ray) -> Scalar:
            unit = 1 / at.width(groups)
            seen = at.times(unit).mirrored().boost(move.times(unit), groups)
            return (groups.length(seen.tail) - seen.head).max()

        room, price = map(rate, self._unpack(point), self._unpack(step, dead=0))
        return price, room

    def _scaling(self, point: Inside) -> tuple[Array, Ray]:
        """`scale × boost` by `w` takes the room to where its inverse takes the price."""
        groups, both = self.norms.groups, self._unpack(point)
        widths = [each.width(groups) for each in both]
        room, price = (each.times(1 / width) for each, width in zip(both, widths, strict=True))
        product = jnp.maximum(room.head * price.head + groups.total(room.tail * price.tail), 1)
        tail = (price.tail - room.tail) / jnp.sqrt(2 * (1 + product))
        return jnp.sqrt(widths[1] / widths[0]), Ray(jnp.sqrt(1 + groups.total(tail**2)), tail)

    def _inverse(self, room: Ray) -> Ray:
        return room.mirrored().times(1 / room.width(self.norms.groups) ** 2)

    def _sizes(self) -> Array:
        return self.norms.groups.total(jnp.ones_like(self.norms.weight))

    def _pack(self, room: Ray, price: Ray) -> Inside:
        """With the head of the room shared out, so that room times price adds up as for ramps."""
        fields = -room.tail, room.tail, room.head / self._sizes(), price.tail, price.head
        return Inside(*(jnp.where(self.live, field, 0) for field in fields))

    def _unpack(self, point: Inside, dead: float = 1) -> tuple[Ray, Ray]:
        heads = (
            jnp.where(self.live, a, dead) for a in (point.room_high * self._sizes(), point.beta)
        )
        return Ray(next(heads), point.room_low), Ray(next(heads), point.alpha)
