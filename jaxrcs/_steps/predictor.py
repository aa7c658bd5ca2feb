"""Mehrotra's predictor-corrector: where an interior point starts, its direction, and how far."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.control import ratio
from .._base.types import Flag, Point, Rows, Scalar
from .._base.weights import Weights
from .._linalg.base import Factored
from .._model.terms.barrier import Barrier
from .._model.terms.ramps import Inside

Pair = tuple[Inside, Inside]  # for the rows, and for the entries of x
Sides = tuple[Barrier, Barrier]

COLD_MARGIN = 0.4  # how far from the ends of their ranges unknown multipliers begin, as a share
_FIRST_MU = 0.1  # at least, of the margin times each end's share of f
_OUTLYING = 2  # times the size of f: only a wild term has an end with more than that at stake
_TO_BOUNDARY = 0.995  # the share of the way that a step may go
_WARY_SHARE = 0.2  # of μ, the least that a wary step aims at


class System(NamedTuple):
    """What a step is solved from.

    Attributes:
        stiff: of each ramp, on both sides.
        factor: from the stiffness of the rows and of the entries to a solver.
        imbalance: minus the gradient of the Lagrangian, after a drift of the rows' multipliers.
        is_curved: whether x and the multipliers must go equally far.
    """

    stiff: tuple[Array, Array]
    factor: Callable[[Weights, Weights], Factored]
    imbalance: Callable[[Any], Point]
    is_curved: bool


class Direction(NamedTuple):
    steps: Pair
    dx: Point
    lengths: Array  # for the prices and x, and for the multipliers


def go_inside(
    sides: Sides,
    ts: tuple[Rows, Point],
    ys: tuple[Rows, Point],
    margin: Scalar,
    widths: tuple[Array, Array],
    size: Scalar,
    tame: Scalar,
    wide: Flag | bool = False,
) -> Pair:
    """A start near the multipliers `ys`, a `margin` of their ranges (or `widths`) from the ends.

    `size` is that of f, and `tame` the same without its wild terms.
    """
    count = count_ends(sides, ts)
    inside = each(Barrier.enter, sides, ts, ys, [margin] * 2, [margin / COLD_MARGIN] * 2, widths)
    # Wild terms and distant bounds would set a μ at which x swings as far out as they lie.
    share = margin * tame / count
    most = jnp.where(wide | (share == 0), jnp.inf, _OUTLYING * tame)
    inside = each(Barrier.rein, sides, inside, [most] * 2, [share] * 2)
    mu = jnp.maximum(total_product(inside), _FIRST_MU * margin * size) / count
    return each(Barrier.centre, sides, inside, [jnp.where(mu > 0, mu, margin / count)] * 2)


def direction(
    sides: Sides, ts: tuple[Rows, Point], inside: Pair, system: System, least: Scalar, wary: Flag
) -> Direction:
    """It aims at no μ below `least`. A `wary` step goes without the correction."""
    stiff, count = system.stiff, count_ends(sides, ts)
    mu = total_product(inside) / count
    W, D = (side.ramps.curvature + w.sum(0) for side, w in zip(sides, stiff, strict=True))
    W, D = (jnp.broadcast_to(w, t.shape) for w, t in zip((W, D), ts, strict=True))
    of_rows, of_entries = each(Barrier.weights, sides, inside, (W, D))
    solve = system.factor(of_rows, of_entries)
    s, drift = sides[0].levelled(ts[0], sides[0].slope(ts[0], inside[0]), W)
    imbalance = system.imbalance(drift)

    def aim(_: Any, last: tuple[Scalar, Pair, Point, Array]) -> tuple[Scalar, Pair, Point, Array]:
        """The predictor aims at μ = 0; the corrector at a μ that it shows to be in reach."""
        aims = each(Barrier.aims, sides, inside, [last[0]] * 2, last[1], [wary] * 2)
        pulls = each(Barrier.pull, sides, (s, ts[1]), inside, aims)
        pull, push = ((w * p).sum(0) for w, p in zip(stiff, pulls, strict=True))
        dx, dy = solve(imbalance - of_entries.eased(push), ratio(pull, W))
        moves = zip(stiff, pulls, (ratio(dy + drift - pull, W), dx), strict=True)
        changes = [w * (pull + dt[None]) for w, pull, dt in moves]
        changes[1] = jax.vmap(of_entries.eased)(changes[1])
        steps = each(Barrier.step, sides, inside, aims, changes)
        rates = jnp.maximum(*each(Barrier.rates, sides, inside, steps))
        rates = jnp.broadcast_to(rates.max(), 2) if system.is_curved else rates
        lengths = 1 / jnp.maximum(rates / _TO_BOUNDARY, 1)
        reached = total_product(moved(inside, steps, lengths)) / count
        share = jnp.maximum(ratio(reached, mu).clip(0, 1) ** 3, wary * _WARY_SHARE)
        return jnp.maximum(mu * share, least).astype(mu.dtype), steps, dx, lengths

    zeros = jax.tree.map(jnp.zeros_like, (mu, inside))
    passes = 2 if any(len(side.Y) for side in inside) else 1
    return Direction(*lax.fori_loop(0, passes, aim, (*zeros, ts[1], jnp.ones(2, mu.dtype)))[1:])


def each(function: Any, *columns: Any) -> Any:
    return tuple(map(function, *columns))


def count_ends(sides: Sides, ts: tuple[Rows, Point]) -> Scalar:
    return jnp.maximum(sides[0].count_ends(ts[0].size) + sides[1].count_ends(ts[1].size), 1)


def total_product(inside: Pair) -> Scalar:
    return inside[0].complementarity().sum() + inside[1].complementarity().sum()


def moved(inside: Pair, steps: Pair, lengths: Array) -> Pair:
    return each(lambda side, step: side.moved(step, lengths[0], lengths[1]), inside, steps)
