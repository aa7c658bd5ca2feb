"""The Cholesky factor of a dense matrix.

LAPACK's threads spin after their work, and take the cores from XLA's. That halves the speed of a
loop of products and factorisations, and a caller's `jit` gives no chance to limit them.
"""

from jax import Array, lax

from .primitive import Shapes, call

_ORDERS = range(64, 1024)  # below these OpenBLAS takes one thread; above them, more are worth it


def lower_factor(matrix: Array) -> Array:
    """From the lower triangle. It holds NaN if the matrix is not positive definite."""
    if len(matrix) in _ORDERS:
        return call("cholesky", _twin, [matrix], [matrix], 1)[0].T
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _twin(shapes: Shapes, threads: int, matrix: Array) -> list[Array]:
    """Transposed, which lays it out as LAPACK's solves want it."""
    return [lax.linalg.cholesky(matrix, symmetrize_input=False).T]
