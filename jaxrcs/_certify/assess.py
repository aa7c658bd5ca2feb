"""Evidence about a point of a model: a dual bound if it is convex, a stationarity test if not."""

import jax
import jax.numpy as jnp
from jax import Array

from .._base.control import ratio, when
from .._base.types import Flag, Point, Scalar
from .._model import Model, PrimalDual, feasibility, rounding, scales
from .._model.rounding import SUM_ERROR, ZERO, Effects
from .._model.terms import Terms, around, radius
from . import stopping
from .dual_bound import Candidate, duality_gap
from .evidence import Evidence

_STRICTER = 10  # the multipliers must settle so much further than the value, where rounding allows
_EXACT_FIT = 100  # at an exact fit, a prox step may move the multipliers by so many roundings
_NEAR = 0.95, 0.75, 0.5  # as powers of eps, of its own size: where an entry looks for its minimum


def measure(model: Model, point: PrimalDual, thorough: bool = True) -> Evidence:
    """The value at `point` and its scales, with no claim about optimality."""
    x, s, y, _ = point
    error, likely, _ = rounding.of_rows(model, x, s, thorough)
    effects = Effects.of(model, point, error)
    noise = rounding.of_value(model, point, effects)
    # From here on, caution would let a term or a gap that is not rounding pass for it.
    modest = effects.rows * ratio(likely, error)
    if not model.is_constrained:  # or the multipliers may grow without bound
        # Just on the flat side of a kink a row has no slope, but its multiplier shows that it acts.
        modest = jnp.where(modest == 0, abs(y) * likely, modest)
    size, reach = scales.measure(model, x, s, effects._replace(rows=modest))
    if model.is_constrained and model.row_error is not None:
        # A term that constraints hold far from its minimum is not wild: they are worth as much.
        worth = model.of_constraints(abs(y)) @ error / model.eps
        height = model.H.height(s).sum() + model.g.height(x).sum() - ZERO * effects.at_worst()
        size = jnp.maximum(size, jnp.minimum(worth, height))
    if model.tight is not None:  # where all entries are equal, a linear term passes for wild
        decided = jnp.maximum(abs(model.value(x, s) - model.constant) - ZERO * noise, 0)
        size = jnp.where(size > 0, size, decided)
    floor = Effects.of(model, point, likely, net=True).at_worst() + SUM_ERROR * model.eps * size
    if model.form:
        parts = abs(x) @ model.form.magnitude(x)
        size, noise = size + parts, noise + SUM_ERROR * model.eps * parts
        floor += SUM_ERROR * model.eps * parts
    found = Evidence.of(x, y, model.value(x, s), noise=noise, size=size, floor=floor)
    if not model.is_constrained:
        return found
    size = jnp.minimum(size, abs(found.value))
    return found._replace(shortfall=feasibility.shortfall(model, point, error, reach, size))


def is_masked(model: Model, best: Evidence) -> Flag:
    """Whether f passes for zero only because the rounding of heavy terms hides the others."""

    def beyond(terms: Terms, t: Array, error: Array) -> Scalar:
        return jnp.where(terms.distance(t) > _EXACT_FIT * error, terms.height(t), 0).sum()

    def hides_misfit() -> Flag:
        x, s = best.x, model.rows(best.x)
        misfit = beyond(model.H, s, rounding.of_rows(model, x, s).most)
        if not model.g.is_absent:
            misfit += beyond(model.g, x, model.eps * abs(x).max())
        return (misfit > 0) & stopping.is_zero(misfit, best)

    return when(stopping.is_exact_fit(best), hides_misfit, jnp.array(False))


def bound(model: Model, candidate: Candidate, found: Evidence, wanted: Scalar | None) -> Evidence:
    """With the dual bound. It may pay for a linear solve to get the gap below `wanted`."""
    gap, y = duality_gap(model, candidate, None if wanted is None else wanted - found.floor)
    return found._replace(y=y).with_gap(gap + found.floor)


def assess(
    model: Model,
    candidate: Candidate,
    found: Evidence,
    tol: Scalar | None,
    sigma: Scalar,
    base_sigma: Scalar,
) -> Evidence:
    """Add a claim to what `measure` has `found`. With no `tol`, a bound takes no linear solve.

    `sigma` is the one that made the multipliers.
    """
    wanted, point = None if tol is None else stopping.wanted_gap(found, tol), candidate.point
    return model.by_convexity(
        lambda: bound(model, candidate, found, wanted),
        lambda: found._replace(residual=_residual(model, point, found, sigma, base_sigma)),
    )


def _residual(
    model: Model, point: PrimalDual, found: Evidence, used_sigma: Scalar, base_sigma: Scalar
) -> Scalar:
    """How far a prox step moves the multipliers and the value, each relative to its own size."""
    x, s, y, z = *point[:3], -model.gradient(point.x, point.y)
    sigma = ratio(jnp.linalg.norm(y), jnp.linalg.norm(s - model.c), base_sigma)
    sigma = jnp.maximum(jnp.maximum(sigma, base_sigma), model.least_sigma(s))
    P, Q = model.H.prox(s, y, sigma), model.g.prox(x, z, model.tau(x, sigma))
    moved = model.norm(P.y - y, Q.y - z)
    change = (
        abs(model.H.value(s) - model.H.value(P.u)).sum()
        + abs(model.g.value(x) - model.g.value(Q.u)).sum()
    )
    error = rounding.of_all_rows(model, x, s, thorough=False)
    strict = jnp.maximum(moved, _STRICTER * (moved - used_sigma * error))
    residual = jnp.where(moved == 0, 0, strict / model.norm(y, z))
    residual = jnp.maximum(residual, _relative(change, found.noise + found.floor, found))
    # Where no row pulls, the multipliers have no size, and each entry is a problem of its own.
    gain = jnp.where(_lead_inwards(model.H, *around(s)).all(), _own_gain(model, x), jnp.inf)
    residual = jnp.fmin(residual, _relative(gain, found.noise, found))
    # At an exact fit f and y are both zero, and only rounding gives a scale.
    exact = stopping.is_exact_fit(found) & (moved <= _EXACT_FIT * sigma * error)
    trusted = model.is_continuous() & ~jnp.isnan(residual)
    return jnp.where(trusted, jnp.where(exact, 0, residual), jnp.inf)


def _own_gain(model: Model, x: Point) -> Scalar:
    """How far g can fall, if each entry lies between two near points whose slopes lead to it."""

    def within(share: Scalar) -> Point:
        reach = radius(x, share)
        return jnp.where(_lead_inwards(model.g, x - reach, x + reach), reach, jnp.inf)

    reach = jax.vmap(within)(jnp.array([model.eps**power for power in _NEAR], x.dtype)).min(0)
    return jnp.where(reach < jnp.inf, abs(model.g.least_slope(x)) * reach, jnp.inf).sum()


def _lead_inwards(terms: Terms, left: Array, right: Array) -> Array:
    return (terms.slope(left) <= 0) & (terms.slope(right) >= 0)


def _relative(change: Scalar, error: Scalar, found: Evidence) -> Scalar:
    """A change of the value, beyond what its rounding `error` explains, in the units of `tol`."""
    change = jnp.maximum(change - ZERO / 2 * error, 0)
    return jnp.where(change == 0, 0, change / stopping.yardstick(found))
