"""Cholesky factorisations of a dense matrix, in d or in n dimensions."""

from typing import ClassVar, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array

from .._base.control import any_in_batch, finite
from .._base.node import static
from .._base.types import Flag, Point, Rows
from .._base.weights import Weights
from .._kernels.cholesky import lower_factor
from .._kernels.lines import sparse_gram
from .._kernels.primitive import is_available
from ..operators import Operator
from ..operators._dense import Dense, gram
from ..operators._sparse import Sparse
from ..operators._stored import Stored
from .base import Factored, LinearSolver, Solve, Square, with_image

_FIRST_SHIFT = 4  # times the rounding error of an entry, times the root of their number in a row
_MORE_SHIFT, _MOST_SHIFT = 10, 1e-3  # a matrix that needs more than that holds NaN
_WHITE_SHIFT = 1e-3  # keeps x from drifting along dependent columns
_WOODBURY_ROUNDS = 2  # where D is small, large terms cancel in the first round's step


class _Factoring(LinearSolver):
    size: int = static()

    def describe(self) -> str:
        return f"a {self.size} × {self.size} factorisation"


class ByColumns(_Factoring):
    """Factors `MᵀWM + D` itself."""

    needs_diagonal: ClassVar[bool] = False

    def factor(self, M: Operator, W: Weights, D: Weights, P: Square | None = None) -> Factored:
        if P is not None:
            assert isinstance(P[0], Dense)
            return with_image(M, W, cholesky(*_with(weighted_gram(M, W) + P[0].lines, D)))
        if D.diagonal.dtype != jnp.float32:
            return with_image(M, W, cholesky(*_with(weighted_gram(M, W), D)))
        once = with_image(M, W, _whitened(M, W, D))

        def refined(b: Point, p: Rows | None = None) -> tuple[Point, Rows]:
            step, image = once(b, p)
            more = once(b - M._rmv(image) - D.times(step))
            return step + more[0], image + more[1]

        return refined

    def is_semidefinite(self, P: Stored, diagonal: Point, slack: float) -> Flag:
        assert isinstance(P, Dense)
        more = slack * abs(diagonal) + float(jnp.finfo(diagonal.dtype).tiny) ** 0.5
        root = jax.lax.linalg.cholesky(P.lines + jnp.diag(more), symmetrize_input=False)
        return ~jnp.isnan(root[-1, -1])

    def deficit(self, P: Stored) -> Point:
        assert isinstance(P, Dense)
        sizes = abs(P.lines).max(1)
        scale = jax.lax.rsqrt(jnp.where(sizes > 0, sizes, 1))
        values = jnp.linalg.eigvalsh(finite(scale[:, None] * P.lines * scale[None]))
        return sizes * abs(values[0])


class ByRows(_Factoring):
    """Woodbury's identity: solves for `v`, in n dimensions."""

    def factor(self, M: Operator, W: Weights, D: Weights, P: Square | None = None) -> Factored:
        assert P is None
        if isinstance(M, Dense):
            products = gram(*_absorbed(M.columns.T, D.inverse()))
        elif _has_sparse_gram(M, D):
            products = sparse_gram(M._lines(by_rows=False), 1 / D.diagonal, M.shape[0])
        else:
            products = _matrix_of(lambda y: M._mv(D.solve(M._rmv(y))), W.diagonal)
        products = jax.vmap(W.root)(jax.vmap(W.root, 1, 1)(products))
        inner = cholesky(products, jnp.ones_like(W.diagonal))

        def both(b: Point, p: Rows | None = None) -> tuple[Point, Rows]:
            step = D.solve(b)
            image = rooted = jnp.zeros_like(W.diagonal)
            for _ in range(_WOODBURY_ROUNDS):
                moved = M._mv(step)
                fix = inner(W.root(moved if p is None else moved + p) - rooted)
                more = W.root_transposed(fix)
                step, image, rooted = step - D.solve(M._rmv(more)), image + more, rooted + fix
            return step, image

        return both


def _has_sparse_gram(M: Operator, W: Weights) -> TypeGuard[Sparse]:
    return isinstance(M, Sparse) and W.is_diagonal and is_available()


def _absorbed(vectors: Array, W: Weights) -> tuple[Array, Array]:
    """Vectors with diagonal weights, whose inner products are those of `vectors` under `W`."""
    if W.is_diagonal:
        return vectors, W.diagonal
    return jax.vmap(W.root)(vectors), jnp.ones_like(W.diagonal)


def _with(matrix: Array, D: Weights) -> tuple[Array, Array]:
    """`matrix + D`, as a matrix and a positive diagonal."""
    if not D.rank_ones:
        return matrix, D.diagonal
    units = jnp.eye(len(matrix), dtype=matrix.dtype)
    return matrix + jax.vmap(D.times)(units), 4 * jnp.finfo(matrix.dtype).eps * D.diagonal


def weighted_gram(M: Operator, W: Weights, T: Array | None = None) -> Array:
    """`MᵀWM`, or that of `M Tᵀ`."""
    if isinstance(M, Dense):
        columns, weights = _absorbed(M.columns, W)
        return Dense(columns)._gram(weights, T)
    if T is None and _has_sparse_gram(M, W):
        return sparse_gram(M._lines(by_rows=True), W.diagonal, M.shape[1])
    if T is None:
        like = jnp.zeros(M.shape[1], W.diagonal.dtype)
        return _matrix_of(lambda v: M._rmv(W.times(M._mv(v))), like)
    return _matrix_of(lambda v: T @ M._rmv(W.times(M._mv(v @ T))), T[0])


def _whitened(M: Operator, W: Weights, D: Weights) -> Solve:
    """A Gram matrix squares the condition number, which float32 cannot afford. So factor twice:
    the first factor only serves to make the columns nearly orthogonal."""
    T = whitening(*_with(weighted_gram(M, W), D))
    white = weighted_gram(M, W, T) + jax.vmap(D.times)(T) @ T.T
    solve = cholesky(white, jnp.full_like(D.diagonal, _WHITE_SHIFT))
    return lambda b: solve(T @ b) @ T


def _matrix_of(function: Solve, like: Array) -> Array:
    """A symmetric map's matrix, from a few products at a time so that M is never formed."""
    units = jnp.eye(like.size, dtype=like.dtype)
    batch = max(size for size in range(1, 17) if size == 1 or size <= like.size // 16)
    units = jnp.pad(units, ((0, -like.size % batch), (0, 0))).reshape(-1, batch, like.size)
    return jax.lax.map(jax.vmap(function), units).reshape(-1, like.size)[: like.size]


def factor(matrix: Array, diagonal: Array) -> tuple[Array, Array]:
    """A scale that makes the diagonal 1, and the Cholesky factor of the scaled matrix.

    Rounding leaves a singular matrix indefinite, so it is shifted until it has a factor. Repeated
    rows err alike, and can need far more than the first shift.
    """
    scale = jax.lax.rsqrt(jnp.diag(matrix) + diagonal)
    on_diagonal = jnp.eye(diagonal.size, dtype=bool)

    def attempt(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift = last[0]
        scaled = jnp.where(on_diagonal, 1 + shift, scale[:, None] * matrix * scale[None])
        root = lower_factor(scaled)
        again = jnp.isnan(root[-1, -1]) & (shift < _MOST_SHIFT)
        return jnp.where(again, _MORE_SHIFT * shift, shift), root, any_in_batch(again)

    least = _FIRST_SHIFT * diagonal.size**0.5 * jnp.finfo(matrix.dtype).eps
    start = jnp.asarray(least, matrix.dtype), jnp.zeros_like(matrix), jnp.array(True)
    return scale, jax.lax.while_loop(lambda last: last[2], attempt, start)[1]


def cholesky(matrix: Array, diagonal: Array) -> Solve:
    scale, root = factor(matrix, diagonal)
    return lambda b: scale * jax.scipy.linalg.cho_solve((root, True), scale * b)


def whitening(matrix: Array, diagonal: Array) -> Array:
    """A `T` for which `TᵀT` is the inverse."""
    scale, root = factor(matrix, diagonal)
    return jax.scipy.linalg.solve_triangular(root, jnp.diag(scale), lower=True)
