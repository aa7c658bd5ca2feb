"""Control flow that stays cheap under `vmap`.

A batched predicate makes `lax.cond` run both branches, and makes `lax.while_loop` batch its whole
carry, block indices included. Reducing the predicate over the batch avoids both.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._types import Flag, PyTree

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Flag) -> Flag:
    """`flag`; under `vmap`, whether it holds for any problem of the batch."""
    return jnp.any(flag)


@any_in_batch.def_vmap
def _any_over_batch(size: int, batched: list[bool], flag: Array) -> tuple[Flag, bool]:
    return any_in_batch(jnp.any(flag)), False


def select(flag: Flag, if_true: T, if_false: T) -> T:
    """`jnp.where` over pytrees. Leaves that both sides share are left alone."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), if_true, if_false)


def when(flag: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `flag` else `otherwise`, paid for only if some problem needs it."""
    return lax.cond(
        any_in_batch(flag), lambda: select(flag, compute(), otherwise), lambda: otherwise
    )


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def ratio(top: Array | float, bottom: Array, default: Array | float = 0.0) -> Array:
    """`top / bottom`, or `default` where `bottom` is zero, with no NaN in the derivative."""
    zero = bottom == 0
    return jnp.where(zero, default, top / jnp.where(zero, 1, bottom))
