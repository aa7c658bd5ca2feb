"""Convex piecewise quadratic terms that stand for any others near a point."""

import dataclasses

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from ..._base.control import finite, ratio
from ..._base.types import Flag
from .base import Function, Terms, around
from .numerical import Numerical
from .piecewise import Piecewise


def convex_near(terms: Terms, t: Array, exact: Flag, kinked: bool) -> Terms:
    """They have the slopes of `terms` at `t`. If `kinked`, a numerical term may have one at 0."""
    own = terms.elementwise
    if isinstance(own, Numerical):
        own = _quadratic(own, t, exact, kinked)
    assert isinstance(own, Piecewise)
    if own.ramps is None and (len(own.knots) or own.quadratic is not None):
        own = own.majorant(t, jnp.array(False))
    return terms.with_elementwise(own)


def slope_sizes(terms: Terms, like: Array, size: Array) -> Array:
    """The square of a usual slope of each of the convex `terms`, where they add up to `size`."""
    own = terms.elementwise
    assert isinstance(own, Piecewise)
    squares = (finite(own.linear) ** 2).max(0) + own.curvatures(like)[1] * size / like.size
    low, high = terms.slopes(like)
    return jnp.where(terms.is_joint(like), finite(jnp.maximum(low**2, high**2)), squares)


def _quadratic(terms: Numerical, t: Array, exact: Flag, kinked: bool) -> Piecewise:
    """A loss that is least at 0 gets the curvature that leads there, unless it must be `exact`.

    That is reweighted least squares. Its steps are safe where the loss flattens out.
    """
    closed, zero = terms.closed, jnp.zeros_like(t)

    def slope(t: Array) -> Array:
        return terms.slope(t) - finite(closed.slope(t))

    here, (left, right) = finite(slope(t)), (slope(each) for each in around(zero))
    is_loss = (left <= 0) & (right >= 0)
    side = jnp.where(t >= 0, right, left)
    share = jnp.where(is_loss & kinked, finite(ratio(here, side)).clip(0, 1), 0)
    left, right, side = (finite(share * each) for each in (left, right, side))
    secant = jnp.where(is_loss & ~exact, finite(ratio(here - side, t)), 0)
    c = jnp.maximum(jnp.maximum(terms.curvature(t) - closed.curvature(t), secant), 0)
    left, right = (each + here - side - c * t for each in (left, right))
    functions: list[Function] = [*closed.functions, Partial(_value, left, right, c)]
    bends = jnp.zeros_like(closed.linear[:, :1]) if closed.quadratic is None else closed.quadratic
    knots, linear, added = closed.knots, closed.linear, right[None]
    if kinked:
        before = jnp.arange(len(knots) + 2)[:, None] <= (knots < 0).sum(0, keepdims=True)
        linear, bends = (
            jnp.where(before, jnp.concatenate([a, a[-1:]]), jnp.concatenate([a[:1], a]))
            for a in (linear, bends)
        )
        knots = jnp.sort(jnp.pad(knots, ((0, 1), (0, 0))), 0)
        added = jnp.where(before, left[None], right[None])
    linear, bends = linear + added, jnp.where(jnp.isfinite(linear), bends + c[None], 0)
    knots = jnp.broadcast_to(knots, (len(knots), t.size))
    return dataclasses.replace(
        closed, functions=functions, knots=knots, linear=linear, quadratic=bends, is_zero=False
    )


def _value(left: Array, right: Array, curvature: Array, t: Array) -> Array:
    return (jnp.where(t >= 0, right, left) + curvature * t / 2) * t
