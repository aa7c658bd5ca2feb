"""Run a jaxpr on NumPy: a loop over its equations, and a table of rules."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .graph import Graph, keeps_dtype
from .mappings import MAPPINGS
from .rules import RULES, keys

# Without transformations to come, these calls are their jaxprs, and these primitives do nothing.
_CALLS = {
    **dict.fromkeys(["jit", "remat2"], "jaxpr"),
    **dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
    "custom_vmap_call": "call",
}
_IDENTITIES = frozenset(
    """
    copy device_put name optimization_barrier reshard sharding_constraint stage stop_gradient
    """.split()
)
_COMPILED = 8  # equations without a rule whose programs are remembered
_FOLDED = 1 << 12  # entries, up to which a value that follows from constants is computed once


class Evaluator:
    """A jaxpr as a function from NumPy values to a list of them. It is planned on first use."""

    def __init__(self, jaxpr: Any) -> None:
        self._program = jaxpr  # until its plan, which is smaller, takes its place

    def __call__(self, *args: Any) -> list[Any]:
        program = self._program
        if not isinstance(program, _Plan):
            program = self._program = _Evaluation(program).plan()
        blank, steps, results = program
        slots = [*args, *blank]
        for function, operands, slot in steps:
            slots[slot] = function(*operands(slots))
        return [slots[slot] for slot in results]


def function_of(eqn: Any) -> Callable[..., Any]:
    """By the primitive's rule. If it has none, or that declines, it is bound as usual."""
    rule = RULES.get(eqn.primitive.name)
    if rule and all(_is_native(atom.aval.dtype) for atom in (*eqn.invars, *eqn.outvars)):
        return rule(eqn, Evaluator) or _bound(eqn)
    return _bound(eqn)


def _bound(eqn: Any) -> Callable[..., Any]:
    primitive, avals = eqn.primitive, tuple(atom.aval for atom in eqn.invars)
    key = primitive, tuple(eqn.params.items()), avals
    try:
        compiled = _compiled(*key)
    except TypeError:  # a parameter has no hash
        compiled = _compiled.__wrapped__(*key)

    def bind(*values: Any) -> Any:
        found = compiled(*(to_jax(a, aval.dtype) for a, aval in zip(values, avals, strict=True)))
        jax.block_until_ready(found)  # or a failed allocation would be waited on for ever
        return list(map(to_numpy, found)) if primitive.multiple_results else to_numpy(found)

    return bind


@functools.lru_cache(_COMPILED)
def _compiled(primitive: Any, params: tuple[Any, ...], avals: tuple[Any, ...]) -> Any:
    """One for each set of `avals`, since JAX would keep the programs of all shapes for ever."""

    def bind(*values: Any) -> Any:
        MAPPINGS.expect_more()
        return primitive.bind(*values, **primitive.get_bind_params(dict(params)))

    bind.__name__ = primitive.name
    return jax.jit(bind)


@functools.cache
def _is_native(dtype: Any) -> bool:
    return keys.is_threefry(dtype) or (isinstance(dtype, np.dtype) and dtype.kind in "biufc")


def to_numpy(value: Any) -> Any:
    """A value of a type that NumPy lacks stays JAX's."""
    if isinstance(value.dtype, np.dtype):
        return np.asarray(value)
    return keys.unwrap(value) if keys.is_threefry(value.dtype) else value


def to_jax(value: Any, dtype: Any) -> Any:
    """As an operand of a primitive."""
    if isinstance(value, np.void):  # the tangent of an integer, which JAX takes only as an array
        return np.asarray(value)
    return keys.wrap(value) if keys.is_threefry(dtype) else value


class _Plan(NamedTuple):
    """The arguments take the first slots, and `blank` the rest: constants, and room for values."""

    blank: list[Any]
    steps: list[tuple[Callable[..., Any], Callable[[list[Any]], Sequence[Any]], int]]
    results: list[int]


class _Evaluation(Graph):
    def called(self, eqn: Any) -> Any:
        name = eqn.primitive.name
        return eqn.params[_CALLS[name]] if name in _CALLS else None

    def is_identity(self, eqn: Any, operands: tuple[int, ...]) -> bool:
        return eqn.primitive.name in _IDENTITIES or keeps_dtype(eqn)

    def folded(self, eqn: Any, constants: list[Any]) -> Any:
        name, size = eqn.primitive.name, math.prod(eqn.outvars[0].aval.shape)
        can_fold = name in RULES and (name == "broadcast_in_dim" or size <= _FOLDED)
        return function_of(eqn)(*constants) if can_fold else None

    def stored(self, value: Any, dtype: Any) -> Any:
        return to_numpy(value) if isinstance(value, jax.Array) else np.asarray(value, dtype)

    def plan(self) -> _Plan:
        """Without what no result needs. A slot is reused once its value is dead, which frees it."""
        slots = {value: value for value in range(self.arguments)}
        blank: list[Any] = []
        free: list[int] = []

        def slot_of(value: int) -> int:
            if value not in slots and free and value not in self.constants:
                slots[value] = free.pop()
            elif value not in slots:
                slots[value] = self.arguments + len(blank)
                blank.append(self.constants.get(value))
            return slots[value]

        results, steps = list(map(slot_of, self.results)), []
        for value, operands, source in reversed(self.operations):
            if value in slots:
                free.append(slots[value])
                is_index = isinstance(source, int)
                function = operator.itemgetter(source) if is_index else function_of(source)
                steps.append((function, _getter(list(map(slot_of, operands))), slots[value]))
        return _Plan(blank, steps[::-1], results)


def _getter(slots: list[int]) -> Callable[[list[Any]], Sequence[Any]]:
    if len(slots) > 1:
        return operator.itemgetter(*slots)
    return operator.itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))
