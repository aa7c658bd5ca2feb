"""`jax.jit` for the driver's programs, which are large and would compile slowly."""

import functools
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import jaxlib.version
import numpy as np

from .._base.control import is_traced
from .._kernels.primitive import is_available
from ..operators._sparse import Sparse
from .mappings import Mappings

P = ParamSpec("P")
R = TypeVar("R")

# XLA refuses an option that it does not know, so each is for the versions known to have it.
_VERSION = tuple(map(int, jaxlib.version.__version__.split(".")[:2]))
_OPTIONS: dict[str, Any] = {}
if _VERSION <= (0, 10):
    # The older code generator takes half the time, and only its own sparse products run slower.
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
if _VERSION <= (0, 12):
    # A call's working memory is fresh from the system, so less of it is also quicker.
    _OPTIONS["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
_MAPPINGS = Mappings()


class Compiled(Generic[P, R]):
    """With full-precision products and, outside the caller's own `jit`, our options."""

    def __init__(self, function: Callable[P, R], static: tuple[str, ...]) -> None:
        @functools.wraps(function)
        def precise(*args: P.args, **kwargs: P.kwargs) -> R:
            _MAPPINGS.expect_more()
            with jax.default_matmul_precision("highest"):
                return function(*args, **kwargs)

        self._plain = jax.jit(precise, static_argnames=static)
        self._tuned = jax.jit(precise, static_argnames=static, compiler_options=_OPTIONS)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        if _OPTIONS and not (is_traced(args) or is_inside_jit()):
            return self.on_host(*args, **kwargs)
        _MAPPINGS.make_room()
        return self._plain(*args, **kwargs)

    def on_host(self, *args: P.args, **kwargs: P.kwargs) -> R:
        """For a caller who knows that nothing is traced."""
        _MAPPINGS.make_room()
        tune = _OPTIONS and (is_available() or not _holds_sparse(args))
        return (self._tuned if tune else self._plain)(*args, **kwargs)


def compiled(*static: str) -> Callable[[Callable[P, R]], Compiled[P, R]]:
    return lambda function: Compiled(function, static)


def _holds_sparse(args: Any) -> bool:
    return Sparse in map(type, jax.tree.leaves(args, is_leaf=lambda node: type(node) is Sparse))


def is_inside_jit() -> bool:
    """Whether results are traced even where no argument is."""
    return is_traced(_nothing())


@jax.jit
def _nothing() -> jax.Array:
    return jax.lax.iota(np.int32, 0)
