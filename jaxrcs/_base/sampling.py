"""Medians from a few entries. Sorting all of them would cost more than a step of a solver."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .ordering import in_order
from .tracing import traced_once

_SAMPLES = 64  # enough for a median to withstand a third of the entries being wild
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and miss any period in the rows


@traced_once
def sample(values: Array) -> Array:
    """A fixed number of entries, from all over the last axis."""
    positions = np.sort(np.arange(_SAMPLES) * _GOLDEN % 1)
    index = (positions * values.shape[-1]).astype(np.int32)
    return values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@traced_once
def median(samples: Array, skipped: Array) -> Array:
    """Along the last axis, of the entries that are not `skipped`; 0 if there are none."""
    middle = ((~skipped).sum(-1, keepdims=True, dtype=jnp.int32) - 1) // 2
    ordered = in_order(jnp.where(skipped | jnp.isnan(samples), jnp.inf, samples))
    ranks = np.broadcast_to(np.arange(_SAMPLES, dtype=np.int32), samples.shape)
    return jnp.where(ranks == middle, ordered, 0).sum(-1)


def usual(values: Array) -> Array:
    """The median size of the entries that are not zero."""
    samples = abs(sample(values))
    return median(samples, ~(samples > 0))
