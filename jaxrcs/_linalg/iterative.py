"""Conjugate gradients, for matrices too large to factor."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp

from .._base.types import Point, Rows
from ..operators import Operator
from .base import Factored, LinearSolver, with_image

_TOL = 0.4  # as a power of eps; the steps correct what is left


@dataclasses.dataclass(frozen=True)
class ConjugateGradients(LinearSolver):
    is_direct: ClassVar[bool] = False

    def factor(self, M: Operator, W: Rows, D: Point) -> Factored:
        scale, tol = jax.lax.rsqrt(M._squared_norms(W) + D), float(jnp.finfo(D.dtype).eps) ** _TOL

        def scaled(v: Point) -> Point:
            return scale * (M._rmv(W * M._mv(scale * v)) + D * scale * v)

        def solve(b: Point) -> Point:
            steps = self.cost // 2
            return scale * jax.scipy.sparse.linalg.cg(scaled, scale * b, tol=tol, maxiter=steps)[0]

        return with_image(M, W, solve)

    def describe(self) -> str:
        return "conjugate gradients"
