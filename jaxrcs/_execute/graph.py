"""A jaxpr with its calls entered, its repeated equations merged and its constants folded."""

import abc
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

from .jaxprs import opened


class Operation(NamedTuple):
    value: int
    operands: tuple[int, ...]
    source: Any  # an equation, or the index of one of its results


class Graph(abc.ABC):
    """Its values are numbered, from the arguments on."""

    def __init__(self, jaxpr: Any) -> None:
        self.count = self.arguments = len(opened(jaxpr)[0].invars)
        self.constants: dict[int, Any] = {}
        self.operations: list[Operation] = []
        self._seen: dict[Hashable, Sequence[int]] = {}
        self.results = self._enter(jaxpr, range(self.arguments))

    @abc.abstractmethod
    def called(self, eqn: Any) -> Any:
        """The jaxpr that can stand for `eqn`, or None."""

    @abc.abstractmethod
    def is_identity(self, eqn: Any, operands: tuple[int, ...]) -> bool: ...

    @abc.abstractmethod
    def folded(self, eqn: Any, constants: list[Any]) -> Any:
        """The one result of `eqn`, or None to leave it for later."""

    @abc.abstractmethod
    def stored(self, value: Any, dtype: Any) -> Any:
        """A constant, as it is kept."""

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
        if self.is_identity(eqn, operands):
            return operands
        if (jaxpr := self.called(eqn)) is not None:
            return self._enter(jaxpr, operands)
        try:
            key: Hashable = eqn.primitive.name, operands, *eqn.params.values()
            if key in self._seen and not eqn.effects:
                return self._seen[key]
        except TypeError:  # a parameter has no hash
            key = object()
        self._seen[key] = results = self._append(eqn, operands)
        return results

    def _append(self, eqn: Any, operands: tuple[int, ...]) -> Sequence[int]:
        is_single = not eqn.primitive.multiple_results
        if is_single and all(map(self.constants.__contains__, operands)):
            found = self.folded(eqn, [self.constants[each] for each in operands])
            if found is not None:
                return [self._remembered(found)]
        value = self._number()
        self.operations.append(Operation(value, operands, eqn))
        if is_single:
            return [value]
        results = [self._number() for _ in eqn.outvars]
        self.operations += [Operation(each, (value,), i) for i, each in enumerate(results)]
        return results

    def _constant(self, value: Any, dtype: Any) -> int:
        return self._remembered(self.stored(value, dtype))

    def _remembered(self, array: Any) -> int:
        is_number = isinstance(array, np.ndarray | np.generic) and not array.ndim
        key = (array.dtype, array.tobytes()) if is_number else id(array)
        if key not in self._seen:
            (number,) = self._seen[key] = [self._number()]
            self.constants[number] = array[()] if is_number else array
        return self._seen[key][0]

    def _number(self) -> int:
        self.count += 1
        return self.count - 1


def keeps_dtype(eqn: Any) -> bool:
    """Whether it is a conversion that changes no bit."""
    is_conversion = eqn.primitive.name == "convert_element_type"
    return is_conversion and eqn.invars[0].aval.dtype == eqn.params["new_dtype"]
