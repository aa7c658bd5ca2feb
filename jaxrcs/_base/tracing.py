"""Tracing is most of a first call, and a solve calls some functions dozens of times alike."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

P = ParamSpec("P")
T = TypeVar("T")

_SHAPES = 16  # for which a function remembers its trace


def traced_once(function: Callable[P, T]) -> Callable[P, T]:
    """For a function of pytrees of arrays. Later calls copy the equations of the first."""

    @functools.lru_cache(_SHAPES)
    def jitted(shapes: tuple[Any, ...]) -> Callable[P, T]:
        """One for each, since JAX would keep the traces of all shapes for ever."""
        return jax.jit(lambda *args, **options: function(*args, **options), inline=True)

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> T:
        return jitted(tuple(map(jnp.shape, jax.tree.leaves(args))))(*args, **options)

    return call
