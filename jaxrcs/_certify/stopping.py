"""The stopping rule. Methods bring evidence; only this file turns it into a status."""

import jax.numpy as jnp
from jax import Array

from .._base.control import finite
from .._base.types import Count, Flag, Rows, Scalar
from .._model.rounding import ZERO
from .evidence import Evidence
from .status import RUNNING, Status

_PATIENCE = 100  # epochs without progress before a run counts as stalled
_PROGRESS = 1e-3  # the share of the gap that an epoch must close to count as progress
_ROUNDINGS = 6  # a gap within so many of its own rounding errors cannot be expected to shrink
_LEAST_GAP = 2  # rounding errors: a larger gap is not put down to them while it may still fall
# Where x decides so little of f, the value is of no use and only x is wanted. Nearly flat edges
# leave x far less accurate than the value, so the gap must be smaller still: a step or two more.
_SWAMPED, _FURTHER = 0.01, 1e-3
COARSEST = 0.01  # of the part that x decides: rounding is no excuse for a larger gap
_BRIEF_PATIENCE = 10  # epochs without progress after which `tol` itself will do
_RESIDUAL_FLOOR = 100  # in units of eps
_FAINT = 10  # times tol: the share of the rows' spread that an exact fit may leave unexplained
_BLOWN_UP = 1e6  # times the size of f, by which the last iterate may exceed the best


def usual_tol(eps: float) -> float:
    return 1e-6 if eps < 1e-10 else 1e-4


def sharp_tol(eps: float) -> float:
    """About the least tolerance that a well-scaled problem reaches."""
    return eps**0.75


def yardstick(evidence: Evidence) -> Scalar:
    """What `tol` is relative to."""
    return jnp.minimum(_sharp_size(evidence), abs(evidence.value))


def wanted_gap(evidence: Evidence, tol: Scalar) -> Scalar:
    """The gap at which this point is near enough to ending the run to be worth a proof."""
    size = jnp.minimum(evidence.size, abs(evidence.value))
    return jnp.maximum(tol * size, rounding_gap(evidence))


def rounding_gap(evidence: Evidence) -> Scalar:
    """The gap below which rounding may hide all progress."""
    return _ROUNDINGS * evidence.floor


def needs_own_scales(evidence: Evidence, tol: Scalar, eps: float) -> Flag:
    """Whether the scales of an earlier point, which may be far too large, could end the run.

    Their rounding errors might do so even later, once another point has given a bound.
    """
    allowed = jnp.where(tol > 0, tol, usual_tol(eps)) * abs(evidence.value)
    is_noisy = evidence.floor + evidence.noise > allowed
    near = (evidence.gap <= wanted_gap(evidence, tol)) | is_zero(evidence.gap / 2, evidence)
    return is_noisy | near


def residual_of_gain(evidence: Evidence, gain: Scalar, share: float) -> Scalar:
    """The residual that passes once a `gain` still to be had is below that `share` of `tol`."""
    beyond_rounding = gain - rounding_gap(evidence)
    strict = jnp.maximum(beyond_rounding / share, gain) / yardstick(evidence)
    rounded = jnp.where(is_exact_fit(evidence), 0, gain / abs(evidence.value))
    return jnp.maximum(jnp.where(_is_rounding(gain, evidence), rounded, strict), 0)


def residual_of_local_gain(evidence: Evidence, gain: Scalar, share: float) -> Scalar:
    """The same, where f may also vanish because its smooth parts cancel."""
    vanishes = is_zero(evidence.value, evidence) & is_zero(gain / 2, evidence)
    residual = jnp.where(vanishes, 0, residual_of_gain(evidence, gain, share))
    return jnp.where(jnp.isnan(residual), jnp.inf, residual)


def stuck_status(last: Evidence, tol: Scalar, eps: float) -> Array:
    """For a method whose steps no longer lower f. With no `tol`, the run goes on."""
    rounded = (last.residual <= usual_tol(eps)) | (last.noise > tol * yardstick(last))
    rounded &= last.is_feasible(jnp.maximum(tol, usual_tol(eps))) & (tol > 0)
    return jnp.where(rounded, Status.PRECISION_LIMIT, Status.STALLED)


def is_exact_fit(evidence: Evidence) -> Flag:
    """Whether f and each of its terms are zero to rounding, so that no gap can be relative."""
    return is_zero(evidence.value, evidence) & (evidence.size == 0)


def is_false_zero(evidence: Evidence, rows: Rows, error: Rows, eps: float) -> Flag:
    """Whether f is zero only to a rounding `error` that hides much of how the `rows` differ, as
    under a large common offset. That shows no exact fit, unless there are no rows to spare."""
    if rows.size <= evidence.x.size:
        return jnp.array(False)
    return hides(error.mean(), abs(rows - rows[0]).mean(), eps) & is_zero(evidence.value, evidence)


def hides(error: Scalar, spread: Scalar, eps: float) -> Flag:
    """Whether the rows' rounding `error` is too much of their `spread` for a fit to be exact."""
    return (spread > 0) & (ZERO * error > _FAINT * usual_tol(eps) * spread)


def _is_rounding(gap: Scalar, evidence: Evidence) -> Flag:
    """Where all terms that are not wild fit exactly, a bound has the errors of the value too."""
    return (gap <= rounding_gap(evidence)) | ((evidence.size == 0) & is_zero(gap / 2, evidence))


def is_zero(number: Scalar, evidence: Evidence) -> Flag:
    return abs(number) <= ZERO * (evidence.floor + evidence.noise)


def count_idle(idle: Count, before: Evidence, after: Evidence) -> Count:
    """The epochs since the value or the gap last fell."""
    margin = jnp.maximum(before.noise, _PROGRESS * finite(before.gap))
    progress = (after.value < before.value - margin) | (after.gap < (1 - _PROGRESS) * before.gap)
    if before.shortfall is not None and after.shortfall is not None:
        progress |= after.shortfall < (1 - _PROGRESS) * before.shortfall
    return jnp.where(progress, 0, idle + 1)


def is_refusal(halt: Array) -> Flag:
    """Whether there is no problem to solve."""
    return (halt == Status.INVALID_INPUT) | (halt == Status.INFEASIBLE)


def judge(best: Evidence, halt: Array, idle: Count, tol: Scalar, eps: float) -> Array:
    """The status that the run would end with now. `halt` is the method's, if it cannot go on."""
    is_feasible, is_idle = best.is_feasible(tol), idle >= _PATIENCE
    criteria = {  # the first that holds decides
        Status.CONVERGED: is_feasible & (_gap_is_closed(best, idle, tol) | (best.residual <= tol)),
        Status.PRECISION_LIMIT: _rounding_limits(best, is_idle, tol, eps),
        Status.DIVERGED: is_feasible & (best.value < -(eps**-4)),
        Status.STALLED: is_idle & (halt == RUNNING),
    }
    status = halt
    for verdict, holds in reversed(criteria.items()):
        status = jnp.where(holds, int(verdict), status)
    whole_budget = jnp.where(halt == Status.STALLED, int(RUNNING), halt)
    whole_budget = jnp.where(criteria[Status.DIVERGED], int(Status.DIVERGED), whole_budget)
    return jnp.where(is_refusal(halt), halt, jnp.where(tol > 0, status, whole_budget))


def _gap_is_closed(best: Evidence, idle: Count, tol: Scalar) -> Flag:
    """It must be small beside f, and as far as rounding shows beside the part that x decides."""
    is_settled, is_fitted = idle >= _BRIEF_PATIENCE, best.size == 0
    beside_size = best.gap <= tol * jnp.where(is_settled, best.size, _sharp_size(best))
    is_final = is_settled | is_fitted | (best.gap <= _LEAST_GAP * best.floor)
    by_rounding = _is_rounding(best.gap, best) & is_final
    by_rounding &= is_fitted | (best.gap <= COARSEST * best.size)
    beside_value = best.reported_gap <= _allowed(best, tol)
    closed = (beside_value & (beside_size | by_rounding)) | (
        _vanishes(best) & (beside_size | is_fitted)
    )
    return closed & (best.gap < jnp.inf)


def _rounding_limits(best: Evidence, is_idle: Flag, tol: Scalar, eps: float) -> Flag:
    """Whether it is rounding that keeps the run from `tol`."""
    error, usual = jnp.maximum(best.floor, best.noise), usual_tol(eps)
    is_hopeless = (error > _allowed(best, tol)) | (best.gap <= _LEAST_GAP * best.floor)
    at_once = (best.gap <= rounding_gap(best)) & is_hopeless & ~_vanishes(best)
    at_once |= best.residual <= _RESIDUAL_FLOOR * eps
    is_near = (best.gap <= usual * abs(best.value)) | (best.residual <= usual)
    in_the_end = (best.gap <= _ROUNDINGS * error) | (is_near & (tol < sharp_tol(eps)))
    limits = at_once | (is_idle & in_the_end)
    if best.shortfall is None:
        return limits
    return limits & best.is_feasible(jnp.where(is_idle, jnp.maximum(tol, usual), tol))


def _allowed(best: Evidence, tol: Scalar) -> Scalar:
    return tol * jnp.minimum(abs(best.value), abs(best.lower))


def _sharp_size(best: Evidence) -> Scalar:
    return jnp.where(best.size < _SWAMPED * abs(best.value), _FURTHER * best.size, best.size)


def _vanishes(best: Evidence) -> Flag:
    """Whether f and its gap are zero. A first feasible point may be less near than steps get."""
    value = best.value if best.shortfall is None else 2 * best.value
    return is_zero(jnp.maximum(abs(value), best.gap / 2), best)


def final_status(status: Array, best: Evidence, first: Scalar, last: Scalar) -> Array:
    """A run that ends on its budget, far above its best value and with no bound, has diverged."""
    scale = abs(first) + abs(best.value)
    blown_up = (status == RUNNING) & (last > best.value + _BLOWN_UP * scale) & (scale > 0)
    blown_up &= best.gap == jnp.inf
    return jnp.where(blown_up, jnp.int32(Status.DIVERGED), status)
