"""The KKT system of a step, a certificate or a derivative:

(P + D) Δx + Mᵀv = b,    v = W (M Δx + p).
"""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._base.control import any_in_batch, keep, select
from .._base.node import Node
from .._base.types import Count, Flag, Point, Rows, Scalar
from .._base.weights import Weights
from ..operators import Operator
from .base import Factored

_MOST_SOLVES = 8


class Quadratic(Node):
    """The symmetric matrix P."""

    @abc.abstractmethod
    def times(self, v: Point) -> Point: ...

    @abc.abstractmethod
    def factor(self, M: Operator, W: Weights, D: Weights) -> Factored:
        """As for a `LinearSolver`."""

    @abc.abstractmethod
    def slope(self, x: Point) -> Point:
        """That of the quadratic term, which need not be least at the origin."""

    def linear(self, v: Point) -> Point:
        """As `times`, in a form that reverse mode can transpose."""
        return self.times(v)

    def fitted(self, M: Operator, rows: Rows, entries: Point) -> "Quadratic":
        """Made ready for systems that resemble `Mᵀ diag(rows) M + diag(entries)`."""
        return self


class _Refinement(NamedTuple):
    solves: Count
    dx: Point
    v: Rows
    error: Scalar
    residual: Point
    going: Flag


class KKT(NamedTuple):
    """The system with its factor. `solve` takes `b` and `p`, and gives `Δx` and `v`."""

    M: Operator
    P: Quadratic | None
    D: Weights
    solve: Factored

    def residual(self, b: Point, dx: Point, v: Rows) -> Point:
        residual = b - self.M._rmv(v) - self.D.times(dx)
        return residual if self.P is None else residual - self.P.times(dx)

    def refined(
        self, b: Point, p: Rows, norms: Point, enough: Scalar
    ) -> tuple[Point, Rows, Scalar]:
        """Solve again for the residual, until that is small `enough` or no longer falls.

        Its size, which is the last result, is `Σ residual² / norms`.
        """

        def refine(last: _Refinement) -> _Refinement:
            first = last.solves == 0
            dx, v = self.solve(last.residual, first * p)
            residual = self.residual(last.residual, dx, v)
            error = residual @ (residual / norms)
            going = (error > enough) & (4 * error < last.error) & (last.solves < _MOST_SOLVES - 1)
            kept = select(
                first | (error < last.error),
                (last.dx + dx, last.v + v, error),
                (last.dx, last.v, last.error),
            )
            return keep(last.going, _Refinement(last.solves + 1, *kept, residual, going), last)

        zeros = jnp.zeros_like(b), jnp.zeros_like(p)
        start = _Refinement(
            jnp.int32(0), *zeros, jnp.full_like(enough, jnp.inf), b, jnp.array(True)
        )
        last = lax.while_loop(lambda last: any_in_batch(last.going), refine, start)
        return last.dx, last.v, last.error
