"""Sizes at a point that neither a constant in f nor a few wild terms can spoil.

A term is *wild* if it lies much further from its minimum than `x` moves it, and than the other
terms lie from theirs. Making it wilder changes nothing about the minimiser, only the value.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.control import finite, ratio, when
from .._base.sampling import median, sample, usual
from .._base.types import Point, Rows, Scalar
from .model import Model
from .rounding import ZERO, Effects
from .terms import Joint

_WILD = 100  # times the usual distance; heavy-tailed noise seldom gets there
_FINEST = 0.75  # as a power of eps, the share of the wild terms that then stands for the size
_POOR_FIT = 0.01  # of the rows' terms at the origin: rounding is no excuse for more
_HEAVY = 100  # times the usual slope: such a term is a constraint in all but name


class Scales(NamedTuple):
    size: Scalar  # the part of f that is not constant, wild or the effect of rounding
    reach: (
        Array  # the usual distance between values of `s`, and between entries of `x` if it matters
    )


def measure(model: Model, x: Point, s: Rows, effects: Effects) -> Scales:
    count = 1 if model.g.is_absent and not model.is_constrained else 2
    moves, sides = (s - model.c, x)[:count], ((model.H, s), (model.g, x))[:count]
    heights = [terms.height(t) for terms, t in sides]
    slopes = [abs(terms.slope(t)) for terms, t in sides]
    distances = [terms.distance(t) for terms, t in sides]
    move, distance, roundoff = (
        jnp.stack(list(map(sample, both))) for both in (moves, distances, effects[:count])
    )
    idle = (move == 0) & (distance == 0)  # padding, masked rows and zeros of x
    centre, roundoff = median(jnp.stack([move, roundoff]), jnp.stack([idle, idle]))
    reach = median(_spread(move, centre[:, None]) + distance, idle)
    size, trimmed = jnp.zeros((), x.dtype), []
    for i, (terms, _) in enumerate(sides):
        far = reach[i]
        for _, placement in terms.find(Joint):  # the many rows of a penalty must not outvote them
            far = placement.put(far, jnp.maximum(reach[i], usual(placement.gather(distances[i]))))
        wild = heights[i] > _WILD * slopes[i] * (_spread(moves[i], centre[i]) + far)
        trimmed.append(jnp.where(wild, 0, heights[i]))
        size += jnp.where(wild, 0, jnp.maximum(heights[i] - ZERO * effects[i], 0)).sum()
    size = jnp.where(size > ZERO * s.size * roundoff[0], size, 0)  # some rows err more than others
    # If most rows pass through zero, so may the solution. Then only the wild terms have a scale.
    through_zero = 2 * ((sample(model.c) == 0) & ~idle[0]).sum() >= (~idle[0]).sum()
    least = jnp.where(
        through_zero, model.eps**_FINEST * (heights[0].sum() - ZERO * effects.rows.sum()), 0
    )
    size = jnp.maximum(size, least)
    if model.row_error is None:  # a linearisation says nothing about the origin
        size = when(size == 0, lambda: _unfitted(model, trimmed[0].sum()), size)
    return Scales(size, reach)


def _unfitted(model: Model, height: Scalar) -> Scalar:
    """The `height` of the rows that are not wild, or zero if it is small beside that at the origin.

    Far out along dependent columns, rounding is as large as the data. That is no exact fit.
    """
    at_origin = model.H.height(model.c).sum()
    return jnp.where((at_origin > 0) & (height > _POOR_FIT * at_origin), height, 0)


def starting_size(model: Model, size: Scalar, value: Scalar) -> Scalar:
    """At a start where most terms are at their least, all others look wild. Then they count."""
    return jnp.where(size > 0, size, abs(value - model.constant))


def natural_sigma(model: Model, x: Point, s: Rows, size: Scalar) -> Scalar:
    """Squared slopes over `size`: for the absolute loss, the slope over the mean residual.

    Heavy terms count as if they were not, since their multipliers stay far below their slopes.
    """
    y, z = finite(model.H.slope(s)), finite(model.g.slope(x))
    most = _HEAVY * usual(y)
    heavy = (abs(y) > most) & (most > 0)
    light = size - jnp.where(heavy, model.H.height(s), 0).sum()
    slopes = jnp.where((y != 0).any(), jnp.where(heavy, 0, y**2).sum(), model.norm(0.0, z) ** 2)
    sigma = ratio(slopes, jnp.where(light > model.eps * size, light, size))
    least = float(jnp.finfo(s.dtype).tiny) ** 0.75  # a slope of zero is taken just beside zero
    return jnp.where(jnp.isfinite(sigma) & (sigma > least), sigma, 1 / s.size)


def _spread(move: Array, centre: Array) -> Array:
    """How far `x` has moved a term, not counting an offset that it gives to most of them."""
    return jnp.minimum(abs(move), abs(move - centre))
