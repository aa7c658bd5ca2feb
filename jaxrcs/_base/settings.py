"""Which leaves of `x` are unknowns, and which are the settings of an equinox model.

A module that holds only numbers is a record of unknowns, like a dict. One that also holds a
function, a string, a bool, a key or a count is a model, and only its floating arrays are unknowns.
"""

import dataclasses
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .types import PyTree


def unknowns(x: PyTree) -> PyTree | None:
    """For each leaf of `x`, whether it is an unknown. None if all are."""
    if not any(map(_is_model, modules_in(x))):
        return None

    def flags(node: Any) -> PyTree:
        is_model = _is_module(node) and _is_model(node)
        return jax.tree.map(eqx.is_inexact_array if is_model else lambda _: True, node)

    return jax.tree.map(flags, x, is_leaf=_is_module)


def modules_in(x: PyTree) -> list[eqx.Module]:
    """The outermost ones."""
    return list(filter(_is_module, jax.tree.leaves(x, is_leaf=_is_module)))


def _is_module(node: Any) -> bool:
    return isinstance(node, eqx.Module)


def _is_model(module: eqx.Module) -> bool:
    leaves = jax.tree.leaves(module)
    has_array = any(map(eqx.is_inexact_array, leaves))
    return has_array and (any(map(_is_setting, leaves)) or _has_count(module))


def _is_setting(leaf: Any) -> bool:
    if eqx.is_array(leaf):
        return leaf.dtype == bool or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    is_number = isinstance(leaf, numbers.Number) or hasattr(leaf, "to_numpy")
    return isinstance(leaf, bool) or not is_number


def _has_count(module: eqx.Module) -> bool:
    """An array of integers, or an integer in a field that is declared as one."""
    for field in dataclasses.fields(module):
        if field.metadata.get("static"):
            continue
        value, declared = getattr(module, field.name, None), str(field.type).lower()
        if any(map(_has_count, modules_in(value))):
            return True
        own = jax.tree.leaves(value, is_leaf=_is_module)
        if any(isinstance(leaf, int) for leaf in own) and "int" in declared:
            return True
        if any(eqx.is_array(a) and a.ndim and a.dtype.kind in "iu" for a in own):
            return True
    return False
