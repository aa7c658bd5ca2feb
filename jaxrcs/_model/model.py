"""The model problem `Σⱼ Hⱼ(sⱼ) + Σᵢ gᵢ(xᵢ) + xᵀP x / 2`, with `s = M x + c`, and a point of it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._base.control import irregular, ratio, when
from .._base.node import Node, static
from .._base.placement import Placement
from .._base.types import Flag, Point, Rows, Scalar
from .._base.weights import Weights
from .._linalg import LinearSolver
from .._linalg.kkt import KKT, Quadratic
from ..operators import Operator
from ..operators._stored import Stored
from .quadratic import QuadraticForm
from .terms import Constraints, Joint, Piecewise, Terms

T = TypeVar("T")

_SAFE_SIGMA = 3.5  # times ρ: ADMM on weakly convex terms is observed to cycle at less
_BENT_DOWN, _BENT_UP = 4, 1e3  # τ over g's curvature: enough for a unique prox; for a stiff one
_WORTH_SKIPPING = 1 << 14  # numbers that a product reads: a smaller one is quicker than a branch


class PrimalDual(NamedTuple):
    """At a solution `y ∈ ∂H(s)`, `z ∈ ∂g(x)` and `Mᵀy + P x + z = 0`."""

    x: Point
    s: Rows
    y: Rows
    z: Point


class Split(NamedTuple):
    """The numbers of a model, as they are read."""

    M: Operator
    c: Rows
    H: Terms
    g: Terms
    constant: Scalar
    P: Any = None  # the quadratic term, if there is one


class Model(Node):
    M: Operator
    c: Rows
    H: Terms
    g: Terms
    constant: Scalar
    norms: Point  # the squared norms of M's columns, made positive
    empty: Array  # which columns are zero
    constraint_norms: Point | None  # the same for the rows of constraints alone, if there are any
    convex: Flag
    is_relaxed: Flag  # whether nonconvex terms stand replaced by their V
    known_convex: bool | None = static()  # `convex`, where the host has seen it
    picked_rows: Placement | None = static()  # those of joint terms that each read one entry of x
    solver: LinearSolver
    eps: float = static()  # the rounding of the arithmetic
    data_eps: float = static()  # and of the user's numbers, which may be coarser
    P: Quadratic | None = None  # the user's, or the curvature that a linearisation leaves out
    row_error: Rows | None = None  # the rounding of the rows, where they are a linearisation
    collinearity: Scalar | None = None  # where the data are coarser than the arithmetic
    tight: Callable[[Point], Point] | None = None  # of a lifted problem; it is a pytree

    @classmethod
    def of(
        cls,
        split: Split,
        declared: Flag | None,
        picked_rows: Any,
        solver: LinearSolver,
        eps: float,
        data_eps: float,
        known_convex: bool | None = None,
    ) -> "Model":
        M, c, H, g, constant, P = split
        norms = M._squared_norms(jnp.ones_like(c))
        if P is not None:  # a column that no row reads gets its size from there
            curvatures = abs(P.diagonal)
            share = ratio(norms.sum(), jnp.where(norms > 0, curvatures, 0).sum(), 1.0)
            norms = jnp.where(norms > 0, norms, share * curvatures)
        empty = ~(norms > 0)
        least = jnp.where(empty, jnp.inf, norms).min()
        norms = g.pooled(jnp.where(empty, jnp.where(least < jnp.inf, least, 1), norms))
        of_constraints = None
        if marks := [rows.scatter(jnp.ones(rows.size, c.dtype)) for _, rows in H.find(Constraints)]:
            of_constraints = M._squared_norms(sum(marks[1:], marks[0]))
        if known_convex is None:
            convex = H.is_convex(declared) & g.is_convex(declared)
            convex = convex if P is None else convex & P.is_convex()
        else:
            convex = jnp.array(known_convex)
        statics = known_convex, picked_rows, solver, eps, data_eps, P
        return cls(
            M, c, H, g, constant, norms, empty, of_constraints, convex, jnp.array(False), *statics
        )

    def by_convexity(self, if_convex: Callable[[], T], if_not: Callable[[], T]) -> T:
        """Run one of the two; if it is known which, the other is not even compiled."""
        if self.known_convex is not None:
            return if_convex() if self.known_convex else if_not()
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(if_not))
        return when(self.convex, if_convex, when(~self.convex, if_not, blank))

    def laid(self, by_rows: bool | None) -> "Model":
        """With a stored matrix laid out by rows or by columns; None leaves it as it is."""
        if by_rows is None or not isinstance(self.M, Stored):
            return self
        return dataclasses.replace(self, M=self.M._laid(by_rows))

    def relaxed(self, flag: Flag) -> "Model":
        if self.known_convex:
            return self
        H, g = self.H.relaxed(flag), self.g.relaxed(flag)
        return dataclasses.replace(self, H=H, g=g, is_relaxed=flag)

    @property
    def regularisation(self) -> Scalar | float:
        """The least D, relative to `diag(MᵀWM)`. With the collinearity for it, a step along those
        columns is no larger than x."""
        floor = self.solver.floor(self.eps)
        return floor if self.collinearity is None else jnp.maximum(floor, self.collinearity)

    @property
    def coarseness(self) -> float:
        """The rounding of the data, where that is more than the arithmetic's; or 0."""
        return self.data_eps if self.data_eps > self.eps else 0.0

    @property
    def is_piecewise(self) -> bool:
        """Whether the elementwise terms are."""
        return all(isinstance(terms.elementwise, Piecewise) for terms in (self.H, self.g))

    @property
    def is_constrained(self) -> bool:
        """By rows, that is: bounds are terms of g."""
        return self.H.has(Constraints)

    @property
    def form(self) -> QuadraticForm | None:
        """The quadratic term, if it is part of f."""
        return self.P if isinstance(self.P, QuadraticForm) else None

    @property
    def joints(self) -> list[Joint]:
        return [joint for terms in (self.H, self.g) for joint, _ in terms.find(Joint)]

    def is_continuous(self) -> Flag:
        return self.H.is_continuous() & self.g.is_continuous()

    def majorant(self, x: Point, s: Rows, relaxed: Flag) -> "Model":
        """The convex model that lies above this one and touches it at `x`."""

        def above(terms: Terms, t: Array) -> Terms:
            assert isinstance(terms.elementwise, Piecewise)
            return terms.with_elementwise(terms.elementwise.majorant(t, relaxed))

        H, g = above(self.H, s), above(self.g, x)
        convex: dict[str, Any] = {"convex": jnp.array(True), "known_convex": True}
        return dataclasses.replace(self, H=H, g=g, P=self.form and self.form.majorant(x), **convex)

    def gradient(self, x: Point, y: Rows) -> Point:
        """Of the Lagrangian, without g."""
        return self.M._rmv(y) if self.P is None else self.M._rmv(y) + self.P.slope(x)

    def curvature(self, dx: Point) -> Point | float:
        """What a move does to the gradient."""
        return 0.0 if self.P is None else self.P.linear(dx)

    def kkt(self, W: Weights, D: Weights) -> KKT:
        M, P = self.M, self.P
        solver = self.solver if P is None else P.fitted(M, W.diagonal, D.diagonal)
        return KKT(M, P, D, solver.factor(M, W, D))

    def rows(self, x: Point) -> Rows:
        return self.M._mv(x) + self.c

    def moves(self, x: Point) -> Rows:
        """`M x`, where `x` may well be zero, as at most starts."""
        if self.M._cost < _WORTH_SKIPPING:
            return self.M._mv(x)
        return when((x != 0).any(), lambda: self.M._mv(x), jnp.zeros_like(self.c))

    def point(self, x: Point, y: Rows | None = None) -> PrimalDual:
        """`x` with the multipliers `y`, or with none."""
        if y is None:
            return PrimalDual(x, self.moves(x) + self.c, jnp.zeros_like(self.c), jnp.zeros_like(x))
        return PrimalDual(x, self.rows(x), y, -self.gradient(x, y))

    def of_constraints(self, vector: Rows) -> Rows:
        """Zero but on the rows of constraints, and there clipped as their multipliers are."""
        found = self.H.find(Constraints)
        first, *others = (rows.scatter(each.clip(rows.gather(vector))) for each, rows in found)
        return sum(others, first)

    def tightened(self, x: Point) -> tuple[Point, Flag]:
        """With each new unknown at the value that it stands for; and whether all have one."""
        assert self.tight is not None
        exact = self.tight(x)
        is_finite = jnp.isfinite(exact)
        return self.g.project(jnp.where(is_finite, exact, x)), is_finite.all()

    def with_zeros(self, point: PrimalDual, sigma: Scalar) -> PrimalDual:
        """Zero the entries of x that a joint term on the rows holds at zero, as g's prox would."""
        if self.picked_rows is None:
            return point
        (x, s, y, _), sigma = point, self.sigma_at(point, sigma)
        u, tiny = self.H.prox(s, y, sigma).u, self.eps**0.5 * (abs(s) + abs(y) / sigma)
        held = self.picked_rows.find()[1] & (self.c == 0) & (abs(u) <= tiny)
        # Irregular weights keep the rows `x` and `−x` from cancelling.
        touched = self.M._rmv(jnp.where(held, 2 + irregular(s), 0)) != 0
        x = self.g.project(jnp.where(touched, 0, x))
        return point._replace(x=x, s=self.rows(x))

    def value(self, x: Point, s: Rows) -> Scalar:
        value = self.H.value(s).sum() + self.g.value(x).sum() + self.constant
        return value if self.form is None else value + self.form.value(x)

    def norm(self, y: Rows | float, z: Point) -> Scalar:
        """The size of a pair of multipliers, whatever the scale of each column."""
        return jnp.sqrt(jnp.sum(y**2, dtype=z.dtype) + (z**2 / self.norms).sum())

    def sigma_at(self, point: PrimalDual, sigma: Scalar) -> Scalar:
        """At least what suits `point`. A step's σ follows the best point, and would stay too soft
        for ever if it kept zeroing whole groups, or breaking constraints, in each new one."""
        if not self.joints:
            return sigma
        size = self.H.height(point.s).sum() + self.g.height(self.g.project(point.x)).sum()
        return jnp.maximum(sigma, ratio(self.norm(point.y, point.z) ** 2, size))

    def least_sigma(self, s: Rows) -> Scalar:
        """Weakly convex terms need σ well above their ρ."""
        return jnp.where(self.convex, 0, _SAFE_SIGMA * self.H.curvatures(s)[0].max())

    def tau(self, x: Point, sigma: Scalar, bent_up: float = _BENT_UP) -> Point:
        """σ's counterpart for `g`: as stiff as the column, and stiffer than `g` itself."""
        down, up = self.g.curvatures(x)
        down = down if self.form is None else down + abs(self.form.diagonal)
        return sigma * self.norms + _BENT_DOWN * down + bent_up * up
