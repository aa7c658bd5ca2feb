"""Values around a stationary point. Derivatives pass maxima, saddles and plateaus; these do not."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import irregular, ratio, select, when
from .._base.types import Count, Point, Rows, Scalar
from .._model.rounding import ZERO
from .._model.terms import Terms

FIRST = 1e-3  # of a length, for the first step along a ray
_GROWTH, _MOST_STEPS = 4, 48
_LEAST_LENGTH = 1e-9  # where an entry's own size shows nothing, rays start this far below 1
_FAINT = 1e-3  # of the size of f: the most that doubling a faint entry does to it
_NUDGE = 0.1  # of the size of f: what a faint entry is moved far enough to do to it
_TRIED = 8  # of the faintest entries


class _Walk(NamedTuple):
    ray: Count
    steps: Count
    on_ray: Scalar  # the least value so far
    x: Point
    value: Scalar


def lowest_on_rays(
    visit: Callable[[Point], tuple[Point, Scalar]],
    x: Point,
    directions: list[Point],
    roundoff: Point,
    allowance: Scalar,
) -> tuple[Point, Scalar]:
    """Walk both ways along each direction, in growing steps, until f rises by the `allowance`.

    `visit` takes a point to one beside it that keeps to the constraints, and to how much higher
    than `x` that is. The result is the lowest of them, and how much lower. A unit move in each
    entry adds its `roundoff` to f, which far out along a level ray passes for a fall.
    """
    zero = jnp.zeros_like(allowance)
    rays = jnp.stack([sign * each for each in directions for sign in (1, -1)])

    def step(walk: _Walk) -> _Walk:
        ray = rays[walk.ray]
        near, seen = visit(x + _GROWTH ** walk.steps.astype(x.dtype) * ray)
        sure = seen + jnp.linalg.norm(roundoff * (near - x))
        lowest = select(sure < walk.value, (near, sure), (walk.x, walk.value))
        level = (seen <= walk.on_ray + allowance) & (walk.steps < _MOST_STEPS) & (near != x).any()
        further = walk.ray, walk.steps + 1, jnp.fmin(seen, walk.on_ray)
        return _Walk(*select(level, further, (walk.ray + 1, 0 * walk.steps, zero)), *lowest)

    first = _Walk(jnp.int32(0), jnp.int32(0), zero, x, zero)
    last = lax.while_loop(lambda walk: walk.ray < len(rays), step, first)
    return last.x, -last.value


def rounding(effects: Point, size: Scalar, data_eps: float) -> Point:
    """Of entries with these `effects` on f. An infinite slope holds over no distance."""
    roundoff = max(ZERO * float(jnp.finfo(effects.dtype).eps), data_eps) * effects
    return jnp.where(roundoff * _LEAST_LENGTH < size, roundoff, 0)


def blind_directions(x: Point, entries: Array) -> list[Point]:
    """For `entries` whose derivatives show neither a way nor a length: of mixed signs, and not."""
    mixed = jnp.where(entries, FIRST * irregular(x) * jnp.maximum(abs(x), _LEAST_LENGTH), 0)
    return [mixed, abs(mixed)]


def is_faint(x: Point, effects: Point, size: Scalar) -> Array:
    """For each entry, given the `effects` on f of a unit move in it."""
    return abs(x) * effects <= _FAINT * size


def change_from(
    H: Terms, g: Terms, rows: Callable[[Point], Rows], x: Point, s: Rows, slopes: tuple[Rows, Point]
) -> Callable[[Point], Scalar]:
    """How much a move from `x` changes all terms, each by its size. A bound is always felt."""

    def change(moved: Point) -> Scalar:
        near = g.project(moved)
        found = _change(H, s, rows(near), slopes[0]) + _change(g, x, near, slopes[1])
        return jnp.where((near == moved).all(), found, jnp.inf)

    return change


def unfelt(
    change: Callable[[Point], Scalar], x: Point, effects: Point, size: Scalar, least: Scalar
) -> Array:
    """The entries that f does not feel, given the `effects` on it of a unit move in each.

    An entry with a faint effect may be a small one, or lie out on the tail of an exponential. A
    move that should change f tells which: on a tail, the `change` to one side is not the `least`.
    """
    moves = jnp.where(is_faint(x, effects, size), ratio(_NUDGE * size, effects), 0)

    def tried() -> Array:
        lengths, places = lax.top_k(moves, min(_TRIED, x.size))

        def is_flat(trial: tuple[Array, Scalar]) -> Array:
            return (trial[1] != 0) & (change(x.at[trial[0]].add(trial[1])) <= least)

        flat = lax.map(is_flat, (jnp.tile(places, 2), jnp.concatenate([lengths, -lengths])))
        return (effects == 0).at[places].max(flat.reshape(2, -1).any(0))

    return when((moves > 0).any(), tried, effects == 0)


def _change(terms: Terms, before: Array, after: Array, slopes: Array) -> Scalar:
    """The entries of joint terms count by their `slopes`."""
    own = terms.elementwise.value(after) - terms.elementwise.value(before)
    return abs(jnp.where(terms.is_joint(before), slopes * (after - before), own)).sum()
