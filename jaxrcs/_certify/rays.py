"""Proofs that there is no solution: no point is feasible, or f falls for ever."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._base.control import any_in_batch, finite, keep, ratio, when
from .._base.types import Count, Flag, Point, Rows
from .._base.weights import Weights
from .._model import Model, rounding
from .._model.rounding import EXACT, SUM_ERROR, ZERO
from .._model.terms import Conic

_APART = 0.6  # as a power of eps: constraints that are nearer to agreeing may differ by rounding
_PROMISING = 0.01  # the share from which weights are worth a projection
_REPAIRS = 3  # a projection may make weights negative, and so need another
_THOROUGH_REPAIRS = 40  # weights that must vanish in a cone may only halve each time
_INSIDE = 0.01  # of the old weights, that stays: on its boundary, a cone lets none move back in


class _Attempt(NamedTuple):
    tries: Count
    y: Rows
    excess: Point  # the slopes along which x could go for ever
    proved: Flag
    again: Flag


def farkas(
    model: Model,
    x: Point,
    y: Rows,
    ends: tuple[Point, Point] | None = None,
    is_thorough: bool = False,
) -> tuple[Flag, Rows]:
    """Whether the constraints, with some weights, add up to one that no x can meet; and those.

    Where there is no feasible point, the multipliers `y` grow without limit towards such weights.
    Once they are near, projections remove what the slopes of f leave in them. `ends` stand for
    the bounds of g.
    """
    s, eps, norms = model.rows(x), model.eps, model.constraint_norms
    assert norms is not None
    has_cones = model.H.has(Conic)
    errors = (eps**_APART + ZERO * model.coarseness) / eps * rounding.of_rows(model, x, s).most

    def project(last: _Attempt) -> Rows:
        give = jnp.where(last.excess != 0, model.solver.floor(eps), eps**-2)
        W = Weights(abs(last.y)).with_mixings(model.H.metrics(last.y))
        solve = model.solver.factor(model.M, W, Weights(model.norms * give))
        y = last.y + finite(solve(-last.excess)[1])
        return model.of_constraints(y) + _INSIDE * last.y if has_cones else y

    def attempt(last: _Attempt) -> _Attempt:
        y = model.of_constraints(when(last.again & (last.tries > 0), lambda: project(last), last.y))
        y = ratio(y, abs(y).max())
        slope, size = model.M._rmv(y), jnp.sqrt(norms * (y**2).sum())
        low, high = ends or (-jnp.inf, jnp.inf)
        end = jnp.where(slope > 0, low, high).astype(x.dtype)
        end = end if ends else model.g.project(end)
        excess, way = jnp.where(jnp.isfinite(end), 0, slope), finite(end - x)
        margin = y @ s + slope @ way - abs(y) @ errors - SUM_ERROR * eps * size @ abs(way)
        tilt = ratio(abs(excess), size).max()
        proved = (tilt <= eps**EXACT) & (margin > abs(excess) @ abs(x))
        again = ~proved & (is_thorough or (margin > 0) & (has_cones or tilt <= _PROMISING))
        new = _Attempt(last.tries + 1, y, excess, proved, again)
        return keep(last.again, new, last)._replace(tries=new.tries)

    first = _Attempt(jnp.int32(0), y, x, jnp.array(False), jnp.array(True))
    repairs = _THOROUGH_REPAIRS if is_thorough or has_cones else _REPAIRS
    last = lax.while_loop(lambda a: any_in_batch(a.again) & (a.tries <= repairs), attempt, first)
    return last.proved, last.y


def is_unbounded(model: Model, direction: Point) -> Flag:
    """Whether a convex f falls without end along `direction`, from any feasible point."""
    share = model.eps**EXACT
    moves = jnp.sqrt(model.norms) * abs(direction)
    direction = jnp.where(moves > share * moves.max(), direction, 0)
    image = model.M._mv(direction)
    roundoff = share / model.eps * rounding.of_rows(model, direction, image + model.c).product
    rows = model.H.recession(image)
    rows = jnp.where((rows == jnp.inf) & (abs(image) <= roundoff), 0, rows)
    entries = model.g.recession(direction)
    slopes = abs(finite(model.H.slope(image))) @ roundoff
    if model.form:  # it must be straight along the direction
        bending = abs(model.form.times(direction))
        is_flat = (bending <= share * (model.form.magnitude(direction) - abs(model.form.q))).all()
        entries += jnp.where(is_flat, model.form.q * direction, jnp.inf)
    return model.convex & (rows.sum() + entries.sum() < -slopes - share * abs(entries).sum())
