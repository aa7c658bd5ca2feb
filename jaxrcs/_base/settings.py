"""Which leaves of `x` are unknowns, and which are the settings of an equinox model.

A module that holds only numbers is a record of unknowns, like a dict. One that also holds a
function, a string, a bool, a key or a count is a model, and only its floating arrays are unknowns.
"""

import dataclasses
import numbers
import re
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .types import PyTree


def unknowns(x: PyTree, *, indices: bool = True) -> PyTree | None:
    """For each leaf of `x`, whether it is an unknown. None if all are.

    `indices` is whether an array of integers is enough to make a module a model.
    """

    def is_model(node: Any) -> bool:
        leaves = jax.tree.leaves(node) if _is_module(node) else []
        return any(map(eqx.is_inexact_array, leaves)) and (
            any(_is_setting(leaf, indices) for leaf in leaves) or _has_count(node)
        )

    def flags(node: Any) -> PyTree:
        return jax.tree.map(eqx.is_inexact_array if is_model(node) else lambda _: True, node)

    has_model = any(map(is_model, modules_in(x)))
    return jax.tree.map(flags, x, is_leaf=_is_module) if has_model else None


def numbers_only(like_x: PyTree) -> PyTree:
    """With None for the functions, strings, flags and keys of its modules."""

    def strip(node: Any) -> Any:
        is_kept = (lambda leaf: not _is_setting(leaf, False)) if _is_module(node) else True
        return eqx.filter(node, is_kept)

    return jax.tree.map(strip, like_x, is_leaf=_is_module) if modules_in(like_x) else like_x


def modules_in(x: PyTree) -> list[eqx.Module]:
    """The outermost ones."""
    return list(filter(_is_module, jax.tree.leaves(x, is_leaf=_is_module)))


def _is_module(node: Any) -> bool:
    return isinstance(node, eqx.Module)


def _is_setting(leaf: Any, indices: bool) -> bool:
    if eqx.is_array(leaf):
        is_index = indices and jnp.issubdtype(leaf.dtype, jnp.integer)
        return is_index or leaf.dtype == bool or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    is_number = isinstance(leaf, numbers.Number) or hasattr(leaf, "to_numpy")
    return isinstance(leaf, bool) or not is_number


def _has_count(module: eqx.Module) -> bool:
    """A Python integer in a field that is declared as one."""
    for field in dataclasses.fields(module):
        value = None if field.metadata.get("static") else getattr(module, field.name, None)
        words = set(re.findall(r"\w+", str(field.type)))
        own = jax.tree.leaves(value, is_leaf=_is_module)
        if "int" in words and "float" not in words and any(isinstance(a, int) for a in own):
            return True
        if any(map(_has_count, modules_in(value))):
            return True
    return False
