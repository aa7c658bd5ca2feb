"""Bounds on `f(x) − f*` for a convex model, by weak duality."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import any_in_batch, keep, ratio, when
from .._base.types import Count, Flag, Point, Rows, Scalar
from .._base.weights import Weights
from .._model import Model, PrimalDual
from .._model.rounding import SUM_ERROR, of_pull
from .._model.terms import Joint, Terms

_REPAIRS = 3  # a projection may push multipliers out of their range, and so need another
_SNAP = 64  # roundings within which a multiplier is taken to be its term's slope
_PIN = 4  # columns within so many times the worst excess of their bound are held there
_ACROSS = -0.2  # as a power of eps, how freely a pinned group's multiplier may turn


def least_value(model: Model, lowest: Point, s: Rows, sigma: Scalar) -> Scalar:
    """The bound on `f*` that `y = 0` gives: every term at its minimum, those of g at `lowest`."""
    error, none = SUM_ERROR * model.eps, jnp.array(-jnp.inf, s.dtype)

    def bound() -> Scalar:
        lower = model.constant - error * abs(model.constant)
        rows = model.H.prox(s, jnp.zeros_like(s), model.eps * sigma).u
        for terms, u in ((model.H, rows), (model.g, lowest)):
            values = terms.value(u)
            lower += (values - error * abs(values) - terms.gap(u, jnp.zeros_like(u))).sum()
        return jnp.fmax(lower, none)

    return when(model.convex, bound, none)


class _Attempt(NamedTuple):
    tries: Count
    y: Rows
    excess: Point
    pinned: Array
    gap: Scalar
    proof: Rows  # the multipliers that gave `gap`
    again: Flag


def duality_gap(model: Model, point: PrimalDual, wanted: Scalar | None) -> tuple[Scalar, Rows]:
    """`Σ [H(s) + H*(y) − y s] + Σ [g(x) + g*(z) − z x]` with `z = −Mᵀy`, and the `y` it used.

    It is finite only if `z` is a slope of `g`. Shrinking `y` sees to that for an ℓ1 penalty. An
    unpenalised column needs `z = 0` up to the rounding of the product, which takes a projection;
    that is tried only when the gap could then be below `wanted`.
    """
    x, s, eps = point.x, point.s, model.eps
    H, g = model.H, model.g

    def gap_of(y: Rows, z: Point) -> Scalar:
        return H.gap(s, y).sum() + g.gap(x, g.clip(z)).sum()

    def project(last: _Attempt) -> Rows:
        """Remove the excess, moving each multiplier in proportion to the room that it has."""
        W = H.leeway(last.y, jnp.minimum(H.room(last.y), abs(last.y).max()))
        unit, least = model.norms * W.diagonal.max(), model.regularisation
        D = Weights(unit * jnp.where(last.pinned, least, eps**-2))
        if g.has(Joint):  # a group is pinned only along its multiplier
            z = jnp.where(last.pinned, -model.M._rmv(last.y), 0)
            D = g.weights(jnp.where(g.is_joint(z), unit * eps**_ACROSS, 0), z).plus(D.diagonal)
        moved = last.y + model.solver.factor(model.M, W, D)(last.excess)[1]
        return jnp.where(jnp.isfinite(moved).all(), moved, last.y)

    def attempt(last: _Attempt) -> _Attempt:
        y = last.y
        if wanted is not None:
            y = when(last.again & (last.tries > 0), lambda: project(last), y)
        y = H.clip(y)
        z = -model.M._rmv(y)
        error = of_pull(model, y)
        bound = g.clip(z)
        excess = z - bound
        shrink = jnp.where((abs(excess) > error) & (bound * z > 0), ratio(bound, z), 1).min()
        shrink = jnp.minimum(shrink, jnp.minimum(H.shrinkage(y), g.shrinkage(z)))
        feasible = (abs(shrink * z - g.clip(shrink * z)) <= error).all()
        gap = jnp.where(feasible, gap_of(shrink * y, shrink * z), jnp.inf)
        gap += abs(x * jnp.where(abs(excess) > error, 0, excess)).sum()
        proof, gap = jnp.where(gap < last.gap, y, last.proof), jnp.fmin(last.gap, gap)
        if wanted is None:
            return last._replace(gap=gap, proof=proof)
        reach = _PIN * (abs(excess) / error).max() * error
        pinned = g.room(z) <= g.pooled(reach)
        hoped = gap_of(H.shrinkage(y) * y, g.shrinkage(z) * z)
        again = (gap > wanted) & (hoped <= wanted) & (abs(excess) > error).any()
        new = _Attempt(last.tries + 1, y, excess, pinned, gap, proof, again)
        return keep(last.again, new, last)._replace(tries=new.tries)

    y = onto_slopes(H, s, point.y, eps)
    infinite = jnp.array(jnp.inf, x.dtype)
    found = _Attempt(jnp.int32(0), y, x, jnp.zeros(x.shape, bool), infinite, y, jnp.array(True))
    if wanted is None:
        found = attempt(found)
    else:
        found = lax.while_loop(
            lambda a: any_in_batch(a.again) & (a.tries <= _REPAIRS), attempt, found
        )
    return found.gap, found.proof


def onto_slopes(H: Terms, s: Rows, y: Rows, eps: float) -> Rows:
    """One bit of difference, times the distance of a wild row, would be a large gap."""
    slope = H.slope(s)
    return jnp.where(abs(y - slope) <= _SNAP * eps * abs(y), slope, y)


def fall(model: Model, x: Point, s: Rows, point: PrimalDual) -> Scalar:
    """`f(x) − f(point.x)`. As a difference of gaps, it keeps digits that wild terms would take."""
    y = model.H.clip(point.y)
    pulled = model.M._rmv(y)
    z = model.g.clip(-pulled)
    rows = model.H.gap(s, y) - model.H.gap(point.s, y)
    entries = model.g.gap(x, z) - model.g.gap(point.x, z) + (pulled + z) * (x - point.x)
    return rows.sum() + entries.sum()
