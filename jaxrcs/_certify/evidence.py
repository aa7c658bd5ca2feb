"""What is known about a point, and how the knowledge of two epochs combines."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._base.control import select
from .._base.types import Flag, Point, Rows, Scalar
from .._model import Model, PrimalDual

_ALIKE = 0.01  # of the size of f


class Evidence(NamedTuple):
    """A point within the bounds, and how near optimal it is.

    Attributes:
        x: the point.
        y: the multipliers behind `gap` or `residual`; None if the method has none.
        value: the objective at `x`.
        noise: the rounding error of `value`.
        size: the part of `value` that is neither constant nor from wild terms. It is just below
            zero where that has not been measured.
        gap: a proven bound on `f(x) − f*`, or inf. It may be far below `noise`.
        floor: the part of `gap` that allows for rounding.
        lower: a proven bound on `f*`, or −inf.
        residual: a scale-free distance from stationarity, to be compared with `tol`; or inf.
        shortfall: the same for the constraints, if any are rows. Where it is above `tol`, the point
            is infeasible, and its value may be lower than any feasible one.
    """

    x: Point
    y: Rows | None
    value: Scalar
    noise: Scalar
    size: Scalar
    gap: Scalar
    floor: Scalar
    lower: Scalar
    residual: Scalar
    shortfall: Scalar | None = None

    @classmethod
    def of(cls, x: Point, y: Rows | None, value: Scalar, **known: Any) -> "Evidence":
        """Nothing but the value, and the fields that are `known`."""
        unknown = {"noise": 0, "size": abs(value), "gap": jnp.inf, "floor": 0}
        numbers = {"value": value, **unknown, "lower": -jnp.inf, "residual": jnp.inf, **known}
        return cls(
            x, y, **{name: jnp.asarray(v, x.dtype) for name, v in numbers.items() if v is not None}
        )

    @classmethod
    def unchecked(cls, model: Model, point: PrimalDual) -> "Evidence":
        """The value alone. The point counts as feasible only if it is so exactly."""
        shortfall = None
        if model.is_constrained:
            shortfall = jnp.where((model.H.violation(point.s) == 0).all(), 0, jnp.inf)
        value, size = model.value(point.x, point.s), -float(jnp.finfo(point.x.dtype).tiny)
        return cls.of(point.x, point.y, value, size=size, shortfall=shortfall)

    def is_feasible(self, tol: Scalar) -> Flag:
        return jnp.array(True) if self.shortfall is None else self.shortfall <= tol

    def with_gap(self, gap: Scalar) -> "Evidence":
        gap = jnp.where(jnp.isnan(gap + self.value + self.noise), jnp.inf, gap)
        lower = jnp.where(gap < jnp.inf, self.value - gap - self.noise, -jnp.inf)
        return self._replace(gap=gap, lower=lower)

    def with_lower(self, lower: Scalar) -> "Evidence":
        """With a bound on `f*` that was found at another point."""
        gap = jnp.maximum(self.value - lower, 0) + self.noise
        return self._replace(gap=jnp.fmin(self.gap, gap), lower=jnp.fmax(self.lower, lower))

    def without_claims(self) -> "Evidence":
        infinite = jnp.full_like(self.gap, jnp.inf)
        return self._replace(gap=infinite, lower=-infinite, residual=infinite)

    @property
    def reported_gap(self) -> Scalar:
        """Also a bound on `value − f*`, for all the rounding in `value`."""
        more = jnp.maximum(self.noise - self.floor, 0)
        return jnp.where(self.gap < jnp.inf, self.gap + more, jnp.inf)


def giving_way(best: Evidence, new: Evidence, tol: Scalar) -> Evidence:
    """An unchecked `best` point loses to a `new` one whose value is near. It has no scales, so it
    cannot end a run, and it was not put on its kinks."""
    is_near = abs(best.value - new.value) <= _ALIKE * new.size
    loses = (best.size < 0) & is_near & new.is_feasible(tol)
    return best._replace(value=jnp.where(loses, jnp.inf, best.value))


def take_if_lower(best: Evidence, new: Evidence) -> Evidence:
    """For a `new` point that is unchecked. The bound on `f*` stays, for the next certificate."""
    better = new.value < best.value - best.noise
    if new.shortfall is not None and best.shortfall is not None:
        better = (better & (new.shortfall == 0)) | (best.shortfall == jnp.inf)
    better &= jnp.isfinite(new.value + new.x.sum())
    return select(better, new._replace(lower=best.lower), best)


def absorb(best: Evidence, new: Evidence, tol: Scalar) -> Evidence:
    """The better point with the better bound.

    Where rounding hides which value is lower, the smaller gap decides, and then the newer point.
    A stationary point is preferred to a slightly lower one that is not. Feasibility comes first.
    """
    old, young = best.with_lower(new.lower), new.with_lower(best.lower)
    tie, alike = jnp.minimum(new.noise, best.noise), 1 + jnp.finfo(new.x.dtype).eps ** 0.5
    better = new.value < best.value - tie
    closer = (young.gap <= alike * old.gap) | ((young.gap <= new.floor) & (new.size < best.size))
    better |= (new.value <= best.value + tie) & closer
    better |= (new.residual <= tol) & (new.value <= best.value + tol * best.size + new.noise)
    if new.shortfall is not None and best.shortfall is not None:
        both = new.is_feasible(tol) & best.is_feasible(tol)
        better = jnp.where(both, better, new.shortfall <= best.shortfall)
    usable = jnp.isfinite(new.value + new.noise) & jnp.isfinite(new.x).all()
    better &= usable
    chosen = select(better, young._replace(y=None), old._replace(y=None))
    newer_bound = jnp.where(better, young.gap == new.gap, old.gap < best.gap)
    newer_bound |= better & ~best.is_feasible(tol)
    return chosen._replace(y=select(newer_bound, new.y, best.y))
