"""The usual size of an atom's argument.

A cone that says `a² ≤ u × 1` is badly scaled unless `a` is about 1. So each atom measures its
argument in a unit of this size. Any unit gives the same problem.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.control import finite, ratio
from ..programs.flow import Flow
from ..programs.program import Var

_HARMLESS = 5  # binary digits by which a size may differ from 1, and leave the unit at that


def usual_point(flow: Flow, data: Sequence[Any], equalities: Sequence[tuple[Var, Var]]) -> Array:
    """Equal entries, as large as the linear `equalities` ask, such as a budget; or the origin."""

    def misses(x: Array) -> Array:
        sides = (flow.evaluate(data, pair, {flow.x: x}) for pair in equalities)
        return jnp.concatenate([jnp.ravel(left - right) for left, right in sides])

    origin = jnp.zeros(flow.size, flow.dtype)
    if not equalities:
        return origin
    offset, slope = jax.jvp(misses, (origin,), (origin + 1,))
    return origin + finite(ratio(abs(offset).max(), abs(slope).max()))


def unit(sizes: Array, limit: Array | None, power: Any) -> Array:
    """A power of two. It is near the argument whose `power` is the `limit`, if there is one, and
    else near the mean of the `sizes`."""
    size = abs(finite(sizes)).mean()
    if limit is not None:
        asked = abs(finite(jnp.asarray(limit, size.dtype))).mean() ** (1 / power)
        size = jnp.where(jnp.isfinite(asked) & (asked > 0), asked, size)
    exponent = finite(jnp.round(jnp.log2(lax.stop_gradient(size))))
    return jnp.exp2(jnp.where(abs(exponent) > _HARMLESS, exponent, 0))
