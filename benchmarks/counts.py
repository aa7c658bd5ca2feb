"""How long the solver's programs are: tracing, compiling and running pay for each equation."""

from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax

from jaxrcs._execute import evaluator, execution
from jaxrcs._execute.jaxprs import opened


def equations(function: Callable[..., Any], *args: Any) -> int:
    """Of `function` as XLA gets it, with those of all its loops, branches and calls."""

    def count(jaxpr: Any) -> int:
        return sum(1 + sum(map(count, _nested(eqn))) for eqn in opened(jaxpr)[0].eqns)

    return count(jax.make_jaxpr(function)(*args))


def _nested(eqn: Any) -> Iterator[Any]:
    for param in eqn.params.values():
        for each in param if isinstance(param, tuple) else [param]:
            if hasattr(opened(each)[0], "eqns") or hasattr(opened(opened(each)[0])[0], "eqns"):
                yield opened(each)[0]


def operations(call: Callable[[], Any]) -> int:
    """That the NumPy evaluator runs in a call."""
    function_of, runs = evaluator.function_of, [0]

    def counted(eqn: Any) -> Callable[..., Any]:
        function = function_of(eqn)

        def run(*values: Any) -> Any:
            runs[0] += 1
            return function(*values)

        return run

    try:
        execution._stage_evaluated.cache_clear()
        with mock.patch.object(evaluator, "function_of", counted):
            call()  # the first also folds constants
            runs[0] = 0
            call()
    finally:
        execution._stage_evaluated.cache_clear()
    return runs[0]
