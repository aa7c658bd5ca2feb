"""Solve `(Mᵀ W M + D + B) Δ = b`, where M is a Jacobian and B the curvature that it leaves out."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.control import any_in_batch, finite, irregular, ratio
from .._base.node import static
from .._base.types import Flag, Point, Rows
from .._base.weights import Weights
from ..operators import Operator
from ..operators._dense import Dense
from .base import Factored, LinearSolver, Solve, with_image
from .dense import cholesky, weighted_gram
from .iterative import conjugate_gradients, least_curved
from .kkt import Quadratic

_FLAT = 1e-4  # of B's diagonal: a symmetry of f bends down by less, and must not end that search


class Hessian(Quadratic):
    """The symmetric matrix B. Its term is least at the `centre`, which None makes the origin."""

    is_direct: ClassVar[bool] = True
    centre: Point | None = dataclasses.field(default=None, kw_only=True)

    def slope(self, x: Point) -> Point:
        return self.linear(x if self.centre is None else x - self.centre)

    @abc.abstractmethod
    def sizes(self, scale: Point) -> Point:
        """About its diagonal. `scale` holds the sizes of M's columns."""

    @abc.abstractmethod
    def fitted(self, M: Operator, rows: Rows, entries: Point) -> "Hessian": ...

    @abc.abstractmethod
    def convex(self, used: Flag) -> "Hessian":
        """With no negative curvature, as far as that can be had; zero if it is not `used`."""

    @abc.abstractmethod
    def lowest(self, more: Solve, M: Operator, W: Weights, D: Weights) -> Point:
        """A direction in which B, plus the map `more`, bends down, or else bends up least.

        `MᵀWM + D` resembles `more`.
        """

    def after(self, step: Point) -> "Hessian":
        """Made ready for steps that resemble this one."""
        return self


class DenseHessian(Hessian):
    """Works in a basis that makes the system nearly the identity.

    A Gram matrix would square the condition number, which curve fits cannot afford. And dropping
    negative curvature in that basis leaves the curvature along the kinks, and along valleys, alone.
    """

    matrix: Array
    root: Array | None = None  # upper triangular
    basis: Array | None = None  # the inverse of its transpose
    columns: Array | None = None  # those of M, in that basis
    white: Array | None = None  # B, in that basis

    def times(self, v: Point) -> Point:
        return self.matrix @ v

    def sizes(self, scale: Point) -> Point:
        return jnp.diag(self.matrix)

    def fitted(self, M: Operator, rows: Rows, entries: Point) -> "DenseHessian":
        assert isinstance(M, Dense)
        stacked = jnp.concatenate([M.columns * jnp.sqrt(rows)[None], jnp.diag(entries**0.5)], 1)
        root = jnp.linalg.qr(stacked.T, mode="r")
        unit = jnp.eye(len(root), dtype=root.dtype)
        basis = jax.scipy.linalg.solve_triangular(root, unit, trans=1)
        columns, white = basis @ M.columns, basis @ self.matrix @ basis.T
        return dataclasses.replace(self, root=root, basis=basis, columns=columns, white=white)

    def convex(self, used: Flag) -> "DenseHessian":
        assert self.white is not None and self.root is not None

        def clipped(white: Array) -> Array:
            values, vectors = jnp.linalg.eigh(white)
            return jnp.where(used, (vectors * jnp.maximum(values, 0)[None]) @ vectors.T, 0)

        white = lax.cond(any_in_batch(used), clipped, jnp.zeros_like, self.white)
        return dataclasses.replace(self, matrix=self.root.T @ white @ self.root, white=white)

    def factor(self, M: Operator, W: Weights, D: Weights) -> Factored:
        basis, columns = self.basis, self.columns
        assert basis is not None and columns is not None and self.white is not None
        matrix = weighted_gram(Dense(columns), W) + weighted_gram(Dense(basis), D) + self.white
        solve = cholesky(matrix, jnp.zeros_like(D.diagonal))
        return with_image(M, W, lambda b: solve(basis @ b) @ basis)

    def lowest(self, more: Solve, M: Operator, W: Weights, D: Weights) -> Point:
        assert self.basis is not None and self.white is not None
        white = self.white + jax.vmap(more)(self.basis) @ self.basis.T
        return jnp.linalg.eigh(finite(white))[1][:, 0] @ self.basis


class ImplicitHessian(Hessian):
    """Known by its products, and solved by conjugate gradients."""

    is_direct: ClassVar[bool] = False
    product: Callable[[Point], Point] = static()
    steps: int = static()
    tol: float = static()
    used: Flag
    diagonal: Point | None = None  # a guess at that of B
    metric: Point | None = None  # and at that of a system

    def times(self, v: Point) -> Point:
        return lax.cond(
            any_in_batch(self.used),
            lambda: jnp.where(self.used, finite(self.product(v)), 0),
            lambda: jnp.zeros_like(v),
        )

    def linear(self, v: Point) -> Point:
        return self.product(v)

    def sizes(self, scale: Point) -> Point:
        def probe(key: Array) -> Point:
            signs = jax.random.rademacher(key, scale.shape, scale.dtype)
            return (scale * self.times(signs / scale)) ** 2

        return jnp.sqrt(lax.map(probe, jax.random.split(jax.random.key(0), 4)).mean(0))

    def fitted(self, M: Operator, rows: Rows, entries: Point) -> "ImplicitHessian":
        metric = M._squared_norms(rows) + entries
        return dataclasses.replace(self, diagonal=self.sizes(jnp.sqrt(metric)), metric=metric)

    def convex(self, used: Flag) -> "ImplicitHessian":
        assert self.diagonal is not None
        return dataclasses.replace(self, used=used, diagonal=used * self.diagonal)

    def factor(self, M: Operator, W: Weights, D: Weights) -> Factored:
        assert self.diagonal is not None
        inverse = 1 / (M._squared_norms(W.diagonal) + D.diagonal + self.diagonal)
        return self._iterate(M, W, D, inverse.__mul__)

    def lowest(self, more: Solve, M: Operator, W: Weights, D: Weights) -> Point:
        assert self.metric is not None and self.diagonal is not None
        start, shift = irregular(self.metric) * jnp.sqrt(self.metric), _FLAT * self.diagonal
        return least_curved(
            lambda v: self.times(v) + more(v) + shift * v, start, self._preconditioner(M, W, D)
        )

    def _iterate(self, M: Operator, W: Weights, D: Weights, precondition: Solve) -> Factored:
        def system(v: Point) -> Point:
            return M._rmv(W.times(M._mv(v))) + D.times(v) + self.times(v)

        return with_image(
            M, W, lambda b: conjugate_gradients(system, b, precondition, self.tol, self.steps)
        )

    def _preconditioner(self, M: Operator, W: Weights, D: Weights) -> Solve:
        return (1 / (M._squared_norms(W.diagonal) + D.diagonal)).__mul__


class SparseHessian(ImplicitHessian):
    """A factorisation of all but B solves the system, or where B is used makes the steps few."""

    is_direct: ClassVar[bool] = True
    solver: LinearSolver | None = None

    def after(self, step: Point) -> "SparseHessian":
        """The diagonal can far overstate B along the directions in which M lets x move."""
        assert self.diagonal is not None
        share = ratio(abs(step @ self.times(step)), self.diagonal @ step**2, 1.0)
        return dataclasses.replace(self, diagonal=jnp.fmin(share, 1) * self.diagonal)

    def factor(self, M: Operator, W: Weights, D: Weights) -> Factored:
        assert self.solver is not None and self.diagonal is not None
        direct = self.solver.factor(M, W, D.plus(self.diagonal))
        curved = self._iterate(M, W, D, lambda b: direct(b)[0])
        return lambda *right: lax.cond(any_in_batch(self.used), curved, direct, *right)

    def _preconditioner(self, M: Operator, W: Weights, D: Weights) -> Solve:
        assert self.solver is not None
        direct = self.solver.factor(M, W, D)
        return lambda b: direct(b)[0]
