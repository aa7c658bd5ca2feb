"""Bounds on `f(x) − f*` for a convex model, by weak duality."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import any_in_batch, keep, ratio, when
from .._base.types import Count, Flag, Point, Rows, Scalar
from .._model import Model, PrimalDual
from .._model.rounding import SUM_ERROR

_REPAIRS = 3  # a projection may push multipliers out of their range, and so need another
_SNAP = 64  # roundings within which a multiplier is taken to be its term's slope
_PIN = 4  # columns within so many times the worst excess of their bound are held there


def least_value(model: Model, lowest: Point, s: Rows, sigma: Scalar) -> Scalar:
    """The bound on `f*` that `y = 0` gives: every term at its minimum, those of g at `lowest`."""
    error = SUM_ERROR * model.eps
    lower = model.constant - error * abs(model.constant)
    rows = model.H.prox(s, jnp.zeros_like(s), model.eps * sigma).u
    for terms, u in ((model.H, rows), (model.g, lowest)):
        values = terms.value(u)
        lower += (values - error * abs(values) - terms.gap(u, jnp.zeros_like(u))).sum()
    return jnp.where(model.convex & ~jnp.isnan(lower), lower, -jnp.inf)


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
    (y_low, y_high), (z_low, z_high) = model.H.slopes(s), model.g.slopes(x)

    def gap_of(y: Rows, z: Point) -> Scalar:
        return model.H.gap(s, y).sum() + model.g.gap(x, z.clip(z_low, z_high)).sum()

    def project(last: _Attempt) -> Rows:
        """Remove the excess, moving each multiplier in proportion to the room that it has."""
        room = jnp.minimum(jnp.minimum(last.y - y_low, y_high - last.y), abs(last.y).max())
        give = jnp.where(last.pinned, model.solver.floor(eps), eps**-2)
        solve = model.solver.factor(model.M, room, model.norms * room.max() * give)
        moved = last.y + solve(last.excess)[1]
        return jnp.where(jnp.isfinite(moved).all(), moved, last.y)

    def attempt(last: _Attempt) -> _Attempt:
        y = last.y
        if wanted is not None:
            y = when(last.again & (last.tries > 0), lambda: project(last), y)
        y = y.clip(y_low, y_high)
        z = -model.M._rmv(y)
        error = SUM_ERROR * eps * jnp.sqrt(model.norms * (y**2).sum())
        bound = z.clip(z_low, z_high)
        excess = z - bound
        shrink = jnp.where((abs(excess) > error) & (bound * z > 0), ratio(bound, z), 1).min()
        feasible = (abs(shrink * z - (shrink * z).clip(z_low, z_high)) <= error).all()
        gap = jnp.where(feasible, gap_of(shrink * y, shrink * z), jnp.inf)
        gap += abs(x * jnp.where(abs(excess) > error, 0, excess)).sum()
        proof, gap = jnp.where(gap < last.gap, y, last.proof), jnp.fmin(last.gap, gap)
        if wanted is None:
            return last._replace(gap=gap, proof=proof)
        reach = _PIN * (abs(excess) / error).max() * error
        pinned = (z <= z_low + reach) | (z >= z_high - reach)
        again = (gap > wanted) & (gap_of(y, z) <= wanted) & (abs(excess) > error).any()
        new = _Attempt(last.tries + 1, y, excess, pinned, gap, proof, again)
        return keep(last.again, new, last)._replace(tries=new.tries)

    # One bit of difference, times the distance of a wild row, would be a large gap.
    slope = model.H.slope(s)
    y = jnp.where(abs(point.y - slope) <= _SNAP * eps * abs(point.y), slope, point.y)
    infinite = jnp.array(jnp.inf, x.dtype)
    found = _Attempt(jnp.int32(0), y, x, jnp.zeros(x.shape, bool), infinite, y, jnp.array(True))
    if wanted is None:
        found = attempt(found)
    else:
        found = lax.while_loop(
            lambda a: any_in_batch(a.again) & (a.tries <= _REPAIRS), attempt, found
        )
    return found.gap, found.proof


def fall(model: Model, x: Point, s: Rows, point: PrimalDual) -> Scalar:
    """`f(x) − f(point.x)`. As a difference of gaps, it keeps digits that wild terms would take."""
    y = point.y.clip(*model.H.slopes(s))
    pulled = model.M._rmv(y)
    z = (-pulled).clip(*model.g.slopes(x))
    rows = model.H.gap(s, y) - model.H.gap(point.s, y)
    entries = model.g.gap(x, z) - model.g.gap(point.x, z) + (pulled + z) * (x - point.x)
    return rows.sum() + entries.sum()
