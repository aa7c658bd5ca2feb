"""Conjugate gradients: for matrices too large to factor, and to find a negative curvature."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from .._base.control import any_in_batch, keep, ratio
from .._base.types import Count, Flag, Point, Scalar
from .._base.weights import Weights
from ..operators import Operator
from .base import Factored, LinearSolver, Solve, Square, with_image

_TOL = 0.4  # as a power of eps; the steps correct what is left
_PROBES, _PROBING_STEPS, _PROBING_TOL = 4, 60, 1e-8  # of the search for a negative curvature


class ConjugateGradients(LinearSolver):
    is_direct: ClassVar[bool] = False

    def factor(self, M: Operator, W: Weights, D: Weights, P: Square | None = None) -> Factored:
        assert P is None
        inverse = 1 / (M._squared_norms(W.diagonal) + D.diagonal)
        tol, steps = float(jnp.finfo(inverse.dtype).eps) ** _TOL, self.cost // 2

        def system(v: Point) -> Point:
            return M._rmv(W.times(M._mv(v))) + D.times(v)

        return with_image(
            M, W, lambda b: conjugate_gradients(system, b, inverse.__mul__, tol, steps)
        )

    def describe(self) -> str:
        return "conjugate gradients"


class _Search(NamedTuple):
    x: Point
    residual: Point
    direction: Point
    energy: Scalar
    bends_up: Flag  # along the direction of the last step. If not, it is kept.
    going: Flag


def least_curved(system: Solve, start: Point, precondition: Solve) -> Point:
    """A direction in which a symmetric map bends down, or else one that lies along the flattest.

    Conjugate gradients meet one that barely does. Going on down from there makes it steeper.
    """

    def improve(count: Count, v: Point) -> Point:
        image = system(v)
        b = jnp.where(count == 0, start, jnp.where(v @ image < 0, -image, 0))
        found = _search(system, b, precondition, _PROBING_TOL, _PROBING_STEPS)
        return v + jnp.where((count > 0) | found.bends_up, found.x, found.direction)

    return lax.fori_loop(0, _PROBES, improve, jnp.zeros_like(start))


def conjugate_gradients(
    system: Solve, b: Point, precondition: Solve, tol: float, steps: int
) -> Point:
    def solve(_: Solve, b: Point) -> Point:
        return _search(system, b, precondition, tol, steps).x

    return lax.custom_linear_solve(system, b, solve, symmetric=True)


def _search(system: Solve, b: Point, precondition: Solve, tol: float, steps: int) -> _Search:
    """Conjugate gradients that stop short of a direction in which the system bends down."""
    preconditioned = precondition(b)
    first = b @ preconditioned

    def step(carry: tuple[Count, _Search]) -> tuple[Count, _Search]:
        count, old = carry
        image = system(old.direction)
        bending = old.direction @ image
        length = jnp.where(bending > 0, ratio(old.energy, bending), count == 0)
        residual = old.residual - length * image
        preconditioned = precondition(residual)
        energy = residual @ preconditioned
        direction = preconditioned + ratio(energy, old.energy) * old.direction
        direction = jnp.where(bending > 0, direction, old.direction)
        flags = bending > 0, (bending > 0) & (energy > tol**2 * first)
        new = _Search(old.x + length * old.direction, residual, direction, energy, *flags)
        return count + 1, keep(old.going, new, old)

    def goes_on(carry: tuple[Count, _Search]) -> Flag:
        return (carry[0] < steps) & any_in_batch(carry[1].going)

    start = _Search(jnp.zeros_like(b), b, preconditioned, first, jnp.array(True), first > 0)
    return lax.while_loop(goes_on, step, (jnp.int32(0), start))[1]
