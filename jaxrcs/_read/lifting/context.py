"""What the rules share: the questions that are open, and the program that they write."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..programs import program
from ..programs.flow import Flow, downstream
from ..programs.program import Eqn, Var
from ..programs.rules import PICKING, RESHAPES, is_elementwise
from . import atoms, units
from .facts import Facts, NotConvex
from .graph import Graph
from .signs import Inequality, Signs

ABOVE, BELOW = 1, -1
_DROPPING = frozenset([*PICKING, "scatter-add"]) - RESHAPES - {"transpose", "concatenate", "stack"}


class Question(NamedTuple):
    """A bound on `var` from one `side`, which is exact at the solution."""

    var: Var
    side: int
    is_in_objective: bool = False  # whether only linear equations lie between it and f


class Context:
    """Attributes:
    is_smooth: whether only the kinks are lifted, and all else is left for `ProxLinear`.
    promises: the name of the answer to each question; those that are `open` have none yet.
    stable: for some values, one that is the same at a tight point and cannot overflow or be NaN.
    rounded_roots: for the root of a quadratic form, its value without the data's rounding.
    limits: for a value that a constraint holds below or above some data, those.
    masked: the comparisons in which an infinite entry is none.
    """

    def __init__(
        self, flow: Flow, facts: Facts, stated: Sequence[Inequality], is_smooth: bool
    ) -> None:
        self.flow, self.facts, self.stated, self.is_smooth = flow, facts, stated, is_smooth
        self.graph, self.signs = Graph(flow), Signs(flow, facts, stated)
        self.emit = self.graph.emit
        self.promises: dict[Question, Var] = {}
        self.open: list[Question] = []
        self.stable: dict[Var, Var] = {}
        self.rounded_roots: dict[Var, Var] = {}
        self.limits: dict[Var, Var] = {}
        self.masked: set[Var] = set()
        self.sizes: set[Var] = set()  # new values that are known not to be negative

    def is_curved(self, var: Var) -> bool:
        return var in self.flow.varying and var not in self.flow.affine

    def bound(self, var: Var, side: int, is_in_objective: bool = False) -> Var:
        if not self.is_curved(var):
            return var
        question = Question(var, side, is_in_objective)
        if question not in self.promises:
            self.promises[question] = self.graph.promise(self.flow.avals[var])
            self.open.append(question)
        return self.promises[question]

    def signed(self, var: Var) -> Var:
        """A value whose size bounds that of `var`."""
        flow = self.flow
        if not self.is_curved(var):
            return var
        eqn = flow.producer[var]
        if eqn.op == "abs" and flow.avals[eqn.ins[0]].is_real:
            return self.signed(eqn.ins[0])
        if self.signs.has(var, 1):
            self.sizes.add(found := self.bound(var, ABOVE))
            return found
        if self.signs.has(var, -1):
            return self.bound(var, BELOW)
        if self.is_smooth:
            return var
        raise NotConvex.at(eqn, "is not linear and may have either sign, so its size is not convex")

    def size(self, signed: Var) -> Var:
        if signed not in self.graph.varying:
            return self.emit(jnp.abs, signed)
        is_size = signed in self.sizes or (signed in self.flow.affine and self.signs.has(signed, 1))
        return signed if is_size else self.emit(atoms.absolute, signed)

    def require_positive(self, var: Var, eqn: Eqn) -> None:
        """For an `eqn` that is finite on the other side of zero too, and not convex across it."""
        if not self.signs.has(var, 1):
            raise NotConvex.at(eqn, "is of a value that may be negative; constrain that to be >= 0")

    def positive(self, var: Var, eqn: Eqn) -> Var:
        """A bound from below, on a value that is known not to be negative."""
        self.require_positive(var, eqn)
        return self.bound(var, BELOW)

    def within_domain(self, argument: Var, result: Var) -> Var:
        """`argument`, with 1 where the problem drops the `result`, which then may be NaN."""
        flow = self.flow
        eqns = downstream(result, flow.eqns)
        if not any(eqn.op in _DROPPING for eqn in eqns):
            return argument
        return self.graph.emit_with_data(
            lambda data, a: jnp.where(_is_used(flow, data, result, eqns), a, 1), argument
        )

    def unit(
        self,
        argument: Var,
        result: Var,
        power: Var | float | None = None,
        of: Callable[..., Array] | None = None,
    ) -> Var:
        """For an atom whose `result` goes with that `power` of its `argument`, or of a function
        `of` the data and the argument. A logarithm has no power."""
        flow, limit = self.flow, self.limits.get(result) if power is not None else None
        pairs = (pair for pair in self.stated if pair[::-1] in self.stated)
        equalities = [pair for pair in pairs if not any(map(self.is_curved, pair))]

        def unit(data: Sequence[Any]) -> Array:
            x = units.usual_point(flow, data, equalities)
            (sizes,) = flow.evaluate(data, [argument], {flow.x: x})
            asked = None if limit is None else flow.evaluate(data, [limit])[0]
            p = (
                power
                if isinstance(power, float | None)
                else jnp.mean(flow.evaluate(data, [power])[0])
            )
            return units.unit(sizes if of is None else of(data, sizes), asked, p)

        return self.graph.emit_with_data(unit)

    def know(self, test: Callable[..., Array], *variables: Var) -> bool:
        return self.flow.varying.isdisjoint(variables) and self.facts.know(
            self.flow, test, *variables
        )


def require_side(eqn: Eqn, side: int, own: int) -> None:
    """`own` is `ABOVE` for a convex atom."""
    if side != own:
        has, wanted = ("convex", "concave")[::own]
        raise NotConvex.at(eqn, f"is {has}, in a place that needs a {wanted} value")


def _is_used(flow: Flow, data: Sequence[Any], var: Var, eqns: Sequence[Eqn]) -> Array:
    """Whether NaN in each entry of `var` would reach a result. Pulled back, it does the same."""
    moved = {var, *(out for eqn in eqns for out in eqn.outs)}
    ends = [out for out in flow.program.outs if out in moved]
    others = [each for eqn in eqns for each in eqn.ins if each not in moved]
    known = {each: jnp.zeros(*flow.avals[each]) for each in others if each in flow.varying}
    inputs = flow.data_of(eqns)
    known |= dict(zip(inputs, flow.evaluate(data, inputs), strict=True))

    def rule(eqn: Eqn, values: Sequence[Any]) -> Sequence[Any]:
        if flow.is_linear(eqn):
            return program.apply(eqn, values)
        moving = (a for each, a in zip(eqn.ins, values, strict=True) if each in moved)
        mixed = sum(a.real if is_elementwise(eqn) else a.real.sum() for a in moving)
        outs = (flow.avals[out] for out in eqn.outs)
        return [jnp.full(a.shape, mixed, a.dtype if a.is_real else flow.dtype) for a in outs]

    def total(value: Array) -> Array:
        found = program.run(eqns, known | {var: value}, ends, rule)
        return jnp.nan * jnp.asarray(sum(each.sum() for each in found))

    return jnp.isnan(jax.grad(total)(jnp.zeros(*flow.avals[var])))
