"""The result of a run, in the caller's dtypes, with only the claims that hold for it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.control import select, when
from .._base.types import PyTree, Scalar
from .._certify import narrowing, stopping
from .._certify.assess import is_masked
from .._certify.audit import Doubt, audit
from .._certify.status import Status
from .._methods.base import Engine
from .._read import constraints
from .._read.objective import Objective
from .driver import status_of
from .parts import Run

_LAST_BITS = 16  # a method's value within so many roundings of the user's is left as in `history`


class Outcome(NamedTuple):
    x: PyTree
    last: PyTree
    average: PyTree
    value: Scalar
    gap: Scalar
    status: Array
    converged: Array
    doubt: Array
    multipliers: PyTree
    violation: Scalar
    undetermined: PyTree  # flags like x, or None
    conflict: Array | None  # a flag for each result of `constraints`


def conclude(
    objective: Objective,
    engine: Engine,
    run: Run,
    status: Array,
    tol: Any,
    facts: Any,
    is_infeasible: bool | None,
) -> Outcome:
    """`tol` is the caller's. The user's own function has the last word.

    `is_infeasible` is None if the status is traced.
    """
    best, average, layout = run.best, engine.average(run.method), objective.layout
    is_unfounded = best.size < 0
    if objective.structure.lifting is not None:  # far outside, x may be beyond an atom's domain
        is_unfounded |= ~best.is_feasible(jnp.maximum(tol, 1))
    best = select(is_unfounded, best.without_claims(), best)
    x, (value, doubt) = best.x, audit(objective, engine.model, best)
    if engine.model is None:  # the steps on a model may climb far, and know their way back
        status = stopping.final_status(status, best, run.first_value, run.last_value)
    if objective.is_wide:
        near = engine.model_at(x)
        unrounded = value
        x, value = narrowing.rounded(objective, near.g, best, value, tol)
    gap = best.reported_gap + jnp.fmax(value - best.value - best.noise, 0)
    held = jnp.array(True)
    if objective.is_wide:
        gap += abs(value) * objective.structure.data_eps
        held, erased = narrowing.judge(near, best, x, value - unrounded, gap, tol)
        gap = jnp.where(erased, jnp.inf, gap)  # it is about data that are not the user's
        if near.collinearity is not None:
            blocked = (status == Status.STALLED) & (near.collinearity > 0)
            status = jnp.where(blocked, jnp.int32(Status.PRECISION_LIMIT), status)
        # The run aimed lower than `tol`, and may have met that without reaching its aim.
        stopped = (status == Status.INTERRUPTED) | (status == Status.TIME_LIMIT)
        met = (status_of(engine, run, tol) == Status.CONVERGED) & held & ~stopped
        status = jnp.where(met, jnp.int32(Status.CONVERGED), status)
    elif (model := engine.model) is not None:
        held = ~stopping.is_false_zero(best, model.c, model.eps * abs(model.c), model.eps)
        held &= ~is_masked(model, best)
        held |= value == 0
    status = jnp.where((status == Status.CONVERGED) & ~held, Status.PRECISION_LIMIT, status)
    claims = (status == Status.CONVERGED) | (status == Status.PRECISION_LIMIT)
    undetermined = engine.specialised(facts).undetermined(objective, run.method, best)
    if undetermined is not None:
        flat = undetermined.any() & (claims | (status == Status.STALLED)) & (doubt == Doubt.NONE)
        doubt = jnp.where(flat, jnp.int32(Doubt.PLATEAU), doubt)
        undetermined = jax.tree.map(
            lambda a: a != 0, objective.unflatten(undetermined.astype(x.dtype))
        )
    status = jnp.where((doubt != Doubt.NONE) & claims, Status.STALLED, status).astype(jnp.int32)
    alike = abs(value - best.value) <= _LAST_BITS * jnp.finfo(value.dtype).eps * abs(value)
    solvable = ~stopping.is_refusal(status) & (status != Status.DIVERGED)
    gap = jnp.where((doubt == Doubt.NONE) & (gap < jnp.inf) & solvable, gap, jnp.inf)
    multipliers = conflict = None
    if best.y is not None and objective.constraint_tree != jax.tree.structure(None):
        found = [jnp.where(solvable, each, jnp.nan) for each in engine.multipliers(objective, best)]
        multipliers = objective.constraint_tree.unflatten(a.astype(layout.dtype) for a in found)
        conflict = jnp.zeros(len(found), bool)
        if is_infeasible is not False and objective.structure.comparisons:
            # The search is too dear to compile into every programme, on the chance of needing it.
            thorough = bool(is_infeasible) or objective.structure.lifting is not None
            search = functools.partial(engine.conflict, objective, run.method, thorough)
            conflict = when(status == Status.INFEASIBLE, search, conflict)
    return Outcome(
        objective.unflatten(x),
        objective.unflatten(run.last),
        None if average is None else objective.unflatten(average),
        jnp.where(alike, best.value, value).astype(layout.dtype),
        narrowing.upwards(gap, layout.dtype),
        status,
        status == Status.CONVERGED,
        doubt,
        multipliers,
        constraints.violation(objective, x).astype(layout.dtype),
        undetermined,
        conflict,
    )
