"""Run a jaxpr on NumPy: a loop over its equations, and a table of rules."""

import functools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from .jaxprs import opened
from .mappings import MAPPINGS
from .rules import RULES, keys

# The primitives that only call a jaxpr, with the parameter that holds it.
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
            program = self._program = _Graph(program).plan()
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


class _Operation(NamedTuple):
    value: int
    operands: tuple[int, ...]
    source: Any  # an equation, or the index of one of its results


class _Graph:
    """The jaxpr with its calls entered, and with repeated equations merged, as XLA would have it.

    Its values are numbered, from the arguments on.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.count = self.arguments = len(opened(jaxpr)[0].invars)
        self.constants: dict[int, Any] = {}
        self.operations: list[_Operation] = []
        self._seen: dict[Hashable, Sequence[int]] = {}
        self.results = self._enter(jaxpr, range(self.arguments))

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

    def _enter(self, closed: Any, operands: Sequence[int]) -> list[int]:
        jaxpr, consts = opened(closed)
        values = dict(zip(jaxpr.invars, operands, strict=True))
        for var, const in zip(jaxpr.constvars, consts, strict=True):
            values[var] = self._constant(const, var.aval.dtype)

        def read(atom: Any) -> int:
            is_literal = isinstance(atom, Literal)
            return self._constant(atom.val, atom.aval.dtype) if is_literal else values[atom]

        for eqn in jaxpr.eqns:
            results = self._equation(eqn, tuple(map(read, eqn.invars)))
            values.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _equation(self, eqn: Any, operands: tuple[int, ...]) -> Sequence[int]:
        name = eqn.primitive.name
        if name in _IDENTITIES:
            return operands
        if name in _CALLS:
            return self._enter(eqn.params[_CALLS[name]], operands)
        if name == "convert_element_type" and eqn.invars[0].aval.dtype == eqn.params["new_dtype"]:
            return operands
        try:
            key: Hashable = name, operands, *eqn.params.values()
            if key in self._seen:
                return self._seen[key]
        except TypeError:  # a parameter has no hash
            key = object()
        self._seen[key] = results = self._append(eqn, operands)
        return results

    def _append(self, eqn: Any, operands: tuple[int, ...]) -> Sequence[int]:
        value = self._number()
        if self._can_fold(eqn, operands):
            self.constants[value] = function_of(eqn)(*map(self.constants.get, operands))
            return [value]
        self.operations.append(_Operation(value, operands, eqn))
        if not eqn.primitive.multiple_results:
            return [value]
        results = [self._number() for _ in eqn.outvars]
        self.operations += [_Operation(each, (value,), i) for i, each in enumerate(results)]
        return results

    def _can_fold(self, eqn: Any, operands: tuple[int, ...]) -> bool:
        name = eqn.primitive.name
        return (
            all(map(self.constants.__contains__, operands))
            and name in RULES
            and not eqn.primitive.multiple_results
            and (name == "broadcast_in_dim" or math.prod(eqn.outvars[0].aval.shape) <= _FOLDED)
        )

    def _constant(self, value: Any, dtype: Any) -> int:
        array = to_numpy(value) if isinstance(value, jax.Array) else np.asarray(value, dtype)
        is_number = isinstance(array, np.ndarray) and not array.ndim
        key = (array.dtype, array.tobytes()) if is_number else id(value)
        if key not in self._seen:
            (number,) = self._seen[key] = [self._number()]
            self.constants[number] = array[()] if is_number else array
        return self._seen[key][0]

    def _number(self) -> int:
        self.count += 1
        return self.count - 1


def _getter(slots: list[int]) -> Callable[[list[Any]], Sequence[Any]]:
    if len(slots) > 1:
        return operator.itemgetter(*slots)
    return operator.itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))
