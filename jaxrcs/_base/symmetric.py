"""Stacks of symmetric matrices. Those of order 2 come in thousands, and get closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .control import finite, ratio


def order_of(entries: int) -> int:
    """Of a matrix whose triangle has so many."""
    return math.isqrt(2 * entries)


def packed(matrices: Array) -> Array:
    """From (count, n, n) to the (entries, count) of the triangles. It keeps inner products."""
    n = matrices.shape[-1]
    rows, columns = np.tril_indices(n)
    factors = np.where(rows == columns, 1, 2**0.5).astype(matrices.dtype)
    return _taken(matrices.reshape(-1, n * n).T, rows * n + columns) * factors[:, None]


def unpacked(triangles: Array) -> Array:
    n = order_of(len(triangles))
    places = np.zeros((n, n), np.int32)
    places[np.tril_indices(n)] = np.arange(len(triangles))
    factors = np.where(np.eye(n), 1, 0.5**0.5).astype(triangles.dtype)
    return (
        _taken(triangles, np.maximum(places, places.T).ravel()).T.reshape(-1, n, n) * factors[None]
    )


def product(a: Array, b: Array) -> Array:
    if a.shape[-1] == 2:
        return a[:, :, :1] * b[:, :1] + a[:, :, 1:] * b[:, 1:]
    return a @ b


def congruent(a: Array, matrices: Array) -> Array:
    """`a matrices aᵀ`."""
    return product(product(a, matrices), a.mT)


def composed(vectors: Array, values: Array) -> Array:
    return product(vectors * values[:, None], vectors.mT)


def eigh(matrices: Array) -> tuple[Array, Array]:
    """The values, in no order, and the vectors. One Jacobi rotation keeps a tiny value's digits."""
    if matrices.shape[-1] != 2:  # LAPACK may never return from a matrix that holds inf
        vectors, values = jax.lax.linalg.eigh(finite(matrices), symmetrize_input=False)
        return values + 0 * matrices[:, 0], vectors
    a, b, c = matrices[:, 0, 0], matrices[:, 1, 0], matrices[:, 1, 1]
    half = (c - a) / 2
    tangent = ratio(b, half + jnp.where(half < 0, -1, 1) * jnp.sqrt(half**2 + b**2))
    cosine = jax.lax.rsqrt(1 + tangent**2)
    values = jnp.stack([a - tangent * b, c + tangent * b], 1)
    return values, _of_entries(cosine, cosine * tangent, -cosine * tangent, cosine)


def cholesky(matrices: Array) -> tuple[Array, Array]:
    """The lower factor, and its inverse."""
    if (n := matrices.shape[-1]) != 2:
        root = jnp.linalg.cholesky(matrices, symmetrize_input=False)
        units = jnp.broadcast_to(jnp.eye(n, dtype=root.dtype), root.shape)
        return root, jax.lax.linalg.triangular_solve(root, units, left_side=True, lower=True)
    a = jnp.sqrt(matrices[:, 0, 0])
    b = matrices[:, 1, 0] / a
    c, zero = jnp.sqrt(matrices[:, 1, 1] - b**2), jnp.zeros_like(a)
    return _of_entries(a, zero, b, c), _of_entries(1 / a, zero, -b / (a * c), 1 / c)


def _of_entries(*entries: Array) -> Array:
    return jnp.stack(entries, 1).reshape(-1, 2, 2)


def _taken(array: Array, rows: np.ndarray) -> Array:
    if len(rows) <= 4:  # slices fuse, where a gather would not
        return jnp.stack([array[row] for row in rows.tolist()])
    return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
