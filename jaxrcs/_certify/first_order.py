"""Stationarity where the rows are nonlinear: what the local model still has to give.

The bound holds for every move up to the size of `x` itself, with no damping. So it does not depend
on the units of `x` or of f, nor on how cautious the steps have become.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import finite, irregular, ratio, when
from .._base.types import Flag, Point, Rows, Scalar
from .._model.subproblem import Answer, Subproblem
from .._model.terms import Terms, around
from .._model.terms.elastic import is_constraint
from .._read.smooth_split import SmoothSplit
from . import stopping
from .dual_bound import onto_slopes
from .evidence import Evidence

_NEAR, _NEARER = 0.5, 16  # as a power of eps, of each entry's length; and times closer still
_MISFIT = 0.01  # of a row's move, by which its Jacobian may be off, as that of an ODE solver is
_ROUNDINGS = 64


def open_gain(problem: Subproblem, H: Terms, s: Rows, answer: Answer) -> Scalar:
    """By weak duality. `H` is the problem's, with its constraints not relaxed."""
    x, g, curved = problem.x, problem.g, problem.hessian.times(answer.d)
    y = H.clip(onto_slopes(H, s, answer.y, float(jnp.finfo(s.dtype).eps)))
    wanted = -problem.J._rmv(y) - curved
    z = g.clip(answer.z)
    # Either z will do. The one that balances is better for an entry that g holds firmly.
    own, balanced = (
        g.gap(x, each) + problem.radius * jnp.maximum(abs(wanted - each) - problem.roundoff, 0)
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


def is_false_zero(
    split: SmoothSplit, problem: Subproblem, s: Rows, error: Rows, found: Evidence
) -> Flag:
    """Whether f is zero only to a rounding `error` that is much of what x can do to the rows."""
    step, counted = irregular(problem.x) * problem.radius, ~is_constraint(split.H, s)

    def is_hidden() -> Flag:
        linear, seen = problem.J._mv(step), split.phi(problem.x + step) - s
        moves = jnp.where(abs(seen) < _MISFIT * abs(linear), seen, linear)  # as under a fast sine
        eps = float(jnp.finfo(s.dtype).eps)
        return stopping.is_false_zero(found, counted * moves, counted * error, eps)

    return when(stopping.is_zero(found.value, found), is_hidden, jnp.array(False))
