"""Stationarity where the rows are nonlinear: what the local model still has to give.

The bound holds for every move up to the size of `x` itself, with no damping. So it does not depend
on the units of `x` or of f, nor on how cautious the steps have become.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import finite, irregular, ratio, when
from .._base.types import Flag, Point, Rows, Scalar
from .._linalg.bent import Bend
from .._model import PrimalDual
from .._model.subproblem import Answer, Subproblem
from .._structure.smooth_split import SmoothSplit
from .._terms import Terms, around
from .dual_bound import onto_slopes

_NEAR, _NEARER = 0.5, 16  # as a power of eps, of each entry's length; and times closer still
_MISFIT = 0.01  # of a row's move, by which its Jacobian may be off, as that of an ODE solver is
_ROUNDINGS = 64
_FALLS = 1.0, 1e-2, 1e-4  # of the size of f, that the trials along a saddle's direction aim at


def open_gain(problem: Subproblem, H: Terms, s: Rows, answer: Answer) -> Scalar:
    """By weak duality. `H` is the problem's, with its constraints not relaxed."""
    x, g, bent = problem.x, problem.g, problem.bend.times(answer.d)
    y = H.clip(onto_slopes(H, s, answer.y, float(jnp.finfo(s.dtype).eps)))
    wanted = -problem.J._rmv(y) - bent
    z = g.clip(answer.z)
    # Either z will do. The one that balances is better for an entry that g holds firmly.
    own, balanced = (
        g.gap(x, each) + problem.radius * jnp.maximum(abs(wanted - each) - problem.blur, 0)
        for each in (z, g.clip(wanted))
    )
    entries = jnp.fmin(own.sum(), balanced.sum())
    return H.gap(s, y).sum() + entries + abs(answer.bending)


def slope_misfit(terms: Terms, t: Array, y: Array) -> Scalar:
    """The squared share by which `y` misses the slopes of terms that a quadratic stood in for.

    Where `√(t² + ε)` bends sharply, that quadratic offers slopes which the term never has.
    """
    own = terms.elementwise
    at_zero = y.clip(*map(own.slope, around(jnp.zeros_like(t))))
    misses = jnp.fmin(abs(y - own.least_slope(t, y)), abs(y - at_zero))
    return ratio((jnp.where(terms.is_joint(t), 0, misses) ** 2).sum(), y @ y)


def is_smooth_at(
    phi: Callable[[Point], Rows], problem: Subproblem, s: Rows, error: Rows, felt: Rows
) -> Flag:
    """Whether the Jacobian fits the `felt` rows on both sides of x, as it does not on a kink.

    A misfit from curvature falls as the square of the distance; one from a kink only in proportion.
    """
    x, eps = problem.x, jnp.finfo(s.dtype).eps
    lengths = jnp.where(x != 0, abs(x), jnp.where(problem.radius > 0, problem.radius, 1))
    step = eps**_NEAR * irregular(x) * lengths

    def look(share: Scalar) -> tuple[Rows, Rows]:
        move = problem.g.project(x + share * step) - x
        image = problem.J._mv(move)
        return finite(abs(phi(x + move) - s - image)), abs(image)

    misfits, moves = lax.map(look, jnp.array([_NEARER, -_NEARER, 1, -1], x.dtype))
    usual = jnp.maximum(moves[2:], ratio(moves[2:] @ felt, felt.sum())[:, None])
    kinked = misfits[2:] > _MISFIT * usual + _ROUNDINGS * error[None]
    return ~(kinked & (_NEARER**1.5 * misfits[2:] > misfits[:2]) & felt[None]).any()


def off_saddle(
    split: SmoothSplit, problem: Subproblem, hessian: Bend, point: PrimalDual
) -> tuple[Point, Scalar]:
    """The best of a few points along the direction in which f bends down most, and its value."""
    (x, s, _, _), J, (phi, H, g, _) = point, problem.J, split
    rows, entries = H.elementwise.curvature(s), g.elementwise.curvature(x)

    def of_terms(v: Point) -> Point:
        return J._rmv(rows * J._mv(v)) + entries * v

    def value(length: Scalar) -> Scalar:
        near = g.project(x + length * v)
        seen = phi(near)
        found = split.value(near, seen)
        feasible = (H.violation(seen) <= H.violation(s)).all()
        return jnp.where(jnp.isfinite(found) & feasible, found, jnp.inf)

    v = hessian.lowest(of_terms)
    down = jnp.maximum(-v @ (hessian.times(v) + of_terms(v)), 0)
    lengths = jnp.sqrt(ratio(2 * jnp.array(_FALLS, x.dtype) * problem.size, down))
    lengths = jnp.concatenate([lengths, -lengths])
    values = when(down > 0, lambda: lax.map(value, lengths), lengths + jnp.inf)
    return g.project(x + lengths[values.argmin()] * v), values.min()
