"""The quadratic term `xᵀP x / 2 + qᵀx` of a model."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp

from .._base.control import when
from .._base.types import Flag, Point, Scalar
from .._base.weights import Weights
from .._linalg.base import Factored, LinearSolver
from .._linalg.kkt import Quadratic
from ..operators import Operator
from ..operators._stored import Stored

_ROUNDINGS = 8  # times √d: a singular matrix of rounded entries may have such negative eigenvalues


class QuadraticForm(Quadratic):
    """Attributes:
    deficit: a diagonal that makes P semidefinite. It is None where P is known to be.
    centre: given one, the term also has `Σ deficit (x − centre)² / 2`, and so is convex.
    """

    matrix: Stored
    diagonal: Point
    q: Point
    solver: LinearSolver
    deficit: Any = None
    centre: Point | None = None

    def tested(self, data_eps: float) -> Self:
        """With its `deficit`."""
        slack = _ROUNDINGS * self.q.size**0.5 * data_eps
        lacks = ~self.solver.is_semidefinite(self.matrix, self.diagonal, slack)
        deficit = when(lacks, lambda: self.solver.deficit(self.matrix), jnp.zeros_like(self.q))
        return dataclasses.replace(self, deficit=deficit)

    def is_convex(self) -> Flag:
        return jnp.array(True) if self.deficit is None else (self.deficit == 0).all()

    def majorant(self, x: Point) -> Self:
        return self if self.deficit is None else dataclasses.replace(self, centre=x)

    def times(self, v: Point) -> Point:
        return self.matrix._mv(v) if self.centre is None else self.matrix._mv(v) + self.deficit * v

    def slope(self, x: Point) -> Point:
        slope = self.matrix._mv(x) + self.q
        return slope if self.centre is None else slope + self.deficit * (x - self.centre)

    def value(self, x: Point) -> Scalar:
        value = x @ (self.matrix._mv(x) / 2 + self.q)
        return value if self.centre is None else value + (x - self.centre) ** 2 @ self.deficit / 2

    def magnitude(self, x: Point) -> Point:
        """About the sum of the sizes of what each entry of the slope adds up."""
        return jnp.sqrt(self.matrix._squared_row_norms(x**2)) + abs(self.q)

    def factor(self, M: Operator, W: Weights, D: Weights) -> Factored:
        D = D if self.centre is None else D.plus(self.deficit)
        return self.solver.factor(M, W, D, (self.matrix, self.diagonal))
