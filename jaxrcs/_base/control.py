"""Control flow that stays cheap under `vmap`.

A batched predicate makes `lax.cond` run both branches, and makes `lax.while_loop` batch its whole
carry, block indices included. Reducing the predicate over the batch avoids both.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .types import Flag, PyTree

T = TypeVar("T")

_ANGLES = 2039  # a prime, so that rows of a usual length do not line up with it


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Flag) -> Flag:
    """`flag`; under `vmap`, whether it holds for any problem of the batch."""
    return flag


@any_in_batch.def_vmap
def _any_over_batch(size: int, batched: list[bool], flag: Array) -> tuple[Flag, bool]:
    return any_in_batch(jnp.any(flag)), False


def select(flag: Flag, if_true: T, if_false: T) -> T:
    """`jnp.where` over pytrees. Leaves that both sides share are left alone."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), if_true, if_false)


def keep(flag: Flag, new: T, old: T) -> T:
    """`select`, inside code that `any_in_batch(flag)` guards. Without `vmap` it costs nothing."""
    new_leaves, old_leaves = jax.tree.leaves(new), jax.tree.leaves(old)
    changed = [i for i, leaf in enumerate(new_leaves) if leaf is not old_leaves[i]]
    kept = _keep(flag, *([leaves[i] for i in changed] for leaves in (new_leaves, old_leaves)))
    found = dict(zip(changed, kept, strict=True))
    leaves = [found.get(i, leaf) for i, leaf in enumerate(new_leaves)]
    return jax.tree.unflatten(jax.tree.structure(new), leaves)


@jax.custom_batching.custom_vmap
def _keep(flag: Flag, new: list[Array], old: list[Array]) -> list[Array]:
    return [a.astype(b.dtype) for a, b in zip(new, old, strict=True)]


@_keep.def_vmap
def _keep_in_batch(size: int, batched: list[Any], *args: Any) -> tuple[list[Array], list[bool]]:
    axes = jax.tree.map(lambda each: 0 if each else None, tuple(batched))
    moved = [batched[0] or a or b for a, b in zip(*batched[1:], strict=True)]
    out_axes = [0 if each else None for each in moved]
    return jax.vmap(select, axes, out_axes)(*args), moved


def when(flag: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `flag` else `otherwise`, paid for only if some problem needs it."""
    return lax.cond(any_in_batch(flag), lambda: keep(flag, compute(), otherwise), lambda: otherwise)


def is_traced(tree: PyTree) -> bool:
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def ratio(top: Array | float, bottom: Array, default: Array | float = 0.0) -> Array:
    """`top / bottom`, or `default` where `bottom` is zero, with no NaN in the derivative."""
    zero = bottom == 0
    return jnp.where(zero, default, top / jnp.where(zero, 1, bottom))


def finite(array: Array) -> Array:
    """`array`, with zeros in place of NaN and inf."""
    return jnp.where(jnp.isfinite(array), array, 0)


def irregular(like: Array) -> Array:
    """A fixed vector between −1 and 1 with no pattern that a problem might share."""
    # A sine for each entry would take longer than a product with a matrix, so angles are added.
    fine = np.arange(1, min(like.size, _ANGLES) + 1) ** 1.5
    if like.size <= _ANGLES:
        return jnp.asarray(np.sin(fine), like.dtype)
    coarse = np.arange(-(-like.size // _ANGLES))[:, None] ** 2.5
    factors = np.sin(fine)[None], np.cos(coarse), np.cos(fine)[None], np.sin(coarse)
    a, b, c, d = (jnp.asarray(factor, like.dtype) for factor in factors)
    return (a * b + c * d).ravel()[: like.size]
