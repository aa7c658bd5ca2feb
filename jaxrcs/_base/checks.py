"""Checks on arguments: an error for a known value, NaN (and so a status) for a traced one."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

from .arrays import unmasked
from .control import is_traced


def require_range(
    name: str, value: Any, low: float, high: float = np.inf, *, open_below: bool = False
) -> Any:
    """Return `value` if it lies between `low` and `high`."""
    value = unmasked(name, value)
    known = value if is_traced(value) else np.asarray(value)
    valid = ((known > low) if open_below else (known >= low)) & (known <= high)
    if is_traced(value):
        return jnp.where(valid, value, jnp.nan)
    if not valid.all():
        wanted = f"{'above' if open_below else 'at least'} {low}"
        wanted += f" and at most {high}" if high < np.inf else ""
        raise ValueError(f"{name} must be {wanted}, got {value}.")
    return value


def require_count(name: str, value: Any, low: int) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < low:
        raise ValueError(
            f"{name} must be a Python integer of at least {low}, got {value!r}. "
            "Under jit, make it a static argument."
        )
    return int(value)
