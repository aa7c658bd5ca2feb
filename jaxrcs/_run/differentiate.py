"""Give the outcome of a run its first derivatives.

That takes three programs: more epochs, the analysis of their result, and a linear map. Whatever
the data reach passes through the second, which refuses to be differentiated again.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.control import is_traced
from .._base.node import Node, static
from .._base.types import PyTree
from .._certify import stopping
from .._certify.audit import Doubt
from .._certify.status import Status
from .._derivatives import Flaw, Optimum, linearise, linearise_central
from .._execute.execution import as_array
from .._execute.jaxprs import opened
from .._methods.base import Engine
from .._methods.convex.engine import ConvexEngine
from .._model.terms import Nuclear
from .._read.objective import Objective
from . import driver
from .outcome import Outcome
from .parts import Run
from .plan import Plan

_SHARPENING_EPOCHS = 1000
_DRIFT = 100  # times tol, by which sharpening may change the value of a nonconvex solution
_SHIFT = 0.03  # of its length, by which it may move an entry
_Zero = jax.custom_derivatives.SymbolicZero

Ending = tuple[Engine, Run, Any]  # and the caller's tol
Seeds = tuple[dict[int, Array], list[Array]]  # the tangents of the data, by place, and of x0


class _Linear(Node):
    """A linear map as a pytree, so that it can pass from one program to another."""

    jaxpr: Any = static()
    consts: list[Array]


def with_derivatives(
    plan: Plan, objective: Objective, x0: PyTree, outcome: Outcome, ending: Ending
) -> tuple[Outcome, Array]:
    """And the `Flaw`, which is `UNASKED` unless a derivative is taken."""
    # A run on the host may hold float64, which as an argument would be narrowed.
    traced = ending if is_traced(ending) else None
    inexact = eqx.filter(outcome, eqx.is_inexact_array)

    @jax.custom_jvp
    def attached(objective: Objective, x0: PyTree, values: Any, flags: Any, traced: Any) -> Any:
        return values, np.int32(Flaw.UNASKED)

    def rule(primals: PyTree, tangents: PyTree) -> PyTree:
        objective, _, values, flags, traced = primals
        of_data = {i: t for i, t in enumerate(tangents[0].data) if not isinstance(t, _Zero)}
        of_start = [t for t in jax.tree.leaves(tangents[1]) if not isinstance(t, _Zero)]
        objective, seeds = jax.tree.map(as_array, (objective, (of_data, of_start)))
        engine, run, tol = traced or ending
        sharp = _sharpen(plan, engine, run, flags[0], tol)
        types = tuple((t.shape, t.dtype) for t in jax.tree.leaves(seeds))
        values, linear, flaw = plan.epochs.run(
            _analyse,
            objective,
            engine,
            (run, sharp),
            tol,
            values,
            flags,
            places=tuple(of_data),
            types=types,
        )
        moved = plan.epochs.run(_push, linear, seeds, linear=True)
        moved = jax.tree.unflatten(jax.tree.structure(values), moved)
        return (values, flaw), (moved, np.zeros((), jax.dtypes.float0))

    attached.defjvp(rule, symbolic_zeros=True)
    values, flaw = attached(objective, x0, inexact, (outcome.converged, outcome.doubt), traced)
    return eqx.combine(values, outcome), flaw


def _sharpen(plan: Plan, engine: Engine, run: Run, converged: Any, tol: Any) -> Any:
    """The best point near rounding: the active set takes more digits than the caller asked for."""
    if run.best.y is None:
        raise TypeError(
            f"This solve ran RCS ({plan.reason}), and differentiating subgradient steps gives "
            "wrong answers. Write f so that CoordinateADMM or ProxLinear applies (see "
            "jaxrcs.explain), or put jax.lax.stop_gradient around the data and x0."
        )
    if engine.model and any(isinstance(joint, Nuclear) for joint in engine.model.joints):
        raise TypeError(
            "A solve with a nuclear norm has no derivative. Take finite differences, or put "
            "jax.lax.stop_gradient around the data and x0."
        )
    if engine.model and engine.model.tight:  # the analysis follows the central path itself
        return run.best
    sharp_tol = stopping.sharp_tol(engine.eps)
    if is_traced((engine, run)):
        return plan.advance_traced(engine, run, sharp_tol, _SHARPENING_EPOCHS)[0].best
    left = _SHARPENING_EPOCHS if is_traced(converged) or converged or not tol else 0
    while left:
        facts, before = engine.facts(run.method), int(run.epochs)
        run, _, code = plan.advance(engine, run, sharp_tol, left, facts)
        left = left - (int(run.epochs) - before) if int(code) == Status.MAX_EPOCHS else 0
    return run.best


def _analyse(
    objective: Objective,
    engine: Engine,
    points: tuple[Run, Any],
    tol: Any,
    values: Outcome,
    flags: tuple[Array, Array],
    places: Sequence[int],
    types: Sequence[tuple[Any, Any]],
) -> tuple[Outcome, _Linear, Array]:
    """`values` again, the map from the seeds to their tangents, and the `Flaw`.

    The seeds have these `types`, and the first are those of the data at these `places`.
    """
    (run, best), (converged, doubt), model = points, flags, engine.model
    usual = stopping.usual_tol(engine.data_eps)
    tol, before = jnp.asarray(tol, best.x.dtype), run.best
    solved = jnp.where(
        tol > 0, converged, driver.status_of(engine, run, tol + usual) == Status.CONVERGED
    )
    solved &= doubt == Doubt.NONE
    # On a nonconvex problem sharpening may lead on to another point, whose derivative is not x's.
    allowed = _DRIFT * (jnp.where(tol > 0, tol, usual) * before.size + before.noise)
    near = abs(best.value - before.value) <= allowed
    nonlinear = engine.lengths(run.method), engine.sparse_factor()
    if nonlinear[0] is not None:
        near &= (abs(best.x - before.x) <= _SHIFT * nonlinear[0]).all()
    solved &= near if model is None else model.convex | near
    if isinstance(engine, ConvexEngine) and engine.model.tight:
        central = engine.central(run.method, best.size, solved)
        push, flaw = linearise_central(objective, engine.model, central, solved, places)
    else:
        optimum = Optimum(model, best.x, best.y, best.size, solved, *nonlinear)
        push, flaw = linearise(objective, optimum, places)

    def tangents(*seeds: Array) -> list[Array]:
        total = sum((t.sum().real.astype(best.x.dtype) for t in seeds), jnp.zeros((), best.x.dtype))
        dx, d_value = push(dict(zip(places, seeds, strict=False)), total)
        moved = jax.tree.map(
            lambda a: (total * jnp.full(a.shape, jnp.nan, total.dtype)).astype(a.dtype), values
        )
        moved = moved._replace(x=objective.unflatten(dx), value=d_value.astype(values.value.dtype))
        return jax.tree.leaves(moved)

    jaxpr, consts = opened(jax.make_jaxpr(tangents)(*(jax.ShapeDtypeStruct(*t) for t in types)))
    return values, _Linear(jaxpr, list(consts)), flaw


def _push(linear: _Linear, seeds: Seeds) -> list[Array]:
    return jax.core.eval_jaxpr(linear.jaxpr, linear.consts, *jax.tree.leaves(seeds))
