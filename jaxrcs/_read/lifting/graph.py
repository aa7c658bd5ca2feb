"""A program that grows out of another. Its old values keep their names and their source lines."""

import graphlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..programs.flow import Flow
from ..programs.program import Aval, Eqn, Program, Var
from ..programs.trace import Builder


class Graph(Builder):
    """Attributes:
    aliases: for a value that is to be replaced, or that was only promised, the one to take.
    source: the line that new equations are put down to.
    """

    def __init__(self, flow: Flow) -> None:
        super().__init__(keep_custom=False)
        self.flow, self.source = flow, None
        self.avals, self.varying = dict(flow.avals), set(flow.varying)
        self.producer = dict(flow.producer)
        self._eqns = dict(enumerate(flow.eqns))
        self.aliases: dict[Var, Var] = {}
        self._next = 1 + max(var for var in flow.avals if isinstance(var, int))

    def emit(self, function: Callable[..., Any], *ins: Var) -> Var:
        """The value of a JAX function of those."""
        (out,) = self.call(function, ins, self.source)
        return out

    def emit_with_data(self, function: Callable[..., Any], *ins: Var) -> Var:
        """The same for a function whose first argument is the list of all data."""
        count = len(ins)
        return self.emit(
            lambda *a: function(a[count:], *a[:count]), *ins, *self.flow.program.consts
        )

    def again(self, eqn: Eqn, ins: Sequence[Var]) -> Sequence[Var]:
        """The results of an old equation, for other operands."""
        return self._emit(eqn._replace(ins=tuple(ins)), [self.avals[var] for var in eqn.outs])

    def promise(self, aval: Aval) -> Var:
        """A name for a value that moves with x, and that is yet to be given an alias."""
        self.varying.add(var := self._var(aval))
        return var

    def own_zeros(self, aval: Aval) -> Var:
        """Which no other equation shares, so that a derivative can be taken in them."""
        return self._const(np.zeros(*aval), shared=False)

    def needed(self, outs: Sequence[Var], aliases: Mapping[Var, Var] | None = None) -> list[Eqn]:
        """The equations behind `outs`, in order, with these `aliases` too."""
        found: dict[Var, Eqn] = {}
        pending = [self.resolved(var, aliases) for var in outs]
        while pending:
            eqn = self.producer.get(pending.pop())
            if eqn is not None and eqn.outs[0] not in found:
                ins = tuple(self.resolved(var, aliases) for var in eqn.ins)
                found[eqn.outs[0]] = eqn._replace(ins=ins)
                pending += ins
        before = {
            name: [self.producer[var].outs[0] for var in eqn.ins if var in self.producer]
            for name, eqn in found.items()
        }
        return [found[name] for name in graphlib.TopologicalSorter(before).static_order()]

    def resolved(self, var: Var, aliases: Mapping[Var, Var] | None = None) -> Var:
        while (other := (aliases or {}).get(var, self.aliases.get(var))) is not None:
            var = other
        return var

    def program(
        self, x: Var, outs: Sequence[Var], aliases: Mapping[Var, Var] | None = None
    ) -> Program:
        """It takes the data of the old one."""
        old, eqns = self.flow.program, self.needed(outs, aliases)
        outs = [self.resolved(var, aliases) for var in outs]
        return Program(dict(self.avals), [x], old.consts, eqns, outs, object(), old.original)

    def _var(self, aval: Any) -> Var:
        var = self._next
        self._next += 1
        self.avals[var] = Aval(aval.shape, aval.dtype)
        return var

    def _const(self, value: Any, shared: bool = True) -> Var:
        """Our own numbers are part of the program."""
        array = np.asarray(value, jax.typeof(value).dtype)
        params = {
            "value": array.item() if shared and not array.ndim else array,
            "dtype": array.dtype,
        }
        return self._emit(Eqn("literal", None, params, (), ()), [Aval(array.shape, array.dtype)])[0]
