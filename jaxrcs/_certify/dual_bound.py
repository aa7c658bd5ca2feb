"""Bounds on `f(x) − f*` for a convex model, by weak duality."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._base.control import any_in_batch, keep, ratio, select, when
from .._base.types import Count, Flag, Point, Rows, Scalar
from .._base.weights import Weights
from .._model import Model, PrimalDual
from .._model.rounding import EXACT, SUM_ERROR, of_gradient, of_gradient_by_entries
from .._model.terms import Conic, Joint, Terms

_REPAIRS = 3  # a projection may push multipliers out of their range, and so need another
_SNAP = 64  # roundings within which a multiplier is taken to be its term's slope
_PIN = 4  # columns within so many times the worst excess of their bound are held there
_ACROSS = -0.2  # as a power of eps, how freely a pinned group's multiplier may turn


class Candidate(NamedTuple):
    """A point within the bounds. The quadratic term is bounded by its tangent at `x`, or at a
    point beside that."""

    point: PrimalDual
    tangent: Point | None = None


class _Bound(NamedTuple):
    gap: Scalar
    y: Rows
    tangent: Point
    z: Point
    excess: Point  # of z over the slopes of g
    error: Point  # of z


class _Attempt(NamedTuple):
    tries: Count
    last: _Bound
    gap: Scalar
    proof: Rows  # the multipliers that gave `gap`
    again: Flag


def duality_gap(model: Model, candidate: Candidate, wanted: Scalar | None) -> tuple[Scalar, Rows]:
    """`Σ [H(s) + H*(y) − y s] + Σ [g(x) + g*(z) − z x]` with `z = −Mᵀy − P x`, and the `y` it used.

    It is finite only if `z` is a slope of `g`. Shrinking `y` sees to that for an ℓ1 penalty. An
    unpenalised column needs `z = 0` up to the rounding of the product. That may take a projection,
    which is tried only where the gap could then be below `wanted`.

    Under constraints the multipliers may have no way to move, as on a degenerate linear programme.
    There the bound holds for columns that differ from M's by `eps ** EXACT` of their norm.
    The multipliers of one cone may lie many decades apart, so with cones that holds for each entry.
    """
    point = candidate.point
    y = onto_slopes(model.H, point.s, point.y, model.eps)
    tangent = point.x if candidate.tangent is None else candidate.tangent
    gap, y = (
        _bound(model, point, y, tangent)[:2]
        if wanted is None
        else _repaired(model, point, y, tangent, wanted)
    )
    if model.H.is_exact and model.g.is_exact:
        gap = jnp.fmin(gap, trivial_gap(model, point))
    return gap, y


def trivial_gap(model: Model, point: PrimalDual) -> Scalar:
    """That of `y = 0`, which is the one that an exact fit needs."""
    x, s = point.x, point.s
    z = jnp.zeros_like(x) if model.form is None else -model.form.q
    return _gap(model, point, jnp.zeros_like(s), z, jnp.zeros_like(x))


def _gap(model: Model, point: PrimalDual, y: Rows, z: Point, tangent: Point) -> Scalar:
    gap = model.H.gap(point.s, y).sum()
    if model.form or not model.g.is_absent:  # or else z is zero
        gap += model.g.gap(point.x, z).sum()
    if model.form is None:
        return gap
    return gap + abs((point.x - tangent) @ model.form.times(point.x - tangent)) / 2


def _bound(model: Model, point: PrimalDual, y: Rows, tangent: Point) -> _Bound:
    H, g, y = model.H, model.g, model.H.clip(y)
    z, error = -model.gradient(tangent, y), of_gradient(model, tangent, y)
    if model.H.has(Conic):
        error = of_gradient_by_entries(model, tangent, y)
    elif model.is_constrained:
        error *= model.eps ** (EXACT - 1) / SUM_ERROR
    nearest = g.clip(z)
    excess = z - nearest
    is_rounding = abs(excess) <= error
    shrink = jnp.minimum(H.shrinkage(y), g.shrinkage(z))
    if model.form is None and not g.is_smooth:
        can_shrink = ~is_rounding & (nearest * z > 0)
        shrink = jnp.minimum(shrink, jnp.where(can_shrink, ratio(nearest, z), 1).min())
    if model.form is None and (model.joints or not g.is_smooth):
        nearest = g.clip(shrink * z)
        feasible, shrunk = (abs(shrink * z - nearest) <= error).all(), shrink * y
    else:
        feasible, shrunk = is_rounding.all(), y
    gap = _gap(model, point, shrunk, nearest, tangent) + abs(point.x) @ jnp.where(
        is_rounding, abs(excess), 0
    )
    return _Bound(jnp.where(feasible, gap, jnp.inf), y, tangent, z, excess, error)


def _repaired(
    model: Model, point: PrimalDual, y: Rows, tangent: Point, wanted: Scalar
) -> tuple[Scalar, Rows]:
    H, g = model.H, model.g

    def attempt(old: _Attempt) -> _Attempt:
        given = old.last.y, old.last.tangent
        given = when(old.again & (old.tries > 0), lambda: _project(model, old.last), given)
        new = _bound(model, point, *given)
        z = g.clip(g.shrinkage(new.z) * new.z)
        hoped = _gap(model, point, H.shrinkage(new.y) * new.y, z, new.tangent)
        gap, proof = select(new.gap < old.gap, (new.gap, new.y), (old.gap, old.proof))
        again = (gap > wanted) & (hoped <= wanted) & (abs(new.excess) > new.error).any()
        found = keep(old.again, _Attempt(old.tries, new, gap, proof, again), old)
        return found._replace(tries=old.tries + 1)

    infinite = jnp.array(jnp.inf, y.dtype)
    first = _Attempt(
        jnp.int32(0), _Bound(infinite, y, *[tangent] * 4), infinite, y, jnp.array(True)
    )
    last = lax.while_loop(lambda a: any_in_batch(a.again) & (a.tries <= _REPAIRS), attempt, first)
    return last.gap, last.proof


def _project(model: Model, last: _Bound) -> tuple[Rows, Point]:
    """Remove the excess, moving each multiplier in proportion to the room that it has."""
    H, g, eps, y = model.H, model.g, model.eps, last.y
    reach = _PIN * (abs(last.excess) / last.error).max() * last.error
    pinned, room = g.room(last.z) <= g.pooled(reach), jnp.minimum(H.room(y), abs(y).max())
    scaling = room.max()
    if model.form:  # the rows then share the change with the tangent, as equals
        scaling = (abs(model.form.diagonal) / model.norms).max()
        room = scaling * ratio(room, room.max())
    W = H.leeway(y, room)
    unit = model.norms * jnp.maximum(W.diagonal.max(), scaling)
    D = Weights(unit * jnp.where(pinned, model.regularisation, eps**-2))
    if g.has(Joint):  # a group is pinned only along its multiplier
        z = jnp.where(pinned, last.z, 0)
        D = g.weights(jnp.where(g.is_joint(z), unit * eps**_ACROSS, 0), z).plus(D.diagonal)
    dx, dy = model.kkt(W, D).solve(last.excess)
    return select(jnp.isfinite(dy).all(), (y + dy, last.tangent + dx), (y, last.tangent))


def onto_slopes(H: Terms, s: Rows, y: Rows, eps: float) -> Rows:
    """One bit of difference, times the distance of a wild row, would be a large gap."""
    slope = H.slope(s)
    return jnp.where(abs(y - slope) <= _SNAP * eps * abs(y), slope, y)


def fall(model: Model, x: Point, s: Rows, point: PrimalDual) -> Scalar:
    """`f(x) − f(point.x)`. As a difference of gaps, it keeps digits that wild terms would take."""
    y = model.H.clip(point.y)
    pulled = model.gradient((x + point.x) / 2, y)
    z = model.g.clip(-pulled)
    rows = model.H.gap(s, y) - model.H.gap(point.s, y)
    entries = model.g.gap(x, z) - model.g.gap(point.x, z) + (pulled + z) * (x - point.x)
    return rows.sum() + entries.sum()
