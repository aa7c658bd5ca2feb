"""Find where a monotone test turns true, for many tests at once."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def bisect(is_past: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
    """Halve the number of floats in the bracket, so that every scale is found to the last bit."""
    dtype = low.dtype
    integer = np.dtype(f"i{dtype.itemsize}")

    def flip(bits: Array) -> Array:
        return jnp.where(bits < 0, np.iinfo(integer).min - bits, bits)

    def to_float(rank: Array) -> Array:
        value = lax.bitcast_convert_type(flip(rank), dtype)
        return jnp.where(abs(value) < float(jnp.finfo(dtype).tiny) ** 0.5, 0, value)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        past = is_past(to_float(middle))
        return jnp.where(past, low, middle), jnp.where(past, middle, high)

    ranks = tuple(flip(lax.bitcast_convert_type(end, integer)) for end in (low, high))
    low, high = lax.fori_loop(0, 8 * dtype.itemsize, halve, ranks)
    return to_float(low), to_float(high)
