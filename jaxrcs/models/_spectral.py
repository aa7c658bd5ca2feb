"""A start for phase retrieval that outliers cannot spoil."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base.control import is_traced, ratio
from .._base.types import Point, Rows
from .._execute import Execution

_STEPS = 24
_MOST_EVALUATED = 1 << 17  # intensities, beyond which it is compiled


def spectral_start(A: Any, intensities: Rows) -> Point:
    if is_traced((A, intensities)):  # it may be differentiated, which a program cannot be
        with jax.default_matmul_precision("highest"):
            return _start(A, intensities)
    return Execution(load=intensities.size / _MOST_EVALUATED).run(_start, A, intensities)


def _start(A: Any, intensities: Rows) -> Point:
    """The direction most nearly orthogonal to the rows with small intensities, suitably scaled.

    Each row's weight is bounded and only order statistics set the scale, so an outlier counts no
    more than any other row. The direction is the top eigenvector of `Aᴴ diag(weights) A`.
    """
    d = A.shape[1]
    dtype = jnp.result_type(intensities, 1j) if is_complex(A) else intensities.dtype
    typical = _median(abs(intensities))
    mean = (1.44 if is_complex(A) else 2.2) * typical  # of a χ² with 2 degrees of freedom, or 1
    level = ratio(jnp.maximum(intensities, 0), mean)
    # Negative or huge intensities are surely outliers, and get no say.
    weights = jnp.where((intensities < 0) | (level > 20), 0, (level - 1) / (level + 1))

    def lanczos(k: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, projected = carry
        image = ((weights * (A @ basis[k])).conj() @ A).conj().astype(dtype)
        overlap = basis.conj() @ image
        rest = image - overlap @ basis
        rest -= (basis.conj() @ rest) @ basis
        size = jnp.linalg.norm(rest)
        rest = jnp.where(size > 1e-4 * jnp.linalg.norm(image), rest / size, 0)
        return basis.at[k + 1].set(rest, mode="drop"), projected.at[k].set(overlap.conj())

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
    length = jnp.sqrt(ratio(typical, _median(intensity(A @ direction))))
    return jnp.nan_to_num(direction * length.astype(dtype))


def is_complex(A: Any) -> bool:
    return hasattr(A, "dtype") and A.dtype.kind == "c"  # an operator has none, and is real


def intensity(field: Array) -> Array:
    return field.real**2 + field.imag**2 if jnp.iscomplexobj(field) else field**2


def _median(values: Array) -> Array:
    """Of evenly spaced samples: sorting millions of entries would cost more than the solve."""
    return jnp.median(values[:: (values.size >> 12) | 1])
