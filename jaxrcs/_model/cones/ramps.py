"""Terms whose multipliers lie in intervals: piecewise quadratic ones, and constraints.

The slope of a convex piecewise quadratic term rises through a sequence of ramps: a vertical one at
each kink, and a sloping one on each curved piece. A ramp's multiplier lies between two ends, and

    t − knot − compliance × y = (slack of the upper end) − (slack of the lower end).

The dual of an end is the distance of `y` from it. An inequality is a ramp with one end, and an
equality one with none. So no term costs a further unknown. Arrays are (ramps, entries or 1).
"""

import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.control import finite, ratio
from ..._base.placement import Placement
from ..._base.types import Scalar
from ..terms import Constraints, Piecewise
from .base import Cone, ConePoint, Scaling

_NARROWEST = 64  # roundings: slopes that differ by less are one slope

Ends = tuple[Array, ...]


class Table(NamedTuple):
    """The ramps of piecewise terms. One that an entry lacks has zeros.

    The slope is `level + curvature × t`, plus what each ramp's multiplier exceeds its `rest` by.
    """

    low: Array
    high: Array
    knot: Array
    compliance: Array
    level: Array
    curvature: Array

    @classmethod
    def of(cls, terms: Piecewise) -> "Table":
        b, knots, shared = terms.linear, terms.knots, terms.least_curvature()
        if terms.quadratic is None or not len(knots):
            first = last = b
            columns = [b[:-1], b[1:], knots, jnp.zeros_like(knots[:, :1]), knots < jnp.inf]
        else:
            c = jnp.maximum(terms.quadratic - shared[None], 0)
            far = jnp.full_like(knots[:1], jnp.inf)
            left, right = jnp.concatenate([-far, knots]), jnp.concatenate([knots, far])
            first, last = (jnp.where(c > 0, b + c * end, b) for end in (left, right))
            kinks = last[:-1], first[1:], knots, jnp.zeros_like(knots), knots < jnp.inf
            pieces = first, last, -ratio(b, c), ratio(1.0, c), left < right
            parts = (jnp.broadcast_arrays(*kinks), jnp.broadcast_arrays(*pieces))
            columns = [jnp.concatenate(pair) for pair in zip(*parts, strict=True)]
        if terms.ramps is not None and len(terms.ramps) < len(columns[0]):
            columns = [column[np.array(terms.ramps, int)] for column in columns]
        low, high, knot, compliance, exists = columns
        if terms.quadratic is not None:  # pieces that meet only to rounding may overshoot
            low, high = jnp.maximum(low, first[:1]), jnp.minimum(high, last[-1:])
        rounding = _NARROWEST * jnp.finfo(b.dtype).eps * finite(jnp.minimum(abs(low), abs(high)))
        exists &= high > low + rounding
        low, high, knot = (jnp.where(exists, column, 0) for column in (low, high, knot))
        return cls(low, high, knot, compliance, jnp.clip(0, first[0], last[-1]), shared)

    @property
    def rest(self) -> Array:
        return self.level[None].clip(self.low, self.high)


class Ramps(Cone):
    """Attributes:
    offset: what the term's multiplier exceeds this ramp's by, while that is between its ends.
    signs: for each end, 1 if it is the lower, −1 if it is the upper, and 0 if it is infinite.
    """

    low: Array
    high: Array
    knot: Array | None
    compliance: Array | None
    offset: Array | None
    signs: Ends

    @classmethod
    def of_table(cls, table: Table, is_curved: bool, size: int) -> "Ramps":
        rest = table.rest
        low, high = table.low - rest, table.high - rest
        knot, compliance = table.knot, table.compliance if is_curved else None
        knot = knot if compliance is None else knot + compliance * rest
        numbers = low, high, knot, compliance, rest - table.level[None], signs_of(low, high)
        return cls(Placement.everywhere(size), *numbers)

    @classmethod
    def of_constraints(cls, constraints: Constraints, placement: Placement) -> "Ramps":
        low, high = (end[None] for end in constraints.ends())
        signs = signs_of(low, high)
        return cls(placement, low, high, None, None, None, signs[: constraints.count_ends])

    @property
    def exists(self) -> Array:
        return self.high > self.low

    def degree(self) -> Scalar:
        ends = _sum(map(abs, self.signs))
        return ends.sum() * (self.placement.size // ends.shape[1])

    def sizes(self, t: Array) -> tuple[Array, ...]:
        excess = self._excess(t)
        slope = abs(jnp.where(excess > 0, self.high, self.low))
        is_constraint = (self.low == -jnp.inf) | (self.high == jnp.inf)
        if self.compliance is not None:
            is_constraint &= self.compliance == 0
            slope = jnp.minimum(slope, ratio(abs(excess), self.compliance, jnp.inf))
        size, is_met = abs(excess), slope < jnp.inf
        kinds = self.exists & ~is_constraint, is_constraint & is_met, ~is_met
        return finite(slope).max(0), *(jnp.where(kind, size, 0).max(0) for kind in kinds)

    def blank(self, dtype: Any) -> ConePoint:
        zeros = jnp.zeros((len(self.low), self.placement.size), dtype)
        return ConePoint(zeros, *[(zeros,) * len(self.signs)] * 2)

    def start(self, t: Array, y: Array, mu: Scalar, sigma: Array) -> ConePoint:
        y, sigma = y[None] if self.offset is None else y[None] - self.offset, sigma[None]
        y = y.clip(self.low, self.high)
        if self.compliance is not None:
            sigma = sigma / (1 + sigma * self.compliance)
        pushed, width = y + sigma * self._excess(t, y), self.high - self.low
        margin = jnp.sqrt(sigma * mu)

        def smoothed(distance: Array) -> Array:
            """Its positive part, with the corner rounded off as a barrier would."""
            rounding = margin * margin / (abs(distance) + margin)
            return jnp.minimum(jnp.maximum(distance, 0) + rounding, width)

        above, below = smoothed(pushed - self.low), smoothed(self.high - pushed)
        share = jnp.where(width < jnp.inf, width / (above + below), 1)
        above, below = share * above, share * below
        inside = jnp.where(above < below, self.low + above, self.high - below)
        return self.central(jnp.where(jnp.isfinite(inside), inside, y), (above, below), mu)

    def central(self, y: Array, distances: Ends, mu: Scalar) -> ConePoint:
        """The point of the central path at which `y` has these `distances` from its ends."""
        pairs = zip(self.signs, distances, strict=False)
        duals = tuple(jnp.where(sign != 0, distance, 1) for sign, distance in pairs)
        slacks = tuple(abs(sign) * mu / dual for sign, dual in zip(self.signs, duals, strict=True))
        return ConePoint(y, slacks, duals)

    def scaling(self, point: ConePoint, delta: Array) -> Scaling:
        ratios = tuple(map(operator.truediv, point.slack, point.dual))
        compliance = _sum(ratios) + delta[None]
        compliance += 0 if self.compliance is None else self.compliance
        return Scaling(self.exists.astype(compliance.dtype) / compliance, ratios)

    def target(
        self, point: ConePoint, scaling: Scaling, mu: Scalar, affine: ConePoint, weight: Scalar
    ) -> Ends:
        ends = zip(self.signs, point.dual, affine.slack, affine.dual, strict=True)
        return tuple((abs(sign) * mu - weight * ds * dz) / dual for sign, dual, ds, dz in ends)

    def force(self, point: ConePoint, scaling: Scaling, t: Array, target: Ends | None) -> Array:
        residual = self._excess(t, point.y)
        if target is not None:
            residual += _sum(map(operator.mul, self.signs, target))
        return scaling.diagonal * residual

    def step(
        self, point: ConePoint, scaling: Scaling, target: Ends | None, dy: Array, end: Any
    ) -> ConePoint:
        duals = tuple(sign * dy for sign in self.signs)
        ends = zip(point.slack, scaling.own, duals, strict=True)
        slacks = tuple(-slack - ratio * dual for slack, ratio, dual in ends)
        if target is not None:
            slacks = tuple(map(operator.add, slacks, target))
        return ConePoint(dy, slacks, duals)

    def rates(self, point: ConePoint, step: ConePoint, scaling: Scaling) -> tuple[Scalar, Scalar]:
        tiny = jnp.finfo(point.y.dtype).tiny  # the slack of an infinite end is zero

        def rate(now: Ends, change: Ends) -> Scalar:
            return -functools.reduce(jnp.minimum, map(operator.truediv, change, now)).min()

        slacks = tuple(slack + tiny for slack in point.slack)
        return rate(slacks, step.slack), rate(point.dual, step.dual)

    def _excess(self, t: Array, y: Array | None = None) -> Array:
        excess = t[None] if self.knot is None else t[None] - self.knot
        return excess if y is None or self.compliance is None else excess - self.compliance * y


def signs_of(low: Array, high: Array) -> Ends:
    lower, upper = ((high > low) & jnp.isfinite(end) for end in (low, high))
    return lower.astype(low.dtype), -upper.astype(low.dtype)


def _sum(arrays: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, arrays)


def count_ramps(terms: Piecewise) -> int:
    """That the formulas have room for."""
    if terms.untrimmed is not None:
        return terms.untrimmed
    knots = len(terms.knots)
    return 2 * knots + 1 if knots and terms.quadratic is not None else knots
