"""The table of rules.

A rule takes an equation, and a way to turn a jaxpr into a function. It returns the function of the
equation's operands, or None to decline. A value of shape () may be an array or a NumPy scalar. No
function may write to an operand, or return another dtype than the equation's.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax

Function = Callable[..., Any]
Nested = Callable[[Any], Function]
Rule = Callable[[Any, Nested], Function | None]

RULES: dict[str, Rule] = {}


def rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def expanded(function: Function, operands: Sequence[Any], nested: Nested) -> Function:
    """A JAX `function` with one result, by the rules of its own primitives."""
    shapes = (jax.ShapeDtypeStruct(each.shape, each.dtype) for each in operands)
    evaluate = nested(jax.make_jaxpr(function)(*shapes))
    return lambda *values: evaluate(*values)[0]


def operand(eqn: Any, index: int = 0) -> Any:
    """Its shape and dtype."""
    return eqn.invars[index].aval


def result(eqn: Any, index: int = 0) -> Any:
    return eqn.outvars[index].aval
