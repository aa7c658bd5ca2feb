"""What is left of the claims about a point once it is rounded to the caller's float32."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.control import irregular, select
from .._base.sampling import usual
from .._base.types import Flag, Point, Scalar
from .._model import Model, rounding
from .._model.rounding import ZERO
from .._model.terms import Terms
from .._read.constraints import violation
from .._read.objective import Objective
from . import stopping
from .assess import measure
from .evidence import Evidence

HEADROOM = 0.5  # of tol, that a wide run aims at: the rest is for the rounding of x
_HARMLESS = 0.1  # of tol: a rounding that changes f by less is taken as it is
_TRIES = 256  # other roundings: each meets a heavy equality with a chance of a few in a hundred
_NEAR = 32  # of them, after which they reach half an ulp further


def rounded(
    objective: Objective, g: Terms, best: Evidence, value: Scalar, tol: Scalar
) -> tuple[Point, Scalar]:
    """A point beside `best.x` that the caller's dtypes hold, within the bounds of `g`; and f there.

    It is the nearest one, unless that changes the `value` by much and another changes it less.
    """
    most = float(jnp.finfo(objective.layout.dtype).max) / 2
    x = best.x.clip(-most, most)
    half_ulp = abs(x) * objective.structure.data_eps / 2

    def nearest(x: Point) -> Point:
        # XLA may drop a pair of conversions.
        return objective.flatten(jax.lax.optimization_barrier(objective.unflatten(x)))

    def attempt(shift: Point) -> tuple[Point, Scalar]:
        shifted = g.project(x + shift * half_ulp)
        near = nearest(shifted)
        inwards = jnp.sign(g.project(near) - near)
        inside = nearest(shifted + inwards * half_ulp)
        near = jnp.where((inwards != 0) & (g.project(inside) == inside), inside, near)
        found = objective(near).astype(x.dtype)
        if objective.structure.lifting is not None:  # rounding may leave the domain of an atom
            found = jnp.where(jnp.isnan(found + violation(objective, near)), jnp.inf, found)
        return near, found

    def better(carry: tuple[Array, Point, Scalar]) -> tuple[Array, Point, Scalar]:
        count, kept = carry[0], carry[1:]
        found = attempt((1 + count / _NEAR) * jnp.sin(count * _NEAR * irregular(x)))
        wins = (count == 0) | (abs(found[1] - value) < abs(kept[1] - value))
        return count + 1, *select(wins, found, kept)

    def goes_on(carry: tuple[Array, Point, Scalar]) -> Flag:
        allowed = _HARMLESS * tol * jnp.minimum(best.size, abs(value)) + best.noise
        return (carry[0] == 0) | ((carry[0] < _TRIES) & (abs(carry[2] - value) > allowed))

    return jax.lax.while_loop(goes_on, better, (jnp.zeros((), x.dtype), x, value))[1:]


class Verdict(NamedTuple):
    held: Flag  # whether the rounded point is as good as the wide one, to `tol`
    erased: Flag  # whether rounding the data to float32 may have made up all of the misfit


def judge(
    model: Model, best: Evidence, x: Point, change: Scalar, gap: Scalar, tol: Scalar
) -> Verdict:
    """`x` is `best.x` rounded, which changed f by `change`. `gap` is the bound there, or inf."""
    coarse = dataclasses.replace(model, eps=model.data_eps)
    point = coarse.point(x, best.y)
    found, error = measure(coarse, point), rounding.of_rows(coarse, x, point.s).likely
    # Where all that x decides is lost in rounding, the fit is exact, unless an offset did that.
    offset = stopping.hides(usual(error), usual(model.c - jnp.roll(model.c, 1)), coarse.eps)
    offset &= error.size > x.size
    effects = rounding.Effects.of(coarse, point, error)
    heights = model.H.height(model.rows(best.x)), model.g.height(best.x)
    hidden = sum(map(_hidden, (model.H, model.g), heights, effects))
    is_zero = stopping.is_zero(found.value, found)
    fitted = (found.size == 0) & (best.size <= 2 * hidden)
    erased = offset & (is_zero | fitted) & (found.value != 0)
    erased &= best.size <= error.size * usual(effects.rows)

    has_gap = gap < jnp.inf
    excess = jnp.where(has_gap, best.gap, 0) + abs(change) - 2 * best.noise
    small = jnp.maximum(excess, jnp.where(has_gap, gap, 0)) <= tol * abs(best.value)
    sharp = (excess <= jnp.maximum(tol, stopping.COARSEST) * best.size) | (fitted & ~offset)
    vanishes = is_zero & ((fitted & ~offset) | (excess <= tol * found.size) | (found.value == 0))
    return Verdict(((small & sharp) | vanishes) & ~erased & jnp.isfinite(change), erased)


def _hidden(terms: Terms, heights: Array, effects: Array) -> Scalar:
    """How much of the heights rounding explains. It may move a maximum to another of its rows."""
    joint, most = terms.is_joint(heights), ZERO * effects
    own = jnp.where(joint, 0, jnp.minimum(heights, most)).sum()
    return own + jnp.minimum(heights.sum(where=joint), most.sum(where=joint))


def upwards(bound: Array, dtype: jnp.dtype) -> Array:
    """An upper bound that stays one in `dtype`."""
    margin = 0.0 if bound.dtype == dtype else float(jnp.finfo(dtype).eps)
    return (bound * (1 + margin)).astype(dtype)
