"""See through the ways in which a norm is guarded against autodiff's NaN at zero.

They are `maximum(norm, tiny)`, `sqrt(maximum(squares, tiny))`, and two `where`s around the root, as
in `optax.safe_norm`. All come to `max(sqrt(squares), least)`.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.types import Flag
from ..programs.flow import Flow
from ..programs.program import Var
from ..programs.rules import COMPARISONS, RESHAPES
from ..programs.trace import freeze

_NEGLIGIBLE = 1.1e-6  # a greater least value is a feature of f, and no guard


class _Where(NamedTuple):
    """`fallback` where `tested` is at most `threshold`, and else `branch`."""

    tested: Var
    threshold: Var
    fallback: Var
    branch: Var


class Root:
    """`leaf` as the guarded square root of `squares`, which is None if it is no such thing."""

    def __init__(self, flow: Flow, leaf: Var) -> None:
        self.flow, self.squares = flow, None
        self._floors: list[tuple[Var, float]] = []  # each with the power that makes it a length
        self._exponents: list[Var] = []
        self._thresholds: list[Var] = []
        self._where, self._rooted = self._as_where(leaf), False
        var = leaf
        if self._where:
            var, tested = self._where.tested, self._key(self._where.tested)
            branch = self._key(self._where.branch, tested)
            self._rooted = branch == ("sqrt", (), tested)
            if branch != tested and not self._rooted:
                return
            self._floors.append((self._where.fallback, 1))
        if not self._rooted:
            eqn = flow.producer[self._past_floors(var, 1)]
            if eqn.op not in ("sqrt", "pow") or flow.operands(eqn) != [eqn.ins[0]]:
                return
            var, self._exponents = eqn.ins[0], list(eqn.ins[1:])
        self.squares = self._past_floors(var, 0.5)

    def least(self, data: Sequence[Any]) -> tuple[Array, Flag]:
        """The least value, and whether the guards are no more than that."""

        def numbers(variables: Sequence[Var]) -> list[Array]:
            values = self.flow.evaluate(data, variables)
            return [jnp.asarray(value, self.flow.dtype) for value in values]

        least, sound = jnp.zeros((), self.flow.dtype), jnp.array(True)
        for var, power in self._floors:
            (floor,) = numbers([var])
            least = jnp.maximum(least, jnp.maximum(floor.max(), 0) ** power)
            sound &= floor.min() == floor.max()
        for exponent in numbers(self._exponents):
            sound &= (exponent == 0.5).all()
        if self._where:
            (fallback,) = numbers([self._where.fallback])
            wanted = fallback.max() ** (2 if self._rooted else 1)
            for threshold in numbers([self._where.threshold, *self._thresholds]):
                sound &= jnp.isclose(threshold, wanted, atol=0).all()
        return least, sound & (least <= _NEGLIGIBLE)

    def _past_floors(self, var: Var, power: float) -> Var:
        flow = self.flow
        var = self._bare(var)
        while (eqn := flow.producer[var]).op == "max" and len(flow.operands(eqn)) == 1:
            self._floors.append((flow.data_of([eqn])[0], power))
            var = self._bare(flow.operands(eqn)[0])
        return var

    def _bare(self, var: Var, spread: bool = False) -> Var:
        """`var` before its reshapes; with `spread`, also before those that repeat entries."""
        flow = self.flow
        while var not in flow.root and (eqn := flow.producer[var]).op in RESHAPES:
            if not (spread or flow.is_entrywise(eqn)):
                break
            var = eqn.ins[0]
        return var

    def _as_where(self, var: Var) -> _Where | None:
        flow, eqn = self.flow, self.flow.producer[var]
        if eqn.op != "select_n" or len(eqn.ins) != 3 or eqn.ins[0] not in flow.varying:
            return None
        test = flow.producer[self._bare(eqn.ins[0], spread=True)]
        if test.op not in COMPARISONS or len(flow.operands(test)) != 1:
            return None
        first = test.ins[0] in flow.varying
        if_small = test.op == "eq" or test.op in (("le", "lt") if first else ("ge", "gt"))
        branch, fallback = eqn.ins[1:] if if_small else eqn.ins[:0:-1]
        if fallback in flow.varying or branch not in flow.varying:
            return None
        return _Where(flow.operands(test)[0], flow.data_of([test])[0], fallback, branch)

    def _key(self, var: Var, tested: Hashable = None) -> Hashable:
        """Equal for values that are computed alike, where `tested` is not small."""
        flow = self.flow
        var = self._bare(var) if var in flow.varying else var
        if var in flow.affine or var not in flow.varying:
            return var
        where = self._as_where(var)
        if where and tested is not None and self._key(where.tested) == tested:
            self._thresholds.append(where.threshold)
            return self._key(where.branch, tested)
        eqn = flow.producer[var]
        params = () if eqn.op == "sqrt" else freeze(dict(eqn.params))
        return eqn.op, params, *(self._key(each, tested) for each in eqn.ins)
