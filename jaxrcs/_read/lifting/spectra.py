"""Atoms of the largest entries of a vector, and of the eigenvalues of a matrix."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base import symmetric
from . import atoms
from .marks import given, semidefinite, unknown


def sums_of_largest(a: Array, rises: Array, counts: np.ndarray) -> Array:
    """`Σ rises[j] × (the sum of the counts[j] largest)`, along the last axis. The `counts` fall.

    It is the dual of assigning the weights to the entries.
    """
    thresholds = jnp.sort(a)[:, a.shape[1] - counts]
    levels = unknown(jnp.cumsum(rises * thresholds, 1))
    lines = jnp.cumsum(rises, 1)[:, :, None] * a[:, None] - levels[:, :, None]
    excess = unknown(jnp.maximum(lines.max(1), 0))
    shares = (counts - np.append(counts[1:], 0)).astype(a.dtype)
    return given(excess.sum(1) + levels @ shares, lines <= excess[:, None], excess >= 0)


def largest_eigenvalues(X: Array, count: int) -> Array:
    """The sum of so many, for each of a stack of symmetric matrices."""
    n = X.shape[-1]
    values, vectors = jnp.linalg.eigh(X, symmetrize_input=False)
    level = unknown(values[:, n - count])
    room = level[:, None, None] * jnp.eye(n, dtype=X.dtype)[None] - X
    if count == 1:
        return given(level, semidefinite(room))
    excess = _symmetric_unknown(
        symmetric.composed(vectors, jnp.maximum(values - level[:, None], 0))
    )
    return given(count * level + trace(excess), semidefinite(excess), semidefinite(room + excess))


def nuclear_norm(X: Array) -> Array:
    U, values, Vt = jnp.linalg.svd(X, full_matrices=False)
    left, right = (_symmetric_unknown((V * values[:, None]) @ V.mT) for V in (U, Vt.mT))
    return given(
        (trace(left) + trace(right)) / 2, semidefinite(jnp.block([[left, X], [X.mT, right]]))
    )


def log_determinant(X: Array, size: Array) -> Array:
    n = X.shape[-1]
    unit, root = jnp.eye(n, dtype=X.dtype)[None], jnp.linalg.cholesky(X, symmetrize_input=False)
    Z = jnp.tril(_symmetric_unknown(root * (root * unit).sum(1, keepdims=True)))
    found = atoms.log((Z * unit).sum(1), size).sum(1)
    return given(found, semidefinite(jnp.block([[X, Z], [Z.mT, Z * unit]])))


def dilation(X: Array) -> Array:
    """The symmetric matrix whose largest eigenvalues are the singular values of X."""
    left, right = (jnp.zeros((len(X), n, n), X.dtype) for n in X.shape[1:])
    return jnp.block([[left, X], [X.mT, right]])


def as_real(X: Array) -> Array:
    """It has each eigenvalue or singular value of a complex X twice."""
    return jnp.block([[X.real, -X.imag], [X.imag, X.real]])


def trace(X: Array) -> Array:
    n = X.shape[-1]
    return X.reshape(-1, n * n)[:, :: n + 1].sum(1)


def _symmetric_unknown(X: Array) -> Array:
    """For its lower triangle."""
    return symmetric.unpacked(unknown(symmetric.packed(X)))
