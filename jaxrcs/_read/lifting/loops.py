"""A `scan` whose carries move linearly, or add up or take the maximum of what the steps give."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._execute.jaxprs import scan_counts
from ..programs.calls import is_sealed, library_name
from ..programs.flow import Flow
from ..programs.program import Eqn, Program, Var, needed, run
from ..programs.rules import is_affine
from ..programs.trace import Builder
from . import marks
from .graph import Graph

_DENSE_SPEEDUP = 100  # of a multiplication in a Gram matrix, over one in a sparse factorisation
_Function = Callable[..., Array]
# For each way to accumulate: the value that changes nothing, one step, all steps, and the last.
_ACCUMULATIONS: dict[str, tuple[float, _Function, _Function, _Function]] = {
    "add": (0.0, jnp.add, lax.cumsum, jnp.sum),
    "max": (-jnp.inf, jnp.maximum, lax.cummax, jnp.max),
    "min": (jnp.inf, jnp.minimum, lax.cummin, jnp.min),
}


def add_states(graph: Graph) -> bool:
    """Give unknowns to the states of long linear loops, which makes their rows banded. Returns
    whether there were any."""
    flow, count = graph.flow, len(graph.aliases)
    for eqn in flow.eqns:
        is_linear = eqn.op == "scan" and not flow.affine.isdisjoint(eqn.outs)
        if is_linear and _is_long(flow, eqn) and (function := without_loop(flow, eqn, True)):
            results = graph.call(function, eqn.ins, eqn.source)
            graph.aliases.update(zip(eqn.outs, results, strict=True))
    return len(graph.aliases) > count


def _is_long(flow: Flow, eqn: Eqn) -> bool:
    """Whether a band takes less work to factor than states that depend on all earlier inputs."""
    (first, count), length = scan_counts(eqn.params), eqn.params["length"]
    carries = [flow.avals[var] for var in eqn.outs[:count]]
    state = sum(aval.size for aval in carries)
    inputs = sum(flow.avals[var].size for var in eqn.ins[first + count :] if var in flow.varying)
    dense, banded = state * min(inputs, flow.size) ** 2, (state + inputs / max(length, 1)) ** 3
    is_real = all(aval.dtype.kind != "c" for aval in carries)
    return is_real and dense > _DENSE_SPEEDUP * banded


def without_loop(
    flow: Flow, eqn: Eqn, has_unknowns: bool = False
) -> Callable[..., list[Array]] | None:
    """The same as a linear loop, and functions of all its steps at once; None if it is no such.

    If it `has_unknowns`, they stand for the linear states, and each step is an equality.
    """
    if is_sealed(eqn.params["jaxpr"]) or not eqn.params["length"]:
        return None
    body, data = Builder(keep_custom=True).build(eqn.params["jaxpr"])
    first, count = scan_counts(eqn.params)
    moving = {arg for arg, var in zip(body.args, eqn.ins, strict=True) if var in flow.varying}
    carries = dict(zip(body.args[first : first + count], body.outs, strict=False))
    curved = _curved_carries(body, moving, carries)
    is_ufunc = library_name(eqn.params["jaxpr"]) == "scan_fun"
    if (order := _accumulators(body, carries, curved, is_ufunc)) is None:
        return None
    still = [carry for carry in carries if carry not in moving]  # such as a counter
    linear = [carry for carry in carries if carry in moving - curved]
    flip = -1 if eqn.params["reverse"] else 1

    def function(*values: Array) -> list[Array]:
        given = dict(zip(body.args, values, strict=True))
        fixed = dict(zip(body.consts, data, strict=True)) | {v: given[v] for v in body.args[:first]}
        steps = {var: given[var][::flip] for var in body.args[first + count :]}

        def step(state: dict[Var, Array], inputs: dict[Var, Array]) -> tuple[Any, Any]:
            found = run(body.eqns, fixed | state | inputs, [carries[carry] for carry in state])
            return dict(zip(state, found, strict=True)), state

        def of_all_steps(wanted: Sequence[Var], known: dict[Var, Array]) -> list[Array]:
            each = jax.vmap(
                lambda own: run(body.eqns, fixed | known | own, wanted),
                axis_size=eqn.params["length"],
            )
            return each(steps)

        last: dict[Var, Array] = {}
        for group, unread in (still, moving), (linear, set()):
            if group:
                inputs = {var: array for var, array in steps.items() if var not in unread}
                state = {carry: given[carry] for carry in group}
                ends, states = lax.scan(step, state, inputs, eqn.params["length"])
                last, steps = last | ends, steps | states
        conditions = []
        if has_unknowns and linear:
            after = {
                c: marks.unknown(jnp.concatenate([steps[c][1:], last[c][None]])) for c in linear
            }
            steps |= {c: jnp.concatenate([given[c][None], after[c][:-1]]) for c in linear}
            last |= {c: after[c][-1] for c in linear}
            moved = of_all_steps([carries[c] for c in linear], {})
            conditions = [after[c] == each for c, each in zip(linear, moved, strict=True)]
            steps = {carries[c]: after[c] for c in linear} | steps
        for carry, op in order:
            neutral, join, running, total = _ACCUMULATIONS[op]
            (parts,) = of_all_steps([carries[carry]], {carry: jnp.full_like(given[carry], neutral)})
            start = given[carry][None]
            steps[carry] = jnp.concatenate([start, join(start, running(parts)[:-1])])
            last[carry] = total(jnp.concatenate([start, parts]), 0)
        stacked = of_all_steps(body.outs[count:], {})
        results = [*(last[carry] for carry in carries), *(a[::flip] for a in stacked)]
        return [marks.given(a, *conditions) for a in results] if conditions else results

    return function


def _curved_carries(body: Program, moving: set[Var], carries: dict[Var, Var]) -> set[Var]:
    curved: set[Var] = set()
    while True:
        before = len(moving), len(curved)
        for eqn in body.eqns:
            if places := [i for i, var in enumerate(eqn.ins) if var in moving]:
                moving.update(eqn.outs)
                is_linear = is_affine(eqn, places) and curved.isdisjoint(eqn.ins)
                is_inexact = all(jnp.issubdtype(body.avals[v].dtype, jnp.inexact) for v in eqn.outs)
                curved.update(() if is_linear and is_inexact else eqn.outs)
        for found in (moving, curved):
            found.update([carry for carry, result in carries.items() if result in found])
        if before == (len(moving), len(curved)):
            return curved.intersection(carries)


def _accumulators(
    body: Program, carries: dict[Var, Var], curved: set[Var], is_ufunc: bool
) -> list[tuple[Var, str]] | None:
    """Each curved carry with its operation, after those that it reads."""
    order: list[tuple[Var, str]] = []
    left = [carry for carry in carries if carry in curved]
    while left:
        for carry in left:
            eqns = needed(body.eqns, [carries[carry]])
            read = {carries[carry], *(var for eqn in eqns for var in eqn.ins)}
            if read.intersection(left) == {carry} and (
                op := _operation(eqns, carry, carries[carry], is_ufunc)
            ):
                break
        else:
            return None
        order.append((carry, op))
        left.remove(carry)
    return order


def _operation(eqns: Sequence[Eqn], carry: Var, result: Var, is_ufunc: bool) -> str | None:
    """The one by which the `carry`, used once, becomes the `result`.

    The first step of a ufunc's `accumulate` selects the start again, which changes no extreme.
    """
    ops = set()
    while carry != result:
        readers = [eqn for eqn in eqns for var in eqn.ins if var == carry]
        if len(readers) != 1:
            return None
        eqn = readers[0]
        ops.add("add" if eqn.op == "sub" and eqn.ins[0] == carry else eqn.op)
        carry = eqn.outs[0]
    ops -= {"convert_element_type", *(["select_n"] if is_ufunc and "add" not in ops else [])}
    return ops.pop() if len(ops) == 1 and ops <= _ACCUMULATIONS.keys() else None
