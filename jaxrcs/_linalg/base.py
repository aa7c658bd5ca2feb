"""What the steps, the certificate and the derivatives ask of a linear solver."""

import abc
from collections.abc import Callable
from typing import ClassVar

from .._base.node import Node, static
from .._base.types import Flag, Point, Rows
from .._base.weights import Weights
from ..operators import Operator
from ..operators._stored import Stored

_LEAST_DIAGONAL = 0.55  # as a power of eps: dividing by it leaves nearly half of the digits

Solve = Callable[[Point], Point]
Factored = Callable[..., tuple[Point, Rows]]
Square = tuple[Stored, Point]  # a symmetric matrix, and its diagonal


class LinearSolver(Node):
    """A choice that holds none of M's numbers. `cost` is that of one solve, in products with M."""

    cost: int = static()
    is_direct: ClassVar[bool] = True  # whether it stays accurate when W spans many decades
    needs_diagonal: ClassVar[bool] = True  # whether it fails as D goes to zero

    @abc.abstractmethod
    def factor(self, M: Operator, W: Weights, D: Weights, P: Square | None = None) -> Factored:
        """A function from `b` and `p` to `Δ` and `v = W (M Δ + p)`, with `Mᵀv + (D + P) Δ = b`.

        `p` may be left out. Taking it apart from `b` lets a solver avoid subtracting large numbers.
        """

    @abc.abstractmethod
    def describe(self) -> str:
        """A phrase for `explain`."""

    def is_semidefinite(self, P: Stored, diagonal: Point, slack: float) -> Flag:
        """Whether P is, once its diagonal is larger by that share. For solvers that take a P."""
        raise NotImplementedError

    def deficit(self, P: Stored) -> Point:
        """A diagonal that makes P semidefinite."""
        raise NotImplementedError

    def floor(self, eps: float) -> float:
        """The least D, relative to `diag(MᵀWM)`, that this solver can work with."""
        return eps**_LEAST_DIAGONAL if self.needs_diagonal else eps**2


def with_image(M: Operator, W: Weights, solve: Solve) -> Factored:
    """The result of `factor`, from a function that solves for `Δ` alone."""

    def both(b: Point, p: Rows | None = None) -> tuple[Point, Rows]:
        step = solve(b if p is None else b - M._rmv(W.times(p)))
        return step, W.times(M._mv(step) if p is None else M._mv(step) + p)

    return both
