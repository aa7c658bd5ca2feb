"""A 2-norm as a second-order cone, with the scaling of Nesterov and Todd.

In a group the dual is the point `(weight, −y)` of the cone. The slack is a point `(r, v)`, with `v`
tending to the argument and `r` to its norm. A group with no weight stays where it is.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.control import ratio
from ..._base.groups import Groups
from ..._base.placement import Placement
from ..._base.types import Scalar
from ..._base.weights import RankOne
from ..terms import Norms
from .base import Cone, ConePoint, Scaling


class Vector(NamedTuple):
    """A number for each group, and one for each entry."""

    head: Array
    tail: Array


class NesterovTodd(NamedTuple):
    """`scale` times the boost by `w` takes the dual to where its inverse takes the slack."""

    scale: Array
    w: Vector
    determinant: Array  # of the dual


class SecondOrder(Cone):
    groups: Groups
    weight: Array  # of each group; 1 where it has none
    live: Array  # 1 for a group with a weight, and else 0

    @classmethod
    def of(cls, norms: Norms, placement: Placement) -> "SecondOrder":
        weight = norms.groups.max(norms.weight)
        live = weight > 0
        return cls(placement, norms.groups, jnp.where(live, weight, 1), live.astype(weight.dtype))

    def degree(self) -> Scalar:
        return self.live.sum()

    def sizes(self, t: Array) -> tuple[Array, ...]:
        spread = self.groups.spread
        slope = self.live * self.weight / jnp.sqrt(self.groups.sum(jnp.ones_like(t)))
        return spread(slope), spread(self.live) * abs(t), *[jnp.zeros_like(t)] * 2

    def blank(self, dtype: Any) -> ConePoint:
        zeros = Vector(jnp.zeros_like(self.weight), jnp.zeros(self.placement.size, dtype))
        return ConePoint(zeros.tail[None], zeros, zeros)

    def start(self, t: Array, y: Array, mu: Scalar, sigma: Array) -> ConePoint:
        """The length of `y` is placed as it would be between the two ends of a ramp."""
        sigmas, pushed = self._largest(sigma), self.groups.spread(self.live) * (y + sigma * t)
        length, margin = self._length(pushed), jnp.sqrt(sigmas * mu)
        short = self.weight - length
        depth = jnp.maximum(short, 0) + margin * margin / (abs(short) + margin)
        depth = depth.clip(jnp.finfo(t.dtype).eps ** 0.75 * self.weight, self.weight)
        y = self.groups.spread(ratio(self.weight - depth, length)) * pushed
        central = self.live * mu / (depth * (2 * self.weight - depth))
        return ConePoint(
            y[None], self._times(Vector(self.weight, y), central), Vector(self.weight, -y)
        )

    def scaling(self, point: ConePoint, delta: Array) -> Scaling:
        spread, slack = self.groups.spread, self._inside(point.slack)
        of_slack, of_dual = self._determinant(slack), self._determinant(point.dual)
        s, z = self._times(slack, of_slack**-0.5), self._times(point.dual, of_dual**-0.5)
        product = jnp.maximum(s.head * z.head + self.groups.sum(s.tail * z.tail), 1)
        tail = (s.tail - z.tail) / spread(jnp.sqrt(2 * (1 + product)))
        squared, ratios = self.groups.sum(tail**2), jnp.sqrt(of_slack / of_dual)
        own = NesterovTodd(jnp.sqrt(ratios), Vector(jnp.sqrt(1 + squared), tail), of_dual)
        across = ratios + self._largest(delta)
        direction = tail * spread(ratio(1.0, jnp.sqrt(squared)))
        share = spread(across / (across + 2 * ratios * squared))
        rank_one = RankOne(self.placement, self.groups, direction, share)
        return Scaling(spread(self.live / across)[None], own, rank_one)

    def target(
        self, point: ConePoint, scaling: Scaling, mu: Scalar, affine: ConePoint, weight: Scalar
    ) -> Vector:
        (_, w, determinant), groups = scaling.own, self.groups
        a, b = self._boost(w, affine.dual), self._boost(_mirrored(w), affine.slack)
        head = a.head * b.head + groups.sum(a.tail * b.tail)
        tail = groups.spread(a.head) * b.tail + groups.spread(b.head) * a.tail
        # Divide that product by the scaled point, in the algebra of the cone.
        scaled = self._boost(w, point.dual)
        head = (scaled.head * head - groups.sum(scaled.tail * tail)) / determinant
        tail = (tail - groups.spread(head) * scaled.tail) / groups.spread(scaled.head)
        error = self._boost(w, Vector(head, tail))
        central = self._times(_mirrored(point.dual), self.live * mu / determinant)
        return Vector(central.head - weight * error.head, central.tail - weight * error.tail)

    def force(self, point: ConePoint, scaling: Scaling, t: Array, target: Vector | None) -> Array:
        return scaling.diagonal * (t if target is None else t - target.tail)[None]

    def step(
        self, point: ConePoint, scaling: Scaling, target: Vector | None, dy: Array, end: Any
    ) -> ConePoint:
        scale, w, _ = scaling.own
        along = 2 * self.groups.sum(w.tail * dy[0])
        reply = Vector(along * w.head, dy[0] + self.groups.spread(along) * w.tail)
        slack = Vector(*map(jnp.subtract, self._times(reply, scale**2), point.slack))
        slack = slack if target is None else Vector(*map(jnp.add, slack, target))
        return ConePoint(dy, slack, Vector(jnp.zeros_like(scale), -dy[0]))

    def rates(self, point: ConePoint, step: ConePoint, scaling: Scaling) -> tuple[Scalar, Scalar]:
        def rate(at: Vector, move: Vector) -> Scalar:
            unit = self._determinant(at) ** -0.5
            seen = self._boost(_mirrored(self._times(at, unit)), self._times(move, unit))
            return (self._length(seen.tail) - seen.head).max()

        return rate(self._inside(point.slack), step.slack), rate(point.dual, step.dual)

    def _inside(self, slack: Vector) -> Vector:
        """A group with no weight has no slack, and gets one that can be divided by."""
        return slack._replace(head=slack.head + (1 - self.live))

    def _largest(self, values: Array) -> Array:
        """A group may be empty."""
        return jnp.maximum(self.groups.max(values), 0)

    def _length(self, tail: Array) -> Array:
        return jnp.sqrt(self.groups.sum(tail**2))

    def _determinant(self, v: Vector) -> Array:
        """`head² − ‖tail‖²`, which rounding must not make zero."""
        length, eps = self._length(v.tail), jnp.finfo(v.head.dtype).eps
        return jnp.maximum(v.head - length, eps * v.head) * (v.head + length)

    def _times(self, v: Vector, factors: Array) -> Vector:
        return Vector(factors * v.head, self.groups.spread(factors) * v.tail)

    def _boost(self, w: Vector, v: Vector) -> Vector:
        """`v` under the symmetry of the cone that takes its axis to `w`, whose determinant is 1."""
        along = self.groups.sum(w.tail * v.tail)
        tail = v.tail + self.groups.spread(v.head + along / (1 + w.head)) * w.tail
        return Vector(w.head * v.head + along, tail)


def _mirrored(v: Vector) -> Vector:
    return Vector(v.head, -v.tail)
