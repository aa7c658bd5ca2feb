"""Where the rows are nonlinear: whether a stationary point is a minimum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import ratio
from .._base.types import Point, Rows, Scalar
from .._base.weights import Weights
from .._linalg.hessians import Hessian
from .._model import PrimalDual
from .._model.subproblem import Subproblem
from .._model.terms import Terms
from .._read.smooth_split import SmoothSplit
from . import neighbours

_PINNED = 100  # times the usual scaling: such a term lies on its kink or its bound
_CORRECTIONS = 3
_LEAST_DIAGONAL = 1e-8  # of the usual scaling


class Shape(NamedTuple):
    """Of f around a point.

    Attributes:
        hessian: of the Lagrangian, with its negative part.
        scaling: of the rows and of the entries, times the `size` of f.
        usual: what that is for a term on no kink.
        metric: what the `hessian` is fitted to.
        bends: about its diagonal, in the same units.
        effects: on f, of a unit move in each entry.
    """

    hessian: Hessian
    scaling: tuple[Array, ...]
    usual: tuple[Rows, Point]
    metric: tuple[Rows, Point]
    bends: Point
    size: Scalar
    effects: Point


def unfelt(split: SmoothSplit, problem: Subproblem, s: Rows, effects: Point, size: Scalar) -> Array:
    """`s` holds the rows at `problem.x`."""
    phi, H, g, _ = split
    change = neighbours.change_from(H, g, phi, problem.x, s, problem.slopes)
    return neighbours.unfelt(change, problem.x, effects, size, problem.enough)


def lowest_around(
    split: SmoothSplit,
    problem: Subproblem,
    shape: Shape,
    point: PrimalDual,
    step: Point,
    size: Scalar,
    data_eps: float,
    allowance: Scalar,
) -> tuple[Point, Scalar]:
    """A point, and how much lower it is than this one. `split` has a penalty on its constraints.

    Rays go where f bends down most without leaving a kink or a constraint, on along the last
    `step`, and along the faint entries. Gauss-Newton steps bring their points back to the kinks and
    constraints, which curve.
    """
    (phi, H, g, _), J, (x, s, _, _) = split, problem.J, point
    (pinned, W), (bounded, D) = (
        _curvature(*side, shape.size)
        for side in zip((H, g), (s, x), shape.scaling, shape.usual, strict=True)
    )
    of_rows = H.weights(jnp.maximum(shape.metric[0], shape.scaling[0]), s)
    of_bounds = bounded * shape.scaling[1]

    def bending(v: Point) -> Point:
        return J._rmv(W.times(J._mv(v))) + D.times(v)

    undamped = Weights(of_bounds + shape.bends + _LEAST_DIAGONAL * shape.usual[1])
    least_curved = shape.hessian.lowest(bending, J, of_rows, undamped)

    def first_step(v: Point) -> Point:
        """One that is short by the slopes, by the curvature and beside x itself."""
        slopes = jnp.sqrt(shape.usual[0] @ J._mv(v) ** 2) / shape.size
        curve = jnp.sqrt(abs(v @ shape.hessian.times(v)) / shape.size)
        rate = jnp.array([slopes, curve, abs(ratio(v, problem.radius)).max()]).max()
        return neighbours.FIRST * ratio(v, rate)

    corrections = 0 if H.is_smooth else _CORRECTIONS
    if corrections:
        held = H.weights(jnp.where(pinned, shape.scaling[0], 0), s)
        flat = shape.hessian.convex(jnp.array(False))
        solve = flat.factor(J, of_rows, Weights(of_bounds + shape.metric[1]))

    def correct(count: Array, last: tuple[Point, Rows]) -> tuple[Point, Rows]:
        near, rows = last
        if corrections:
            near = near - solve(J._rmv(held.times(rows - s)))[0]
        near = g.project(near)
        return near, phi(near)

    def visit(target: Point) -> tuple[Point, Scalar]:
        near, rows = lax.fori_loop(0, 1 + corrections, correct, (target, s))
        rise = (H.value(rows) - H.value(s)).sum() + (g.value(near) - g.value(x)).sum()
        return near, jnp.where(jnp.isfinite(rise + rows.sum()), rise, jnp.inf)

    blind = neighbours.blind_directions(x, neighbours.is_faint(x, shape.effects, size))
    directions = [*lax.map(first_step, jnp.stack([least_curved, step])), *blind]
    roundoff = neighbours.rounding(shape.effects, size, data_eps)
    return neighbours.lowest_on_rays(visit, x, directions, roundoff, allowance)


def _curvature(
    terms: Terms, t: Array, scaling: Array, usual: Array, size: Scalar
) -> tuple[Array, Weights]:
    """Which terms are pinned to a kink or a bound, and how all bend: those by their scaling."""
    pinned, own = scaling > _PINNED * usual, terms.elementwise.curvature(t)
    return pinned, terms.weights(jnp.where(pinned | terms.is_joint(t), scaling / size, own), t)
