"""`jax.jit` for the driver's programs, which are large and would compile slowly."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jaxlib.version
import numpy as np

from ._control import is_traced

F = TypeVar("F", bound=Callable[..., Any])

# The older CPU code generator takes half the time. Later versions of XLA no longer have it.
_OPTIONS = (
    {"xla_cpu_use_fusion_emitters": False} if jaxlib.version.__version__.startswith("0.10.") else {}
)


def compiled(*static: str) -> Callable[[F], F]:
    """Compile with full-precision products and, outside the caller's own `jit`, our options."""

    def decorate(function: F) -> F:
        precise = jax.default_matmul_precision("highest")(function)
        nested = jax.jit(precise, static_argnames=static)
        alone = jax.jit(precise, static_argnames=static, compiler_options=_OPTIONS)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            inside = not _OPTIONS or is_traced((jax.lax.iota(np.int32, 1), args))
            return (nested if inside else alone)(*args)

        return cast(F, call)

    return decorate
