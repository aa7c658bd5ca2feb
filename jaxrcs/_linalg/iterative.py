"""Conjugate gradients, for matrices too large to factor."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from .._base.types import Point
from .._base.weights import Weights
from ..operators import Operator
from .base import Factored, LinearSolver, with_image

_TOL = 0.4  # as a power of eps; the steps correct what is left


class ConjugateGradients(LinearSolver):
    is_direct: ClassVar[bool] = False

    def factor(self, M: Operator, W: Weights, D: Weights) -> Factored:
        scale = jax.lax.rsqrt(M._squared_norms(W.diagonal) + D.diagonal)
        tol = float(jnp.finfo(scale.dtype).eps) ** _TOL

        def scaled(v: Point) -> Point:
            return scale * (M._rmv(W.times(M._mv(scale * v))) + D.times(scale * v))

        def solve(b: Point) -> Point:
            steps = self.cost // 2
            return scale * jax.scipy.sparse.linalg.cg(scaled, scale * b, tol=tol, maxiter=steps)[0]

        return with_image(M, W, solve)

    def describe(self) -> str:
        return "conjugate gradients"
