"""Autodiff exactly on a kink need not give a subgradient: `relu(x) − relu(−x)` has slope 0 at 0.

Gradients beside the kink are true ones, and so is their mean. That confirms a zero, or shows the
way down.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.control import irregular
from ..._base.types import Point, Scalar

_BESIDE = 0.6  # a power of eps: far enough for a gradient to change by more than its rounding
_ROUNDINGS = 16
_LENGTHS = 2.0 ** np.arange(64)  # the steps that are tried, in units of that distance


def slope_around(gradient: Callable[[Point], Point], x: Point, eps: float) -> tuple[Point, Point]:
    """The mean gradient at two points on opposite sides of `x`, and its rounding error."""
    step = eps**_BESIDE * irregular(x) * (abs(x) + _size(x))
    first, second = jax.lax.map(gradient, jnp.stack([x + step, x - step]))
    error = eps ** (1 - _BESIDE) * abs(first - second) + eps * abs(first)
    return (first + second) / 2, _ROUNDINGS * error


def best_along(value: Callable[[Point], Scalar], x: Point, direction: Point, eps: float) -> Point:
    """The lowest of some points on a ray, from very near `x` to very far."""
    unit = eps**_BESIDE * _size(x) * direction / abs(direction).max()
    lengths = jnp.asarray(_LENGTHS, x.dtype)
    values = jax.lax.map(lambda length: value(x + length * unit), lengths)
    return x + lengths[jnp.where(jnp.isfinite(values), values, jnp.inf).argmin()] * unit


def _size(x: Point) -> Scalar:
    return jnp.where((x != 0).any(), abs(x).mean(), 1)
