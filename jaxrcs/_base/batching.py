"""Dear work that only some problems of a `vmap` need, done for those alone.

`when` makes a whole batch pay if one problem needs it. In nested loops that multiplies: a thousand
curve fits would each take ten times their own steps.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .control import any_in_batch, select, when
from .types import Count, Flag

T = TypeVar("T")


def for_those(flag: Flag, compute: Callable[[], T], otherwise: T, chunk: int) -> T:
    """`when`. Under `vmap` on a CPU, the problems with the `flag` go through `chunk` at a time."""
    if jax.default_backend() != "cpu":
        return when(flag, compute, otherwise)
    closed, (blank, tree) = jax.make_jaxpr(compute)(), jax.tree.flatten(otherwise)

    def function(values: list[Array]) -> list[Array]:
        found = jax.core.eval_jaxpr(closed.jaxpr, values)
        return [jnp.asarray(a, b.dtype) for a, b in zip(found, closed.out_avals, strict=True)]

    @jax.custom_batching.custom_vmap
    def run(flag: Flag, values: list[Array], blank: list[Array]) -> list[Array]:
        return lax.cond(flag, lambda: function(values), lambda: blank)

    run.def_vmap(functools.partial(_in_chunks, function, chunk))
    return jax.tree.unflatten(tree, run(flag, list(closed.consts), blank))


def _in_chunks(
    function: Callable[[list[Array]], list[Array]],
    chunk: int,
    size: int,
    batched: list[Any],
    flags: Array,
    values: list[Array],
    blank: list[Array],
) -> tuple[list[Array], list[bool]]:
    flags = jnp.broadcast_to(flags, (size,))
    blank = [
        a if has else lax.broadcast(a, (size,)) for a, has in zip(blank, batched[2], strict=True)
    ]
    mapped = functools.partial(jax.vmap, function, ([0 if has else None for has in batched[1]],))
    if size <= chunk:
        found = lax.cond(
            any_in_batch(flags.any()),
            lambda: jax.vmap(select)(flags, mapped(axis_size=size)(values), blank),
            lambda: blank,
        )
        return found, [True] * len(blank)
    # The last chunk is filled with places beyond the end, which read a copy and write nothing.
    (order,) = jnp.nonzero(flags, size=size + chunk, fill_value=size)
    count = flags.sum(dtype=jnp.int32)

    def next_chunk(carry: tuple[Count, list[Array]]) -> tuple[Count, list[Array]]:
        places = lax.dynamic_slice_in_dim(order, carry[0], chunk)
        read = jnp.where(places < size, places, places[0])
        own = [a[read] if has else a for a, has in zip(values, batched[1], strict=True)]
        pairs = zip(carry[1], mapped(axis_size=chunk)(own), strict=True)
        return carry[0] + chunk, [old.at[places].set(new, mode="drop") for old, new in pairs]

    found = lax.while_loop(lambda carry: carry[0] < count, next_chunk, (jnp.int32(0), blank))[1]
    return found, [True] * len(blank)
