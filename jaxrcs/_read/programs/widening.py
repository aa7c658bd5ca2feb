"""A program in single precision, as one in double precision."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from ..._execute.jaxprs import EQUINOX_LOOP
from .calls import nested_ops
from .program import CUSTOM, Aval, Eqn, Program, Var, needed
from .rules import ELEMENTWISE
from .trace import Builder

_WIDER = {np.dtype("f4"): np.dtype("f8"), np.dtype("c8"): np.dtype("c16")}
_JUMPS = frozenset(["floor", "ceil", "round", "sign", "rem"])


class _Fixed(Exception):
    """An equation works in one precision only."""


def widened(program: Program) -> Program | None:
    """None if it has nothing to widen, or sends x through something that cannot be, such as a
    callback. Its data are wide too."""
    if not any(aval.dtype in _WIDER for aval in program.avals.values()):
        return None
    try:
        return _Widening(program).result()
    except _Fixed:
        return None


def wide_type(dtype: Any) -> Any:
    return _WIDER.get(dtype, dtype)


class _Widening:
    """Each value keeps its name. One that follows from the data alone also has a narrow twin.

    Whatever jumps reads those twins, so that masks and bins are the ones that the user sees.
    """

    def __init__(self, program: Program) -> None:
        self.program, self.varying = program, set(program.args)
        self.avals = {var: Aval(a.shape, wide_type(a.dtype)) for var, a in program.avals.items()}
        self.eqns: list[Eqn] = []
        self.twins: dict[Var, Var] = {}

    def result(self) -> Program:
        old = self.program
        for var in old.consts:
            self._convert(var, self._twin(var))
        for eqn in old.eqns:
            if self.varying.isdisjoint(eqn.ins):
                self._of_data(eqn)
            else:
                self.varying.update(eqn.outs)
                self._of_unknowns(eqn)
        eqns = needed(self.eqns, old.outs)
        return Program(self.avals, old.args, old.consts, eqns, old.outs, (old,), original=old)

    def _of_data(self, eqn: Eqn) -> None:
        is_smooth = eqn.op not in _JUMPS and all(map(self._is_narrow, eqn.outs))
        is_plain = eqn.op not in CUSTOM and not any(nested_ops(eqn.params))
        wide = self._wide(eqn) if is_smooth and is_plain else None
        self._as_written(eqn, converted=wide is None)
        self.eqns += [wide] if wide else []

    def _of_unknowns(self, eqn: Eqn) -> None:
        avals = [self.program.avals[var] for var in eqn.outs]
        if any(aval.is_real and aval.dtype.itemsize < 4 for aval in avals):
            raise _Fixed
        if wide := self._wide(eqn):
            self.eqns.append(wide)
        elif any(map(self._is_narrow, self.varying.intersection(eqn.ins))):
            raise _Fixed
        else:  # as when random bits become a float
            self._as_written(eqn, converted=True)

    def _as_written(self, eqn: Eqn, converted: bool) -> None:
        twin = eqn._replace(
            ins=tuple(map(self._twin, eqn.ins)), outs=tuple(map(self._twin, eqn.outs))
        )
        self.eqns.append(twin)
        for narrow, var in zip(twin.outs, eqn.outs, strict=True) if converted else ():
            self._convert(narrow, var)

    def _wide(self, eqn: Eqn) -> Eqn | None:
        """None if its primitive does not give wide results for wide operands."""
        ops = {eqn.op, *nested_ops(eqn.params)}
        is_foreign = any("callback" in op or "ffi" in op for op in ops)
        if is_foreign or ops & {EQUINOX_LOOP, "pallas_call"}:
            return None
        try:
            wide = eqn._replace(params=_wide_parameter(eqn.params))
            if eqn.primitive is None or eqn.op in ELEMENTWISE:
                return wide
            operands = (jax.core.ShapedArray(*self.avals[var]) for var in eqn.ins)
            with jax.enable_x64(True):
                found = eqn.primitive.abstract_eval(*operands, **wide.params)[0]
        except (_Fixed, TypeError, ValueError):
            return None
        found = found if eqn.primitive.multiple_results else [found]
        fits = [Aval(a.shape, a.dtype) for a in found] == [self.avals[var] for var in eqn.outs]
        return wide if fits else None

    def _is_narrow(self, var: Var) -> bool:
        return self.program.avals[var].dtype in _WIDER

    def _twin(self, var: Var) -> Var:
        if self._is_narrow(var) and var not in self.twins:
            self.twins[var] = len(self.avals)
            self.avals[self.twins[var]] = self.program.avals[var]
        return self.twins.get(var, var)

    def _convert(self, old: Var, new: Var) -> None:
        if old != new:
            params = {"new_dtype": self.avals[new].dtype, "weak_type": False, "sharding": None}
            primitive = lax.convert_element_type_p
            self.eqns.append(Eqn(primitive.name, primitive, params, (old,), (new,)))


def _wide_parameter(value: Any) -> Any:
    if isinstance(value, np.dtype):
        return wide_type(value)
    if isinstance(value, Program):
        return _Widening(value).result()
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _wide_jaxpr(value)
    if isinstance(value, Mapping):
        return {name: _wide_parameter(item) for name, item in value.items()}
    if isinstance(value, tuple) and any(nested_ops(value)):
        items: Sequence[Any] = list(map(_wide_parameter, value))
        return value._make(items) if hasattr(value, "_make") else tuple(items)
    return value


def _wide_jaxpr(jaxpr: Any) -> Any:
    program, data = Builder(keep_custom=True).build(jaxpr)
    wide = _Widening(program).result()
    shapes = (jax.ShapeDtypeStruct(*wide.avals[var]) for var in wide.args)
    with jax.enable_x64(True):
        found = jax.make_jaxpr(lambda *args: wide(args, data))(*shapes)
    return found if isinstance(jaxpr, core.ClosedJaxpr) else found.jaxpr
