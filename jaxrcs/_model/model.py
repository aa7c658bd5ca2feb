"""The model problem `Σⱼ Hⱼ(sⱼ) + Σᵢ gᵢ(xᵢ)`, `s = M x + c`, and a primal-dual point of it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._base.control import when
from .._base.node import Node, static
from .._base.types import Flag, Point, Rows, Scalar
from .._linalg import LinearSolver
from .._structure.objective import Objective
from .._structure.split import Splitting
from .._terms import Piecewise, Terms
from ..operators import Operator

T = TypeVar("T")

_SAFE_SIGMA = 3.5  # times ρ: ADMM on weakly convex terms is observed to cycle at less
_BENT_DOWN, _BENT_UP = 4, 1e3  # τ over g's curvature: enough for a unique prox; for a stiff one


class PrimalDual(NamedTuple):
    """What steps hand each other. At a solution `y ∈ ∂H(s)`, `z ∈ ∂g(x)` and `Mᵀy + z = 0`."""

    x: Point
    s: Rows
    y: Rows
    z: Point


class Model(Node):
    M: Operator
    c: Rows
    H: Terms
    g: Terms
    constant: Scalar
    norms: Point  # the squared norms of M's columns, made positive
    empty: Array  # which columns are zero
    convex: Flag
    is_relaxed: Flag  # whether nonconvex terms stand replaced by their V
    known_convex: bool | None = static()  # `convex`, where the host has seen it
    solver: LinearSolver = static()
    eps: float = static()

    @classmethod
    def bind(cls, objective: Objective, solver: LinearSolver) -> "Model":
        splitting = objective.structure.splitting
        assert isinstance(splitting, Splitting)
        M, c, H, g, constant = splitting.bind(objective.data, objective.presumed_even)
        norms = M._squared_norms(jnp.ones_like(c))
        empty = ~(norms > 0)
        least = jnp.where(empty, jnp.inf, norms).min()
        norms = jnp.where(empty, jnp.where(least < jnp.inf, least, 1), norms)
        declared = objective.is_declared_convex()
        convex = H.is_convex(declared) & g.is_convex(declared)
        eps, relaxed = objective.structure.eps, jnp.array(False)
        return cls(M, c, H, g, constant, norms, empty, convex, relaxed, None, solver, eps)

    def by_convexity(self, if_convex: Callable[[], T], if_not: Callable[[], T]) -> T:
        """Run one of the two; if it is known which, the other is not even compiled."""
        if self.known_convex is not None:
            return if_convex() if self.known_convex else if_not()
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(if_not))
        return when(self.convex, if_convex, when(~self.convex, if_not, blank))

    def relaxed(self, flag: Flag) -> "Model":
        if self.known_convex:
            return self
        H, g = self.H.relaxed(flag), self.g.relaxed(flag)
        return dataclasses.replace(self, H=H, g=g, is_relaxed=flag)

    @property
    def is_piecewise(self) -> bool:
        return isinstance(self.H, Piecewise) and isinstance(self.g, Piecewise)

    def is_continuous(self) -> Flag:
        return self.H.is_continuous() & self.g.is_continuous()

    def majorant(self, x: Point, s: Rows, relaxed: Flag) -> "Model":
        """The convex model that lies above this one and touches it at `x`."""
        assert isinstance(self.H, Piecewise) and isinstance(self.g, Piecewise)
        H, g = self.H.majorant(s, relaxed), self.g.majorant(x, relaxed)
        return dataclasses.replace(self, H=H, g=g, convex=jnp.array(True), known_convex=True)

    def rows(self, x: Point) -> Rows:
        return self.M._mv(x) + self.c

    def point(self, x: Point, y: Rows | None = None) -> PrimalDual:
        """`x` with the multipliers `y`, or with none."""
        if y is None:
            return PrimalDual(x, self.rows(x), jnp.zeros_like(self.c), jnp.zeros_like(x))
        return PrimalDual(x, self.rows(x), y, -self.M._rmv(y))

    def value(self, x: Point, s: Rows) -> Scalar:
        return self.H.value(s).sum() + self.g.value(x).sum() + self.constant

    def norm(self, y: Rows | float, z: Point) -> Scalar:
        """The size of a pair of multipliers, whatever the scale of each column."""
        return jnp.sqrt(jnp.sum(y**2, dtype=z.dtype) + (z**2 / self.norms).sum())

    def least_sigma(self, s: Rows) -> Scalar:
        """Weakly convex terms need σ well above their ρ."""
        return jnp.where(self.convex, 0, _SAFE_SIGMA * self.H.curvatures(s)[0].max())

    def tau(self, x: Point, sigma: Scalar, bent_up: float = _BENT_UP) -> Point:
        """σ's counterpart for `g`: as stiff as the column, and stiffer than `g` itself."""
        down, up = self.g.curvatures(x)
        return sigma * self.norms + _BENT_DOWN * down + bent_up * up
