"""A traced function of flat arrays, and the two ways to run it on known values."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jaxlib.version
import numpy as np

from .evaluator import Evaluator, to_jax, to_numpy
from .jaxprs import opened
from .mappings import MAPPINGS
from .process import collector_paused, one_blas_thread
from .simplify import simplified

SWITCH = "JAXRCS_COMPILE"

# XLA refuses an option that it does not know, so each is for the versions known to have it.
_VERSION = tuple(map(int, jaxlib.version.__version__.split(".")[:2]))
OPTIONS: dict[str, Any] = {}
if _VERSION <= (0, 10):
    # The older code generator takes half the time, and only its own sparse products run slower.
    OPTIONS["xla_cpu_use_fusion_emitters"] = False
if _VERSION <= (0, 12):
    # A call's working memory is fresh from the system, so less of it is also quicker.
    OPTIONS["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"


def is_evaluated(load: float, args: Sequence[Any] = ()) -> bool:
    """Whether NumPy runs a program on these known arguments, which is all that decides its bits."""
    return (
        load <= 1
        and os.environ.get(SWITCH, "0").lower() in ("", "0", "false", "off", "no")
        and jax.default_backend() == "cpu"
        and all(a.sharding.num_devices == 1 for a in args if isinstance(a, jax.Array))
    )


class Staged:
    """Attributes:
    x64: whether it was traced with `jax_enable_x64`, as all that is done to it must then be.
    load: its work, as a share of the most that is quicker on NumPy than compiled.
    tuned: whether XLA gets our options.
    avals: those of its results.
    """

    def __init__(
        self,
        function: Callable[..., Sequence[Any]],
        avals: Sequence[Any],
        x64: bool,
        load: float,
        tuned: bool = True,
    ) -> None:
        self.x64, self.load, self.tuned = x64, load, tuned
        self.name = function.__name__
        self.variants: dict[Any, Any] = {}  # what transformations have made of it
        self._function, self._arguments = function, avals
        self.avals, self.effects = self._traced.out_avals, self._traced.effects

    def __repr__(self) -> str:
        return self.name

    @contextlib.contextmanager
    def context(self) -> Iterator[None]:
        """Lowering traces the twins of kernels, so it too needs products of full precision."""
        with (
            jax.enable_x64(self.x64),
            jax.disable_jit(False),
            jax.default_matmul_precision("highest"),
        ):
            yield

    def inline(self, *args: Any) -> list[Any]:
        """Its equations, bound one by one."""
        return jax.core.eval_jaxpr(*opened(self.jaxpr), *args)

    def __call__(self, *args: Any) -> list[Any]:
        """Even under the caller's `jit`. NumPy's results are NumPy's arrays."""
        with jax.core.eval_context(), self.context():
            MAPPINGS.make_room()
            if not is_evaluated(self.load, args):
                # Reading a result before its allocation has failed would wait for ever.
                return jax.block_until_ready(self._compiled(*args))
            with np.errstate(all="ignore"), one_blas_thread(), collector_paused():
                found = self._evaluator(*map(to_numpy, args))
            return [to_jax(a, aval.dtype) for a, aval in zip(found, self.avals, strict=True)]

    @functools.cached_property
    def jaxpr(self) -> Any:
        """For XLA and for transformations."""
        with self.context(), collector_paused():
            found = simplified(self._traced)
        vars(self).pop("_traced", None)
        return found

    @functools.cached_property
    def _traced(self) -> Any:
        def program(*args: Any) -> Any:  # JAX keeps a trace for as long as its function lives
            return self._function(*args)

        with self.context(), collector_paused():
            return jax.make_jaxpr(program)(*self._arguments)

    @functools.cached_property
    def _evaluator(self) -> Evaluator:
        """It takes the jaxpr, which holds megabytes and is seldom wanted again."""
        evaluator = Evaluator(self._traced)
        vars(self).pop("_traced", None)
        return evaluator

    @functools.cached_property
    def _compiled(self) -> Callable[..., list[Any]]:
        jaxpr = self.jaxpr

        def program(*args: Any) -> list[Any]:
            MAPPINGS.expect_more()
            return jax.core.eval_jaxpr(*opened(jaxpr), *args)

        program.__name__ = self.name
        return jax.jit(program, compiler_options=OPTIONS if self.tuned else None)
