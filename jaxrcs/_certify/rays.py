"""Proofs that there is no solution: no point is feasible, or f falls for ever."""

import jax.numpy as jnp

from .._base.control import finite
from .._base.types import Flag, Point, Rows
from .._model import Model, rounding
from .._model.rounding import SUM_ERROR, ZERO
from .._terms import Constraints

# As a power of eps: the proofs hold for a matrix that differs from M by no more than that share.
_EXACT = 0.75


def is_infeasible(model: Model, x: Point, y: Rows) -> Flag:
    """Farkas's lemma: the constraints, weighted by `y`, add up to one that no x can meet.

    Where there is no feasible point, the multipliers grow without limit towards such weights.
    """
    ((constraints, placement),) = model.H.find(Constraints)
    y = placement.scatter(constraints.clip(placement.gather(y)))
    y, s = y / abs(y).max(), model.rows(x)
    slope, size = model.M._rmv(y), jnp.sqrt(model.constraint_norms * (y**2).sum())
    end = model.g.project(jnp.where(slope > 0, -jnp.inf, jnp.inf).astype(x.dtype))
    level = jnp.isfinite(end) | (abs(slope) <= model.eps**_EXACT * size)
    way = finite(end - x)
    least = y @ s + slope @ way - abs(slope * x) @ (~jnp.isfinite(end)).astype(x.dtype)
    error = ZERO * abs(y) @ rounding.of_rows(model, x, s).most
    return level.all() & (least > error + SUM_ERROR * model.eps * size @ abs(way))


def is_unbounded(model: Model, direction: Point) -> Flag:
    """Whether a convex f falls without end along `direction`, from any feasible point."""
    share = model.eps**_EXACT
    moves = jnp.sqrt(model.norms) * abs(direction)
    direction = jnp.where(moves > share * moves.max(), direction, 0)
    image = model.M._mv(direction)
    blur = share / model.eps * rounding.of_rows(model, direction, image + model.c).product
    rows = model.H.recession(image)
    rows = jnp.where((rows == jnp.inf) & (abs(image) <= blur), 0, rows)
    entries = model.g.recession(direction)
    slopes = abs(finite(model.H.slope(image))) @ blur
    return model.convex & (rows.sum() + entries.sum() < -slopes - share * abs(entries).sum())
