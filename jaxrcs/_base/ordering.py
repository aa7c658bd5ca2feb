"""Searches among floats, by way of the integers that count them in order."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .control import any_in_batch


def bisect(is_past: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
    """Halve the number of floats in the bracket, so that every scale is found to the last bit."""
    dtype = low.dtype

    def to_float(rank: Array) -> Array:
        value = _of_rank(rank, dtype)
        return jnp.where(abs(value) < float(jnp.finfo(dtype).tiny) ** 0.5, 0, value)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        past = is_past(to_float(middle))
        is_closed = high - 1 <= low
        return jnp.where(past | is_closed, low, middle), jnp.where(past & ~is_closed, middle, high)

    def is_open(bracket: tuple[Array, Array]) -> Array:
        return any_in_batch((bracket[1] - 1 > bracket[0]).any())

    low, high = lax.while_loop(is_open, halve, (_rank(low), _rank(high)))
    return to_float(low), to_float(high)


def in_order(values: Array) -> Array:
    """Along the last axis, with no derivative. XLA sorts integers several times faster."""
    return _of_rank(lax.sort(_rank(values), is_stable=False), values.dtype)


def kth_largest(rows: Array, k: Array) -> Array:
    """Of each row, with k rounded up."""
    size = rows.shape[1]
    index = (size - jnp.ceil(lax.stop_gradient(k))).clip(0, size - 1).astype(jnp.int32)
    return jnp.take_along_axis(in_order(rows), index[:, None], 1, mode="clip")[:, 0]


def _rank(values: Array) -> Array:
    return _flip(lax.bitcast_convert_type(values, np.dtype(f"i{values.dtype.itemsize}")))


def _of_rank(rank: Array, dtype: Any) -> Array:
    return lax.bitcast_convert_type(_flip(rank), dtype)


def _flip(bits: Array) -> Array:
    return jnp.where(bits < 0, np.iinfo(bits.dtype).min - bits, bits)
