"""Take out what only guards against overflow or NaN: a shift by the maximum, a test of the sign."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..programs.flow import Flow, downstream
from ..programs.program import Eqn, Var
from ..programs.rules import COMPARISONS, RESHAPES
from .facts import Facts
from .graph import Graph
from .signs import Signs

_HAVE_DOMAINS = frozenset(["log", "sqrt", "pow", "div", "integer_pow"])
_WHEN_POSITIVE = {"gt": True, "ge": True, "ne": True, "lt": False, "le": False, "eq": False}
_MIRRORED = {"gt": "lt", "ge": "le", "lt": "gt", "le": "ge"}


def unguarded(flow: Flow, facts: Facts, signs: Signs, tests: Sequence[Eqn]) -> Flow:
    """Its further outputs are comparisons that the guards implied. The `tests` are the user's."""
    graph, implied = Graph(flow), []
    ends = [flow.program.outs[0], *(var for eqn in tests for var in flow.operands(eqn))]
    for shift in _shifts(flow):
        if facts.presume(functools.partial(_changes_nothing, flow, shift, ends)):
            graph.aliases[shift] = graph.emit(functools.partial(jnp.zeros, *flow.avals[shift]))

    guards: dict[Var, list[tuple[Eqn, bool]]] = {}
    for eqn in flow.eqns:
        if eqn.op in COMPARISONS and eqn not in tests and len(flow.operands(eqn)) == 1:
            (tested,), (other,) = flow.operands(eqn), flow.data_of([eqn])
            op = eqn.op if tested == eqn.ins[0] else _MIRRORED.get(eqn.op, eqn.op)
            if _may_guard(flow, tested) and facts.know(flow, lambda a: a == 0, other):
                guards.setdefault(tested, []).append((eqn, _WHEN_POSITIVE[op]))
    for tested, found in guards.items():
        if tested in flow.affine:
            question = functools.partial(
                _around_zero, flow, tested, list(guards), [e for e, _ in found]
            )
            if not facts.presume(functools.partial(_answer, question, 0)):
                continue
            if not signs.has(tested, 1):
                if not facts.presume(functools.partial(_answer, question, 1)):
                    continue
                implied.append(graph.emit(lambda a: a >= 0, tested))
        elif not (
            signs.has(flow.producer[tested].ins[0], 1) and all(e.op == "lt" for e, _ in found)
        ):
            continue
        for eqn, result in found:
            graph.aliases[eqn.outs[0]] = graph.emit(
                functools.partial(jnp.full, flow.avals[eqn.outs[0]].shape, result)
            )
    return Flow(graph.program(flow.x, [*flow.program.outs, *implied])) if graph.aliases else flow


def _shifts(flow: Flow) -> list[Var]:
    """The maxima that are subtracted from exponents."""
    found = []
    for eqn in flow.eqns:
        exponent = flow.producer.get(eqn.ins[0]) if eqn.op == "exp" else None
        if exponent is None or exponent.op != "sub" or exponent.ins[1] in flow.affine:
            continue
        var = exponent.ins[1]
        while (maker := flow.producer.get(var)) and maker.op in RESHAPES:
            var = maker.ins[0]
        if maker and var in flow.varying and maker.op in ("stop_gradient", "reduce_max", "max"):
            found.append(var)
    return list(dict.fromkeys(found))


def _changes_nothing(flow: Flow, shift: Var, ends: Sequence[Var], data: Sequence[Any]) -> Array:
    origin = {flow.x: jnp.zeros(flow.size, flow.dtype)}
    (own,) = flow.evaluate(data, [shift], origin)
    before, after = (flow.evaluate(data, ends, origin | {shift: own + more}) for more in (0, 1))
    pairs = zip(before, after, strict=True)
    return ~jnp.array(
        [(abs(a - b) > flow.data_eps**0.75 * (1 + abs(a))).any() for a, b in pairs]
    ).any()


def _may_guard(flow: Flow, tested: Var) -> bool:
    """Whether it is affine and goes into a function that has a domain, or is a sign."""
    if tested not in flow.affine:
        return flow.producer[tested].op == "sign"
    reached = {tested}
    for eqn in downstream(tested, flow.eqns):
        if eqn.op in _HAVE_DOMAINS and not flow.is_linear(eqn) and eqn.params.get("y", -1) < 0:
            if not reached.isdisjoint(eqn.ins):
                return True
        elif eqn.op in ("select_n", "mul", "div") and not reached.isdisjoint(eqn.ins):
            reached.update(eqn.outs)
    return False


def _around_zero(
    flow: Flow, tested: Var, all_tested: Sequence[Var], tests: Sequence[Eqn], data: Sequence[Any]
) -> tuple[Array, Array]:
    """Whether the last choice of the `tests` has no jump at zero, and is not finite below."""
    flags = {eqn.outs[0] for eqn in tests}
    for eqn in flow.eqns:
        if eqn.op != "select_n" and not flags.isdisjoint(eqn.ins):
            flags.update(var for var in eqn.outs if flow.avals[var].dtype == bool)
    readers = [
        eqn for eqn in flow.eqns if not flags.isdisjoint(eqn.ins) and eqn.outs[0] not in flags
    ]
    if not readers or any(eqn.op != "select_n" for eqn in readers):
        return jnp.array(False), jnp.array(False)
    inner = {eqn.outs for each in readers for eqn in flow.between([], each.ins)}
    last = [eqn.outs[0] for eqn in readers if eqn.outs not in inner]
    if any(eqn.outs in inner and eqn in readers for eqn in flow.between(last, flow.program.outs)):
        return jnp.array(False), jnp.array(False)

    def values(t: float) -> Array:
        known = {
            var: jnp.ones(*flow.avals[var]) for var in (flow.x, *all_tested) if var in flow.affine
        }
        known[tested] = jnp.full_like(known[tested], t)
        return jnp.concatenate([jnp.ravel(a) for a in flow.evaluate(data, last, known)])

    at_zero, beside, size = values(0), values(flow.data_eps**4), abs(values(1)) + abs(values(2))
    return ~jnp.isfinite(at_zero) | (abs(at_zero - beside) <= flow.data_eps * size), ~jnp.isfinite(
        values(-1)
    )


def _answer(question: Callable[..., Sequence[Array]], which: int, data: Sequence[Any]) -> Array:
    return question(data)[which]
