"""A convex piecewise quadratic term as a sum of ramps, the form that interior points need.

The derivative of such a term rises through a sequence of ramps: a vertical one at each kink, a
sloping one on each curved piece. Ramp `r` owns the slopes from `low[r]` to `high[r]`, and its
multiplier `Y` obeys `t − knot − compliance × Y = β − α`, where α and β are the prices of the two
ends. Arrays are (ramps, entries or 1).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.control import ratio
from ..._base.types import Flag, Scalar
from .piecewise import Piecewise


class Inside(NamedTuple):
    """A point strictly inside the ramps, or a step. `room` is the distance from Y to each end,
    and α and β are its prices. For a 2-norm, `cones` says what rooms and prices are."""

    Y: Array
    room_low: Array
    room_high: Array
    alpha: Array
    beta: Array

    def moved(self, step: "Inside", primal: Scalar, dual: Scalar) -> "Inside":
        lengths = dual, dual, dual, primal, primal
        return Inside(*(a + length * b for a, b, length in zip(self, step, lengths, strict=True)))

    def complementarity(self) -> Array:
        return self.room_low * self.alpha + self.room_high * self.beta


class Ramps(NamedTuple):
    low: Array
    high: Array
    knot: Array
    compliance: Array
    rest: Array  # each ramp's Y when the whole derivative is `level`
    level: Array
    curvature: Array  # shared by all pieces, and so taken out of the ramps
    tilt: Array | float

    @classmethod
    def of(cls, terms: Piecewise) -> "Ramps":
        b, knots = terms.linear, terms.knots
        c = jnp.zeros_like(b[:, :1]) if terms.quadratic is None else terms.quadratic
        shared = terms.least_curvature()[None]
        c = jnp.maximum(c - shared, 0)
        far = jnp.full((1, knots.shape[1]), jnp.inf, b.dtype)
        left, right = jnp.concatenate([-far, knots]), jnp.concatenate([knots, far])
        first, last = (jnp.where(c > 0, b + c * end, b) for end in (left, right))
        parts = [(last[:-1], first[1:], knots, jnp.zeros_like(knots), knots < jnp.inf)]
        if terms.quadratic is not None and len(knots):
            parts.append((first, last, -ratio(b, c), ratio(1.0, c), left < right))
        low, high, knot, compliance, exists = (
            jnp.concatenate(column) for column in zip(*_widen(parts), strict=True)
        )
        size = jnp.minimum(abs(low), abs(high))
        exists &= (high - low > 64 * jnp.finfo(b.dtype).eps * size) | (
            (high > low) & (size == jnp.inf)
        )
        low, high, knot, compliance = (
            jnp.where(exists, a, 0) for a in (low, high, knot, compliance)
        )
        if terms.ramps is not None:
            live = np.array(terms.ramps, int)
            low, high, knot, compliance = (a[live] for a in (low, high, knot, compliance))
        level = jnp.clip(0, first[0], last.max(0))
        rest, tilt = level[None].clip(low, high), 0.0 if terms.tilt is None else terms.tilt
        return cls(low, high, knot, compliance, rest, level, shared[0], tilt)

    @property
    def ends(self) -> tuple[Array, Array]:
        """Which lower and upper ends are there to keep away from."""
        exists = self.high > self.low
        return exists & (self.low > -jnp.inf), exists & (self.high < jnp.inf)

    def count_ends(self, entries: int) -> Scalar:
        has_low, has_high = self.ends
        return (has_low.sum() + has_high.sum()).astype(self.low.dtype) * (
            entries // self.low.shape[1]
        )

    def slope(self, t: Array, point: Inside) -> Array:
        return self.level - self.tilt + self.curvature * t + (point.Y - self.rest).sum(0)

    def enter(self, t: Array, y: Array, margin: Array, scale: Array) -> Inside:
        """The slope `y`, kept a `margin` of each range (or of `scale`) from the ends."""
        has_low, has_high = self.ends
        keep = jnp.atleast_2d(margin) * jnp.where(
            has_low & has_high, self.high - self.low, scale[None]
        )
        Y = (y + self.tilt - self.curvature * t)[None].clip(
            self.low + has_low * keep, self.high - has_high * keep
        )
        excess = t[None] - self.knot - self.compliance * Y
        return Inside(
            Y,
            jnp.where(has_low, jnp.maximum(Y - self.low, keep), 1),
            jnp.where(has_high, jnp.maximum(self.high - Y, keep), 1),
            jnp.where(has_low, jnp.maximum(-excess, 0), 0),
            jnp.where(has_high, jnp.maximum(excess, 0), 0),
        )

    def holds(self, point: Inside) -> Flag:
        """Whether the point's rooms are its distances from the ends of these ramps."""
        sides = zip(self.ends, (point.Y - self.low, self.high - point.Y), point[1:3], strict=True)
        slack = jnp.finfo(point.Y.dtype).eps ** 0.5 * (
            abs(point.Y) + point.room_low + point.room_high
        )
        return ~jnp.stack(
            [(has & (abs(gap - room) > slack)).any() for has, gap, room in sides]
        ).any()

    def rein(self, point: Inside, most: Scalar, mu: Scalar) -> Inside:
        """Where room times price exceeds `most`, move Y towards that end until it is `mu`."""
        has_low, has_high = self.ends
        down, up = point.room_low * point.alpha > most, point.room_high * point.beta > most
        near = ratio(mu, point.alpha + point.beta)  # only one of the two is positive so far
        far = self.high - self.low - near
        return point._replace(
            Y=jnp.where(down, self.low + near, jnp.where(up, self.high - near, point.Y)),
            room_low=jnp.where(down, near, jnp.where(up & has_low, far, point.room_low)),
            room_high=jnp.where(up, near, jnp.where(down & has_high, far, point.room_high)),
        )

    def centre(self, point: Inside, mu: Scalar) -> Inside:
        has_low, has_high = self.ends
        return point._replace(
            alpha=point.alpha + has_low * mu / point.room_low,
            beta=point.beta + has_high * mu / point.room_high,
        )

    def stiffness(self, point: Inside, most: Array) -> Array:
        """dY/dt for each ramp."""
        give = self.compliance + point.alpha / point.room_low + point.beta / point.room_high
        return jnp.where(self.high > self.low, 1 / jnp.maximum(give, 1 / most), 0)

    def aims(self, point: Inside, mu: Scalar, last: Inside, trust: Array) -> tuple[Array, Array]:
        has_low, has_high = self.ends
        return (
            jnp.where(has_low, (mu - trust * last.room_low * last.alpha) / point.room_low, 0),
            jnp.where(has_high, (mu - trust * last.room_high * last.beta) / point.room_high, 0),
        )

    def pull(self, t: Array, point: Inside, aims: tuple[Array, Array]) -> Array:
        """`ΔY = stiffness × (pull + Δt)`."""
        return t[None] - self.knot - self.compliance * point.Y + aims[0] - aims[1]

    def step(self, point: Inside, aims: tuple[Array, Array], dY: Array) -> Inside:
        has_low, has_high = self.ends
        d_low, d_high = jnp.where(has_low, dY, 0), jnp.where(has_high, -dY, 0)
        d_alpha = aims[0] - point.alpha * (1 + d_low / point.room_low)
        d_beta = aims[1] - point.beta * (1 + d_high / point.room_high)
        return Inside(dY, d_low, d_high, d_alpha, d_beta)


def count_ramps(terms: Piecewise) -> int:
    if terms.ramps is not None:
        return len(terms.ramps)
    knots = len(terms.knots)
    return 2 * knots + 1 if knots and terms.quadratic is not None else knots


def _widen(parts: Sequence[tuple[Array, ...]]) -> list[tuple[Array, ...]]:
    width = max(array.shape[1] for part in parts for array in part)
    return [tuple(jnp.broadcast_to(a, (len(a), width)) for a in part) for part in parts]
