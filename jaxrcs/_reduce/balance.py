"""Divisors that bring the rows to like sizes. They are powers of two, which are exact."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.control import finite, irregular, ratio
from .._base.sampling import usual
from .._base.types import Flag, Rows
from .._model.terms import Joint, Terms
from ..operators import Operator

# Times the usual row, from which one is scaled down: beyond what the luck of two probes makes of
# equal rows. Where one table could serve all rows, a table each costs time, and must be needed.
OVERSIZED, HARMFUL = 32, 1e4
_MORE_PROBES = 8  # to tell that a row is small, which two probes often make it by chance
_UNEVEN = 8


def balancing(M: Operator, dtype: Any, oversized: float) -> Rows:
    """Take each row over `oversized` times the usual one to about that size.

    Such a row would decide the norm of every column that it touches.
    """
    sizes = _sizes(M, dtype, 2)
    excess = finite(ratio(sizes, usual(sizes)))
    return _power(excess, excess > oversized)


def is_even(M: Operator, dtype: Any) -> Flag:
    """Whether no row is `HARMFUL`. That is far beyond the luck of even one probe."""
    sizes = _sizes(M, dtype, 1)
    typical = usual(sizes)
    return ~((sizes.max() > HARMFUL * typical) & (typical > 0))


def levelled(M: Operator, dtype: Any, H: Terms) -> Rows:
    """The same, but the rows of a joint term go by the largest of their group, up as well as down.

    Their scale is arbitrary: a weight or a multiplier makes up for it.
    """
    sizes = H.pooled(_sizes(M, dtype, _MORE_PROBES))
    excess = finite(ratio(sizes, usual(sizes)))
    scaled = excess > OVERSIZED
    for _, placement in H.find(Joint):
        own = placement.gather(excess)
        scaled = placement.put(scaled, (own > _UNEVEN) | ((own > 0) & (own < 1 / _UNEVEN)))
    return _power(excess, scaled)


def _sizes(M: Operator, dtype: Any, probes: int) -> Rows:
    wave = irregular(jnp.zeros(probes * M.shape[1], dtype)).reshape(probes, -1)
    return jax.lax.stop_gradient(abs(jax.lax.map(M._mv, wave)).max(0))


def _power(excess: Rows, scaled: Rows) -> Rows:
    """The next power of two, where `scaled`: twice the `excess` without its mantissa."""
    bits, info = np.dtype(f"i{excess.dtype.itemsize}"), jnp.finfo(excess.dtype)
    exponent = jax.lax.bitcast_convert_type(excess, bits) & bits.type(-1 << info.nmant)
    return jnp.where(scaled, 2 * jax.lax.bitcast_convert_type(exponent, excess.dtype), 1)
