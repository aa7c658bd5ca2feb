"""Which entries of `x` a problem reads: all but those that its data or its indices leave out."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base.control import irregular
from .._base.types import Flag, Point, Scalar
from .objective import Objective
from .programs import program
from .programs.program import Eqn
from .programs.rules import is_elementwise


def entries_read(objective: Objective) -> Array:
    """By the gradient of a program in which each nonlinear op is a mere sum of its operands. That
    has no plateaus, and only a zero of the data, such as an empty column, makes a slope vanish."""
    structure, flow = objective.structure, objective.structure.flow
    ends = [structure.value, *(var for each in structure.comparisons for var in each.targets)]
    eqns = flow.between([], ends)
    inputs = flow.data_of(eqns, *ends)
    known = dict(zip(inputs, flow.evaluate(objective.data, inputs), strict=True))

    def rule(eqn: Eqn, values: Sequence[Any]) -> Sequence[Any]:
        avals = [flow.avals[var] for var in (*flow.operands(eqn), *eqn.outs)]
        if (flow.is_linear(eqn) or eqn.op == "dot_general") and all(a.is_real for a in avals):
            return program.apply(eqn, values)
        moving = [a for var, a in zip(eqn.ins, values, strict=True) if var in flow.varying]
        if is_elementwise(eqn):
            mixed = sum((i + 2) ** 0.5 * _uneven(a) for i, a in enumerate(moving))
        else:
            mixed = sum(_uneven(a).sum() for a in moving)
        outs = (flow.avals[var] for var in eqn.outs)
        return [jnp.full(a.shape, mixed, a.dtype if a.is_real else flow.dtype) for a in outs]

    def total(x: Point) -> Scalar:
        found = program.run(eqns, known | {flow.x: x}, ends, rule)
        return sum((_uneven(jnp.asarray(a, x.dtype)).sum() for a in found), jnp.zeros((), x.dtype))

    return jax.grad(total)(_uneven(jnp.ones(flow.size, flow.dtype))) != 0


def are_ignored(objective: Objective, x: Point, entries: Array) -> Flag:
    """Whether not even NaN or inf in those `entries` changes the problem's values. That sees into
    loops and triangular solves, which `entries_read` takes to read all that they are given."""

    def values(filler: Scalar) -> Array:
        point = jnp.where(entries & (filler != 0), filler, x)
        slacks = (each.slack(objective.data, point) for each in objective.structure.comparisons)
        return jnp.concatenate([objective(point).astype(x.dtype)[None], *slacks])

    found = jax.lax.map(values, jnp.array([0, jnp.nan, jnp.inf, -jnp.inf], x.dtype))
    return (found[1:] == found[:1]).all()


def _uneven(a: Array) -> Array:
    """With a factor of its own on each entry, so that no sum of them cancels."""
    return a * (2 + irregular(a)).reshape(a.shape)
