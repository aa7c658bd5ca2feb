"""A start for phase retrieval that outliers cannot spoil."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base.control import ratio
from .._base.types import Point, Rows
from .._run.compile import compiled

_STEPS = 24


@compiled()
def spectral_start(A: Any, intensities: Rows) -> Point:
    """The direction most nearly orthogonal to the rows with small intensities, suitably scaled.

    Each row's weight is bounded and only order statistics set the scale, so an outlier counts no
    more than any other row. The direction is the top eigenvector of `Aᵀ diag(weights) A`.
    """
    d, dtype = A.shape[1], intensities.dtype
    typical = _median(abs(intensities))
    level = ratio(jnp.maximum(intensities, 0), 2.2 * typical)  # a χ² median is 1/2.2 of its mean
    # Negative or huge intensities are surely outliers, and get no say.
    weights = jnp.where((intensities < 0) | (level > 20), 0, (level - 1) / (level + 1))

    def lanczos(k: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, projected = carry
        image = ((weights * (A @ basis[k])) @ A).astype(dtype)
        overlap = basis @ image
        rest = image - overlap @ basis
        rest -= (basis @ rest) @ basis
        size = jnp.linalg.norm(rest)
        rest = jnp.where(size > 1e-4 * jnp.linalg.norm(image), rest / size, 0)
        return basis.at[k + 1].set(rest, mode="drop"), projected.at[k].set(overlap)

    steps = min(_STEPS, d)
    first = jax.random.normal(jax.random.key(0), (d,), dtype)
    basis = jnp.zeros((steps, d), dtype).at[0].set(first / jnp.linalg.norm(first))
    basis, projected = jax.lax.fori_loop(
        0, steps, lanczos, (basis, jnp.zeros((steps, steps), dtype))
    )
    unused = jnp.diag(jnp.where((basis != 0).any(1), 0, -2 * abs(projected).sum()))
    direction = (
        jnp.linalg.eigh(projected + unused, UPLO="L", symmetrize_input=False)[1][:, -1] @ basis
    )
    return direction * jnp.sqrt(ratio(typical, _median((A @ direction) ** 2))).astype(dtype)


def _median(values: Array) -> Array:
    """Of evenly spaced samples: sorting millions of entries would cost more than the solve."""
    return jnp.median(values[:: (values.size >> 12) | 1])
