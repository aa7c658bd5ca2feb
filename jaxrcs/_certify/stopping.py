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
    size, value = evidence.size, abs(evidence.value)
    return jnp.where(size < _SWAMPED * value, _FURTHER * size, jnp.minimum(size, value))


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
    blurred = evidence.floor + evidence.noise > allowed
    near = (evidence.gap <= wanted_gap(evidence, tol)) | is_zero(evidence.gap / 2, evidence)
    return blurred | near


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
    allowed = tol * jnp.minimum(abs(best.value), abs(best.lower))
    limited = best.gap <= rounding_gap(best)
    # The gap must be small beside the part of f that x decides, as far as rounding can show.
    settled = idle >= _BRIEF_PATIENCE
    further = (best.size < _SWAMPED * abs(best.value)) & (idle < _BRIEF_PATIENCE)
    small = best.gap <= tol * jnp.where(further, yardstick(best), best.size)
    sharp = (best.gap <= COARSEST * best.size) | (best.size == 0)
    least = best.gap <= _LEAST_GAP * best.floor
    rounded = _is_rounding(best.gap, best) & (least | settled | (best.size == 0))
    passed = (best.reported_gap <= allowed) & (small | (rounded & sharp))
    vanishes = is_zero(best.value, best) & is_zero(best.gap / 2, best)
    if best.shortfall is not None:  # a first feasible point need not be as near zero as steps get
        vanishes &= is_zero(2 * best.value, best)
    passed |= vanishes & (small | (best.size == 0))
    passed = (passed & (best.gap < jnp.inf)) | (best.residual <= tol)

    spent = idle >= _PATIENCE
    hopeless = (jnp.maximum(best.floor, best.noise) > allowed) | least
    unresolved = (best.gap <= _ROUNDINGS * jnp.maximum(best.floor, best.noise)) & spent
    near = (best.gap <= usual_tol(eps) * abs(best.value)) | (best.residual <= usual_tol(eps))
    unresolved |= (limited & hopeless & ~vanishes) | (spent & near & (tol < sharp_tol(eps)))
    unresolved |= best.residual <= _RESIDUAL_FLOOR * eps

    feasible = best.is_feasible(tol)
    passed &= feasible
    unresolved &= best.is_feasible(jnp.maximum(tol, usual_tol(eps))) & (feasible | spent)
    halt = jnp.where((best.value < -(eps**-4)) & feasible, Status.DIVERGED, halt)
    status = jnp.select(
        [is_refusal(halt), passed, unresolved, spent & (halt == RUNNING)],
        [halt, Status.CONVERGED, Status.PRECISION_LIMIT, Status.STALLED],
        halt,
    )
    whole_budget = jnp.where(halt == Status.STALLED, RUNNING, halt)
    return jnp.where(tol > 0, status, whole_budget).astype(jnp.int32)


def final_status(status: Array, best: Evidence, first: Scalar, last: Scalar) -> Array:
    """A run that ends on its budget, far above its best value and with no bound, has diverged."""
    scale = abs(first) + abs(best.value)
    blown_up = (status == RUNNING) & (last > best.value + _BLOWN_UP * scale) & (scale > 0)
    blown_up &= best.gap == jnp.inf
    return jnp.where(blown_up, jnp.int32(Status.DIVERGED), status)
