"""Checks on arguments: an error for a known value, NaN (and so a status) for a traced one."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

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


def unmasked(name: str, value: Any) -> Any:
    """Return `value`, unless it hides entries behind a mask that a conversion would drop."""
    if not isinstance(value, np.ma.MaskedArray):
        return value
    if np.ma.is_masked(value):
        raise ValueError(
            f"{name} is a masked array with {np.ma.count_masked(value)} hidden entries, and masks "
            "are not supported. Drop those rows, or fill them (.filled(0)) and give them a "
            "sample_weight of 0."
        )
    return np.ma.getdata(value)


def lists_to_arrays(tree: Any) -> Any:
    """Read each (nested) list of plain numbers, and each pandas object, as one array."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(
            isinstance(item, numbers.Number) or is_numbers(item) for item in node
        )

    def convert(node: Any) -> Any:
        node = unmasked("x0 or a parameter", node)
        return np.asarray(node) if is_numbers(node) or hasattr(node, "to_numpy") else node

    return jax.tree.map(convert, tree, is_leaf=is_numbers)
