"""For nonconvex terms of linear rows: whether a stationary point is a minimum."""

import jax.numpy as jnp
from jax import Array

from .._base.control import finite, irregular, ratio
from .._base.types import Point, Rows, Scalar
from .._linalg.iterative import least_curved
from .._model import Model, PrimalDual, feasibility
from .._model.terms import Terms, around
from . import neighbours
from .evidence import Evidence

_ROUNDINGS = 1e4  # the least size of f that a move can be measured against
_LEAST_CHANGE = 1e-8  # of the size of f
_PENALTY = 10  # times its multiplier, that a point around a solution pays for breaking a constraint
_DEAREST = 1e3  # times the natural penalty: a multiplier beyond that comes from an infinite slope
_SMALL = 1 << 17  # numbers that a product reads


def unfelt(model: Model, best: Evidence) -> Array:
    point, size = model.point(best.x, best.y), _size(best)
    x, s, y, z = point
    change = neighbours.change_from(model.H, model.g, model.rows, x, s, (y, z))
    found = neighbours.unfelt(change, x, _effects(model, point, size), size, _LEAST_CHANGE * size)
    return found & (model.form.matrix._squared_row_norms(1 + 0 * x) == 0) if model.form else found


def lowest_around(model: Model, found: Evidence, allowance: Scalar) -> tuple[Point, Scalar]:
    """A point, and how much lower it is than the one `found`. Entries on kinks stay there."""
    point, size = model.point(found.x, found.y), _size(found)
    (x, s, y, _), M, H, g = point, model.M, model.H, model.g
    effects, rows = _effects(model, point, size), H.elementwise.curvature(s)
    left, right = map(g.slope, around(x))
    free = ~(right - left > model.eps**0.5 * effects)
    free |= ~jnp.isfinite(right - left)  # a bound can be left one way

    natural = ratio(size, abs(s - model.c) + abs(model.c))
    penalty = _PENALTY * abs(y).clip(natural, _DEAREST * natural)

    def bending(v: Point) -> Point:
        v *= free
        return free * (M._rmv(rows * M._mv(v)) + g.curvature(x) * v + model.curvature(v))

    def visit(target: Point) -> tuple[Point, Scalar]:
        inside = g.project(target)
        near = point._replace(x=inside, s=model.rows(inside))
        near = feasibility.nearer(model, near) if model.is_constrained else near
        rise = (H.value(near.s) - H.value(s)).sum() + (g.value(near.x) - g.value(x)).sum()
        if model.form:
            rise += (near.x - x) @ model.form.slope((near.x + x) / 2)
        rise += penalty @ jnp.maximum(H.violation(near.s) - H.violation(s), 0)
        return near.x, jnp.where(jnp.isfinite(rise), rise, jnp.inf)

    faint = neighbours.is_faint(x, effects, size) | (g.curvature(x) <= 0) & model.empty
    directions = neighbours.blind_directions(x, free & faint)
    # Majorants stop on a saddle only from a symmetric start: on large data that is not worth it.
    if not model.is_piecewise or M._cost <= _SMALL:
        lengths = ratio(size, effects)
        v = least_curved(bending, free * irregular(x) * effects, (lengths**2).__mul__)
        directions.append(neighbours.FIRST * ratio(v, abs(ratio(v, lengths)).max()))
    roundoff = neighbours.rounding(effects, size, model.data_eps)
    return neighbours.lowest_on_rays(visit, x, directions, roundoff, allowance)


def _size(found: Evidence) -> Scalar:
    return jnp.maximum(found.size, _ROUNDINGS * found.noise) + jnp.finfo(found.x.dtype).tiny ** 0.5


def _effects(model: Model, point: PrimalDual, size: Scalar) -> Point:
    """On f, of a unit move in each entry."""

    def squared(terms: Terms, t: Rows, y: Rows) -> Rows:
        left, right = (finite(terms.slope(each)) ** 2 for each in around(t))
        return jnp.maximum(left, right) + y**2 + size * abs(terms.elementwise.curvature(t))

    rows = squared(model.H, point.s, point.y)
    entries = squared(model.g, point.x, point.z)
    if model.form:
        entries += model.form.magnitude(point.x) ** 2 + size * abs(model.form.diagonal)
    return jnp.sqrt(model.M._squared_norms(rows) + entries)
