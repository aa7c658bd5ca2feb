"""`jax.jit` for the driver's programs, which are large and would compile slowly."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jaxlib.version
import numpy as np

from .._base.control import is_traced
from ..operators._sparse import Sparse
from .mappings import Mappings

F = TypeVar("F", bound=Callable[..., Any])

# The older CPU code generator takes half the time, and only its sparse products run slower. Later
# versions of XLA no longer have it.
_OPTIONS = (
    {"xla_cpu_use_fusion_emitters": False} if jaxlib.version.__version__.startswith("0.10.") else {}
)
_MAPPINGS = Mappings()


def compiled(*static: str) -> Callable[[F], F]:
    """Compile with full-precision products and, outside the caller's own `jit`, our options."""

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def precise(*args: Any) -> Any:
            _MAPPINGS.expect_more()
            with jax.default_matmul_precision("highest"):
                return function(*args)

        plain = jax.jit(precise, static_argnames=static)
        tuned = jax.jit(precise, static_argnames=static, compiler_options=_OPTIONS)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            _MAPPINGS.make_room()
            return (tuned if _OPTIONS and _may_tune(args) else plain)(*args)

        return cast(F, call)

    return decorate


def _may_tune(args: Any) -> bool:
    leaves = jax.tree.leaves(args, is_leaf=lambda node: type(node) is Sparse)
    if any(issubclass(kind, Sparse | jax.core.Tracer) for kind in set(map(type, leaves))):
        return False
    return not is_inside_jit()


def is_inside_jit() -> bool:
    """Whether results are traced even where no argument is."""
    return is_traced(_nothing())


@jax.jit
def _nothing() -> jax.Array:
    return jax.lax.iota(np.int32, 0)
