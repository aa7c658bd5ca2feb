"""Step sizes for `RCS`, as functions of the block step count `k`. Any optax schedule works too."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._base.checks import require_range

__all__ = ["Polyak", "diminishing", "fixed_horizon", "geometric", "polyak", "quadratic_growth"]

Schedule = Callable[[ArrayLike], Array]


def diminishing(scale: Any) -> Schedule:
    """`Δ / (√(k + 1) log(k + 2))`, the paper's rule for convex problems. `scale` is Δ."""
    scale = _positive("scale", scale)
    return lambda k: scale / (jnp.sqrt(k + 1.0) * jnp.log(k + 2.0))


def quadratic_growth(kappa: Any, blocks: int, offset: Any = None) -> Schedule:
    """`N κ / (k + offset)`, for problems with `dist²(x, X*) ≤ κ (f(x) − f*)`.

    The paper has `offset=1`, whose first steps are huge. The default, N, starts at κ.

    >>> float(quadratic_growth(2.0, blocks=10)(10))
    1.0
    """
    kappa = _positive("kappa", kappa)
    offset = _positive("offset", blocks if offset is None else offset)
    return lambda k: blocks * kappa / (jnp.asarray(k, float) + offset)


def fixed_horizon(scale: Any, steps: int) -> Schedule:
    """`Δ / √(T + 1)` throughout, the paper's rule for weakly convex problems. `steps` is T."""
    size = _positive("scale", scale) / (require_range("steps", steps, 0) + 1.0) ** 0.5
    return lambda k: jnp.full(jnp.shape(k), size)


def geometric(initial: Any, decay: Any, every: int = 1) -> Schedule:
    """`initial × decay^(k / every)`. With `every=N`, `decay` is the factor per epoch.

    >>> float(geometric(1.0, 0.5, every=10)(20))
    0.25
    """
    initial, every = _positive("initial", initial), _positive("every", every)
    decay = require_range("decay", decay, 0, 1, open_below=True)
    return lambda k: initial * decay ** (jnp.asarray(k, float) / every)


class Polyak(eqx.Module):
    """What `polyak` returns. It depends on the iterate, so only `RCS` can evaluate it."""

    optimum: Any


def polyak(optimum: Any = 0.0) -> Polyak:
    """`(f(x) − f*) / ‖r‖²` for a known optimal value `f*`, with `r` a full subgradient.

    It is computed at the start of each epoch, so that a block step still costs a block.
    """
    return Polyak(optimum)


def _positive(name: str, value: Any) -> Any:
    return require_range(name, value, 0, open_below=True)
