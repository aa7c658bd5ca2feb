"""The user's own function has the last word on a result.

It is evaluated at `x`, and at points around `x` on several scales. Those values must not undercut
the bound, the model must give the same ones, and the slopes that the model's terms state must fit
their values. The constraints must agree too, and `Mᵀ` be the adjoint of `M`. Nothing here shares
arithmetic with the certificate.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.control import finite, irregular, when
from .._base.types import Flag, Point, Rows, Scalar
from .._model import Model, rounding
from .._model.terms import Terms, inward_step
from .._read import constraints
from .._read.objective import Objective
from .._read.split import Splitting
from ..operators._stored import Stored
from .evidence import Evidence

_SCALES = np.array([0.75, 0.5, 0.25, 0])  # the steps are eps to these powers, times the size of x
_ROUNDINGS = 32  # two ways to compute one number may differ by so many rounding errors


class Doubt(enum.IntEnum):
    """Why the claims about a result were withdrawn."""

    NONE = 0
    MISREAD = 1
    UNDERCUT = 2
    PLATEAU = 3


DOUBTS = {
    Doubt.MISREAD: (
        "near x, your function or its slopes differ from the terms that jaxrcs read in it. A "
        "custom derivative that is not the true slope, a jump, or a term that is not convex under "
        "weak_convexity=0 can do that. Mend that, or use method=RCS()"
    ),
    Doubt.UNDERCUT: (
        "your function is lower near x than the bound allows, so it is not convex or its "
        "subgradient is wrong. Check weak_convexity= and subgradient="
    ),
    Doubt.PLATEAU: (
        "f does not feel {unknowns} here, so nothing shows that it is in the right place. Start "
        "it where it has an effect, bound it, or drop it. A comparison has no slope anywhere: put "
        "a sigmoid in its place"
    ),
}


class Verdict(NamedTuple):
    value: Scalar  # the user's function at x
    doubt: Array


def audit(objective: Objective, model: Model | None, best: Evidence) -> Verdict:
    """`model` is what the claims of `best` rest on, if they rest on one."""
    value = objective(best.x).astype(best.x.dtype)
    claimed = (best.gap < jnp.inf) | (best.residual < jnp.inf)
    doubt = when(claimed, lambda: _doubt(objective, model, best, value), jnp.int32(Doubt.NONE))
    return Verdict(value, doubt)


def same_value(evidence: Evidence, value: Scalar, eps: float) -> Flag:
    """Whether another computation of `evidence.value` agrees with it."""
    error = _ROUNDINGS * (evidence.noise + evidence.floor) + eps**0.5 * evidence.size
    return abs(value - evidence.value) <= error


def _doubt(objective: Objective, model: Model | None, best: Evidence, value: Scalar) -> Array:
    x, eps = best.x, objective.structure.data_eps
    direction = _direction(model, x)
    steps = jnp.asarray(eps**_SCALES, x.dtype)
    if model is not None:
        s, image = model.rows(x), model.M._mv(direction)
        roundoff_at_x = rounding.of_rows(model, x, s, thorough=False).most

    def look(step: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """The user's value, its rounding error, and how much of it the model does not explain."""
        if model is None:
            seen = objective(x + step * direction).astype(x.dtype)
            return seen, eps**0.5 * abs(seen), jnp.zeros_like(seen)
        near, rows = model.g.project(x + step * direction), s + step * image
        if model.tight is not None:
            near, is_inside = model.tightened(near)
            rows = model.rows(near)
        seen, roundoff = objective(near).astype(x.dtype), roundoff_at_x + eps * abs(step * image)
        both = (model.H, s, rows, roundoff), (model.g, x, near, eps * near)
        sides = [side for side in both if not side[0].is_absent]
        error = sum(abs(finite(terms.slope(t)) * dt).sum() for terms, _, t, dt in sides)
        error = _ROUNDINGS * (error + eps * abs(seen) + best.noise + best.floor)
        # Between two points, only a convex term's slope is sure to stay between those at the ends.
        tested = model.convex | (step == steps[0])
        strays = [_stray(terms.elementwise, start, end, eps) for terms, start, end, _ in sides]
        unexplained = jnp.fmax(abs(seen - model.value(near, rows)) - error, tested * sum(strays))
        unexplained = finite(unexplained) - eps**0.5 * abs(seen - value)
        if model.tight is not None:  # outside its domain, an atom need not be the user's function
            is_inside &= constraints.violation(objective, near) == 0
            unexplained = jnp.where(is_inside, unexplained, 0)
            error = jnp.where(is_inside, error, jnp.inf)
        elif model.is_constrained:  # an infeasible point may well be lower
            error = jnp.where((model.H.violation(rows) > 0).any(), jnp.inf, error)
        return seen, error, unexplained

    seen, errors, unexplained = jax.lax.map(look, steps)
    slack = eps**0.5 * best.size
    if model is not None and not (model.H.is_exact and model.g.is_exact):
        slack += _ROUNDINGS * eps * abs(finite(seen[-1]))  # sqrt(1 + t²) − 1 cancels unseen
    misread = ~same_value(best, value, eps) | (unexplained > slack).any()
    misread |= _misreads_constraints(objective, model, x)
    if model is not None and not isinstance(model.M, Stored):
        misread |= ~_is_adjoint(model, direction, image)
    undercut = (seen < value - best.reported_gap - errors - slack).any()
    return jnp.select([misread, undercut], [Doubt.MISREAD, Doubt.UNDERCUT]).astype(jnp.int32)


def _misreads_constraints(objective: Objective, model: Model | None, x: Point) -> Flag:
    """Whether a constraint that the method saw has another value than the user's."""
    structure, data, wrong = objective.structure, objective.data, jnp.array(False)
    rows = {}
    if model is not None:
        assert isinstance(structure.splitting, Splitting)
        rows = constraints.in_users_units(structure.splitting, model.H, model.rows(x))
    for each in structure.comparisons:
        if each in rows or each.written != each.sides:
            slack, share = each.slack(data, x), structure.data_eps**0.5
            roundoff = abs(each.slack(data, x * (1 + share * irregular(x))) - slack)
            allowed = finite(roundoff).max() + share * abs(slack) + jnp.finfo(x.dtype).tiny ** 0.25
            read = rows[each] if each in rows else each.read_slack(data, x)
            wrong |= (abs(read - slack) > allowed).any()
    return wrong if structure.lifting is None else wrong | _mislifts_constraints(objective, x)


def _mislifts_constraints(objective: Objective, x: Point) -> Flag:
    """Whether at a tight point a constraint is broken by more than any of its parts."""
    x, share = objective.flatten(objective.unflatten(x)), objective.structure.data_eps**0.5
    wrong = jnp.array(False)
    for users, parts in constraints.parts_of(objective.structure).items():
        slack = objective.slack(users, x)
        roundoff = abs(objective.slack(users, x * (1 + share * irregular(x))) - slack)
        allowed = (
            finite(roundoff).max() + share * abs(slack.max()) + jnp.finfo(x.dtype).tiny ** 0.25
        )
        read = jnp.array([-jnp.inf, *(each.slack(objective.data, x).max() for each in parts)]).max()
        wrong |= slack.max() > jnp.maximum(read, 0) + allowed
    return wrong


def _is_adjoint(model: Model, v: Point, image: Rows) -> Flag:
    """Whether `⟨M v, y⟩ = ⟨v, Mᵀy⟩`, as it need not be for a user's operator."""
    y = irregular(image)
    left, right = image * y, v * model.M._rmv(y)
    size = abs(left).sum() + abs(right).sum()
    return ~(abs(left.sum() - right.sum()) > model.data_eps**0.5 * size)


def _direction(model: Model | None, x: Point) -> Point:
    """An irregular step as large as `x`, or as the rows' offsets, that stays within the bounds."""
    weights = jnp.ones_like(x) if model is None else jnp.sqrt(model.norms)
    usual = abs(weights * x).mean()
    if model is not None:
        usual = jnp.where(usual > 0, usual, jnp.linalg.norm(model.c) / x.size)
    step = irregular(x) * (abs(x) + jnp.where(usual > 0, usual, 1) / weights)
    return step if model is None else inward_step(model.g, x, step)


def _stray(terms: Terms, start: Array, end: Array, eps: float) -> Scalar:
    """By how much the change in each term misses what its slopes at the two ends allow.

    Joint terms have no formula of the user's, and are left out."""
    if terms.is_absent:
        return jnp.zeros((), start.dtype)
    step, before, after = end - start, terms.value(start), terms.value(end)
    size = abs(start) + abs(end)
    # A knot is known to a few floats, so the slopes are taken that far outside the step.
    margin = _ROUNDINGS * eps * size + jnp.finfo(step.dtype).tiny ** 0.5
    first = terms.slope(jnp.minimum(start, end) - margin)
    last = terms.slope(jnp.maximum(start, end) + margin)
    middle, width = (first + last) / 2 * step, abs((last - first) * step) / 2
    bending = jnp.where(terms.is_convex(None), 0, sum(terms.curvatures(start))) * step**2
    error = _ROUNDINGS * eps * (abs(before) + abs(after)) + (abs(first) + abs(last)) * margin
    return finite(jnp.maximum(abs(after - before - middle) - width - bending - error, 0)).sum()
