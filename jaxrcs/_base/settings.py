"""Which leaves of `x` are unknowns, and which are the settings of an equinox model.

Where a module holds floating arrays, those are its unknowns, and its Python numbers are not. A
module with none is a record of unknowns, like a dict. Functions, strings, flags, keys and the
numbers of equinox's own layers are always settings.
"""

import dataclasses
import numbers
import re
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .types import PyTree


def unknowns(x: PyTree, *, indices: bool = True) -> PyTree | None:
    """For each leaf of `x`, whether it is an unknown. None if all are.

    `indices` is whether integer arrays are settings in a module that has no others.
    """

    def flags(node: Any) -> PyTree:
        if not _is_module(node):
            return True
        leaves, tree = jax.tree.flatten(node)
        fixed = list(_declared_settings(node))
        if any(map(eqx.is_inexact_array, leaves)):
            is_model = indices or any(fixed)
            fixed = [
                own or _is_plain(leaf) or (is_model and _is_index(leaf))
                for leaf, own in zip(leaves, fixed, strict=True)
            ]
        return jax.tree.unflatten(tree, [not each for each in fixed])

    if not modules_in(x):
        return None
    found = jax.tree.map(flags, x, is_leaf=_is_module)
    return None if all(jax.tree.leaves(found)) else found


def unclear(x: PyTree) -> dict[int, str]:
    """The Python numbers that are left fixed although nothing says that they are settings: their
    places among the leaves of `x`, and their names."""
    found, first = {}, 0
    for node in jax.tree.leaves(x, is_leaf=_is_module):
        leaves = jax.tree.leaves_with_path(node)
        if _is_module(node) and any(eqx.is_inexact_array(leaf) for _, leaf in leaves):
            pairs = zip(leaves, _declared_settings(node), strict=True)
            for i, ((path, leaf), is_setting) in enumerate(pairs, first):
                if _is_plain(leaf) and not is_setting:
                    found[i] = type(node).__name__ + jax.tree_util.keystr(path)
        first += len(leaves)
    return found


def numbers_only(like_x: PyTree) -> PyTree:
    """With None for the functions, strings, flags and keys of its modules."""

    def strip(node: Any) -> Any:
        is_kept = (lambda leaf: not _is_no_number(leaf)) if _is_module(node) else True
        return eqx.filter(node, is_kept)

    return jax.tree.map(strip, like_x, is_leaf=_is_module) if modules_in(like_x) else like_x


def modules_in(x: PyTree) -> list[eqx.Module]:
    """The outermost ones."""
    return list(filter(_is_module, jax.tree.leaves(x, is_leaf=_is_module)))


def _is_module(node: Any) -> bool:
    return isinstance(node, eqx.Module)


def _is_plain(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Number) and not eqx.is_array(leaf)


def _is_index(leaf: Any) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer)


def _is_no_number(leaf: Any) -> bool:
    if eqx.is_array(leaf):
        return leaf.dtype == bool or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    is_number = isinstance(leaf, numbers.Number) or hasattr(leaf, "to_numpy")
    return isinstance(leaf, bool) or not is_number


def _declared_settings(module: eqx.Module) -> Iterator[bool]:
    """For each leaf, whether its type or its field makes it a setting."""
    fields = {field.name: field for field in dataclasses.fields(module)}
    children = jax.tree.leaves_with_path(
        module, is_leaf=lambda n: n is not module and _is_module(n)
    )
    for path, leaf in children:
        if _is_module(leaf):
            yield from _declared_settings(leaf)
        else:
            field = fields[path[0].name]
            is_declared = _is_count(field, leaf) or _is_of_equinox(module, field)
            yield _is_no_number(leaf) or (_is_plain(leaf) and is_declared)


def _is_count(field: dataclasses.Field[Any], leaf: Any) -> bool:
    words = set(re.findall(r"\w+", str(field.type)))
    return isinstance(leaf, int) and "int" in words and "float" not in words


def _is_of_equinox(module: eqx.Module, field: dataclasses.Field[Any]) -> bool:
    layers = (kind for kind in type(module).__mro__ if kind.__module__.startswith("equinox."))
    return any(field.name in getattr(kind, "__dataclass_fields__", ()) for kind in layers)
