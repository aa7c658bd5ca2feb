"""Solve `(Mᵀ W M + D) Δ = b` for diagonal W ≥ 0 and D > 0, in the cheapest way that M allows."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array

from .._base.types import Point, Rows
from ..operators import Operator
from ..operators._dense import Dense

_WHITE_SHIFT = 1e-3  # keeps x from drifting along dependent columns

Solve = Callable[[Point], Point]
Factored = Callable[..., tuple[Point, Rows]]


@dataclasses.dataclass(frozen=True)
class Normal:
    """`form` is "columns" (factor a d × d matrix), "rows" (an n × n one) or "iterative".

    `cost` is that of one solve, in products with M.
    """

    form: str
    cost: int

    @classmethod
    def choose(cls, shape: tuple[int, int], product_cost: int, dense: bool) -> "Normal":
        n, d = shape
        form, size = ("columns", d) if d <= max(1.5 * n, 200) else ("rows", n)
        if dense and size <= 3000:
            return cls(form, 1 + size // 8)  # a matrix product runs about eight times faster
        if not dense and size <= 1024 and size * product_cost <= 3e8:
            return cls(form, 2 * size + size**3 // (24 * product_cost))
        return cls("iterative", 2 * int(min(max(2e8 / product_cost, 25), 1000)))

    def floor(self, eps: float) -> float:
        """The least D, relative to `diag(MᵀWM)`, that this form can work with."""
        return eps**2 if self.form == "columns" else eps**0.55

    def factor(self, M: Operator, W: Rows, D: Point) -> Factored:
        """A function from `b` and `p` to `Δ` and `v = W (M Δ + p)`, such that `Mᵀv + D Δ = b`.

        Taking `p` apart from `b` keeps the n-dimensional form from subtracting large numbers.
        """
        if self.form == "rows":
            return _through_rows(M, W, D)

        single = self.form == "columns" and D.dtype == jnp.float32
        if self.form == "iterative":
            solve = _conjugate_gradients(M, W, D, self.cost // 2)
        elif single:
            solve = _whitened(M, W, D)
        else:
            solve = _cholesky(_gram(M, W), D)

        def both(b: Point, p: Rows | None = None) -> tuple[Point, Rows]:
            step = solve(b if p is None else b - M._rmv(W * p))
            return step, W * (M._mv(step) if p is None else M._mv(step) + p)

        def refined(b: Point, p: Rows | None = None) -> tuple[Point, Rows]:
            step, image = both(b, p)
            more = both(b - M._rmv(image) - D * step)
            return step + more[0], image + more[1]

        return refined if single else both


def _through_rows(M: Operator, W: Rows, D: Point) -> Factored:
    """Woodbury's identity: solve for `v`, in n dimensions."""
    if isinstance(M, Dense):
        gram = jnp.tensordot(M.columns / D[:, None], M.columns, (0, 0))
    else:
        gram = _matrix_of(lambda y: M._mv(M._rmv(y) / D), W)
    root = jnp.sqrt(W)
    inner = _cholesky(root[:, None] * gram * root[None], jnp.ones_like(W))

    def both(b: Point, p: Rows | None = None) -> tuple[Point, Rows]:
        image = root * inner(root * (M._mv(b / D) if p is None else M._mv(b / D) + p))
        return (b - M._rmv(image)) / D, image

    return both


def _gram(M: Operator, W: Rows, T: Array | None = None) -> Array:
    """`MᵀWM`, or that of `M Tᵀ`."""
    if isinstance(M, Dense):
        return M._gram(W, T)
    if T is None:
        return _matrix_of(lambda v: M._rmv(W * M._mv(v)), jnp.zeros(M.shape[1], W.dtype))
    return _matrix_of(lambda v: T @ M._rmv(W * M._mv(v @ T)), T[0])


def _whitened(M: Operator, W: Rows, D: Point) -> Solve:
    """A Gram matrix squares the condition number, which float32 cannot afford. So factor twice:
    the first factor only serves to make the columns nearly orthogonal."""
    scale, matrix = _balanced(_gram(M, W), D)
    T = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), jnp.diag(scale), lower=True)
    solve = _cholesky(_gram(M, W, T) + (T * D[None]) @ T.T, jnp.full_like(D, _WHITE_SHIFT))
    return lambda b: solve(T @ b) @ T


def _conjugate_gradients(M: Operator, W: Rows, D: Point, steps: int) -> Solve:
    scale, tol = jax.lax.rsqrt(M._squared_norms(W) + D), float(jnp.finfo(D.dtype).eps) ** 0.4

    def scaled(v: Point) -> Point:
        return scale * (M._rmv(W * M._mv(scale * v)) + D * scale * v)

    return lambda b: (
        scale * jax.scipy.sparse.linalg.cg(scaled, scale * b, tol=tol, maxiter=steps)[0]
    )


def _matrix_of(function: Solve, like: Array) -> Array:
    """A symmetric map's matrix, from a few products at a time so that M is never formed."""
    units = jnp.eye(like.size, dtype=like.dtype)
    batch = max(size for size in range(1, 17) if size == 1 or size <= like.size // 16)
    units = jnp.pad(units, ((0, -like.size % batch), (0, 0))).reshape(-1, batch, like.size)
    return jax.lax.map(jax.vmap(function), units).reshape(-1, like.size)[: like.size]


def _balanced(gram: Array, diagonal: Array) -> tuple[Array, Array]:
    """Scaled to a unit diagonal, and shifted by a rounding error so that it has a factor."""
    scale = jax.lax.rsqrt(jnp.diag(gram) + diagonal)
    shift = 4 * diagonal.size**0.5 * jnp.finfo(gram.dtype).eps
    on_diagonal = jnp.eye(diagonal.size, dtype=bool)
    return scale, jnp.where(on_diagonal, 1 + shift, scale[:, None] * gram * scale[None])


def _cholesky(gram: Array, diagonal: Array) -> Solve:
    scale, matrix = _balanced(gram, diagonal)
    operator, solver = lx.MatrixLinearOperator(matrix, lx.positive_semidefinite_tag), lx.Cholesky()
    factors = solver.init(operator, {})
    return lambda b: scale * solver.compute(factors, scale * b, {})[0]
