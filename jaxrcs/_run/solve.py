"""`solve`: check the arguments, pick a method, and run the driver."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import require_count, require_range
from .._base.control import is_traced
from .._base.node import unchecked
from .._base.problem import Composite
from .._base.types import PyTree
from .._certify import narrowing, stopping
from .._certify.status import Status
from .._derivatives import Flaw
from .._execute import is_inside_jit
from .._methods.base import Engine
from .._methods.convex.method import CoordinateADMM
from .._methods.prox_linear.method import ProxLinear
from .._methods.rcs.method import RCS
from .._read.objective import trace, trace_with_sources
from .._read.programs.flow import locate
from . import driver
from .checkpoint import Checkpoint
from .conflict import Conflict
from .differentiate import with_derivatives
from .host_loop import run_on_host
from .old_state import OldState
from .outcome import Outcome, conclude
from .parts import Run, to_arrays
from .plan import Plan, make_plan
from .posing import Posed, Problem, has_computed_start, pose
from .solution import History, Solution
from .state import State
from .watch import Watch

_CUT_SHORT = Status.MAX_EPOCHS, Status.INTERRUPTED, Status.TIME_LIMIT


def solve(
    problem: Problem,
    x0: PyTree = None,
    method: RCS | CoordinateADMM | ProxLinear | None = None,
    *,
    constraints: Callable[[PyTree], PyTree] | None = None,
    tol: Any = None,
    max_epochs: int | None = None,
    key: Array | None = None,
    state: Any = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[Solution], Any] | None = None,
    max_seconds: float | None = None,
) -> Solution:
    """Minimise `problem(x)`. Works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        problem: what to minimise: a function of `x`, or a `Composite`.
        x0: the start, any pytree of real or complex arrays, such as an equinox model. A problem
            from `models` has a default.
        method: None picks the first that applies of `CoordinateADMM`, `ProxLinear` and `RCS`.
        constraints: as for a `Composite`, which then must have none of its own.
        tol: the relative accuracy to stop at: by default 1e-6 in float64 and 1e-4 in float32.
            0 spends the whole budget.
        max_epochs: the budget, by default 1000 for `RCS` and 3000 for the others.
        key: a JAX random key for the order of the blocks. None is a fixed seed.
        state: an earlier `solution.state`. On the same problem the run goes on for up to
            `max_epochs` more; on another of the same shapes it is a warm start.
        progress: whether to show a progress bar. There is none under `jit` or `vmap`.
        checkpoint: a file that the run is saved to as it goes. If the file exists, the same call
            resumes from it, and `max_epochs` counts the saved epochs too. Another `x0` is an error,
            unless the problem is known to be convex.
        callback: is called after each epoch with the solution that stopping there would give.
            Returning True, or raising `StopIteration`, ends the run as `INTERRUPTED`.
        max_seconds: the time that the epochs may take, after which the run ends as `TIME_LIMIT`.
            Setting up, compiling and the callback are not counted, and no epoch is cut short.

    The last three need Python between epochs, and so raise under `jit` and `vmap`.

    >>> solution = solve(lambda x: jnp.abs(x - jnp.array([1, 2, 10])).sum(), 0.0)
    >>> round(float(solution.x), 2), bool(solution.converged)
    (2.0, True)
    """
    posed, given = pose(problem, x0, method, constraints), x0
    problem, x0 = posed.problem, posed.x0
    for_host = _host_options(checkpoint, callback, max_seconds)
    objective, sources = trace_with_sources(problem, x0)
    file = None if checkpoint is None else Checkpoint(checkpoint)
    state = _as_state(state)
    # Outside `jit` a derivative leaves the values known, so they can decide the method.
    plan = make_plan(
        jax.tree.map(_stopped, objective) if is_traced(objective) else objective,
        method,
        file.saved if file else state and state.saved,
    )
    tol = stopping.usual_tol(objective.structure.data_eps) if tol is None else tol
    tol = require_range("tol", tol, 0) if is_traced(tol) else float(require_range("tol", tol, 0))
    budget = plan.method._default_epochs if max_epochs is None else max_epochs
    budget = min(require_count("max_epochs", budget, 0), 2**31 - 1)
    if isinstance(key, int | np.integer):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key({key}).")

    # The iterations are never differentiated: derivatives are attached to their result.
    moving = (
        dataclasses.replace(objective, structure=plan.objective.structure),
        jax.tree.map(_own, objective.layout.as_floats(x0)),
    )
    inputs: tuple[Any, ...] = *moving, plan.recipe, key, state and state.arrays, tol
    transformed = is_traced(inputs)
    inputs = jax.tree.map(_stopped, inputs) if transformed else inputs
    fixed, start, recipe, key, previous, tol = inputs
    plan = plan._replace(objective=fixed, recipe=recipe)
    aim = tol * narrowing.HEADROOM if fixed.is_wide else tol

    def finish(run: Run, status: Any) -> Outcome:
        facts = None if is_traced(engine) else engine.facts()
        if _lacks_certificate(engine, run, status):
            run = plan.epochs.now(driver.checked, engine, run, aim)
        is_infeasible = None if is_traced(status) else bool(status == Status.INFEASIBLE)
        known: dict[str, Any] = {"facts": facts, "is_infeasible": is_infeasible}
        return plan.ends.run(conclude, fixed, engine, run, status, tol, **known)

    def report(run: Run, history: History, status: Status) -> Solution:
        return _solution(posed, sources, plan, engine, run, history, finish(run, np.int32(status)))

    status: Any
    flaw: Any
    if is_traced(inputs) or is_inside_jit():
        if for_host:
            raise ValueError(
                f"{for_host[0]}= needs the host between epochs, so it cannot run under jit or "
                "vmap. Call solve outside them; or solve in parts, with max_epochs= and state=."
            )
        engine, run, _ = plan.ends.run(driver.begin, fixed, recipe, start, key, previous, aim)
        run, history, status = plan.advance_traced(engine, run, aim, budget)
    else:
        aim = float(aim)
        engine, run, valid = _begin_on_host(plan, start, key, previous, aim)
        _require_valid(problem, x0, run, valid)
        begun: list[Any] = [(run, [])]
        if file:
            written = dataclasses.replace(fixed, structure=objective.structure)
            chosen = None if has_computed_start(posed, given) else start
            begun = [file.open(written, chosen, plan, engine, method is None, run, aim)]
        del run
        is_watched = callback is not None or max_seconds is not None
        watch = Watch(max_seconds, callback, report) if is_watched else None
        run, history, code = run_on_host(plan, engine, begun, aim, budget, progress, file, watch)
        status = np.int32(code)
    outcome, flaw = finish(run, status), Flaw.UNASKED
    if transformed:
        outcome, flaw = with_derivatives(plan, *moving, outcome, (engine, run, tol))
    return _solution(posed, sources, plan, engine, run, history, outcome, flaw)


def _lacks_certificate(engine: Engine, run: Run, status: Any) -> bool:
    """Whether a convex run on the host was cut short after an epoch that took none."""
    if is_traced(status) or status not in _CUT_SHORT or not int(run.epochs):
        return False
    has_multipliers = engine.unchecked_multipliers(run.method) is not None
    return has_multipliers and engine.model is not None and bool(engine.model.convex)


def _own(leaf: Any) -> Any:
    """A run on NumPy may return its start, which the caller may change afterwards."""
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _stopped(leaf: Any) -> Any:
    """A known array is left alone: it may hold float64, which JAX would narrow."""
    return jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf


def _as_state(state: Any) -> State | None:
    if isinstance(state, OldState):
        return state.upgraded()
    if state is not None and not isinstance(state, State):
        raise TypeError(f"state must be a solution.state, got {type(state).__name__}.")
    return state


def _begin_on_host(plan: Plan, *start: Any) -> tuple[Engine, Run, driver.Validity]:
    """The usual problem, with no oversized row, gets a leaner program."""
    even = dataclasses.replace(plan.objective, presumed_even=True)
    begun = plan.ends.now(driver.begin, even, plan.recipe, *start)
    return (
        begun if begun[2].even else plan.ends.now(driver.begin, plan.objective, plan.recipe, *start)
    )


def _solution(
    posed: Posed,
    sources: Sequence[str],
    plan: Plan,
    engine: Engine,
    run: Run,
    history: History,
    outcome: Outcome,
    flaw: Any = Flaw.UNASKED,
) -> Solution:
    x, last, average = map(posed.whole, (outcome.x, outcome.last, outcome.average))
    counts: tuple[Any, ...] = outcome.status, outcome.converged, run.epochs, outcome.doubt
    if not is_traced(outcome.status):
        counts = Status(int(counts[0])), bool(counts[1]), *map(int, counts[2:])
    status, converged, epochs, doubt = counts
    name = type(plan.method).__name__
    result = x, outcome.value, status, converged, outcome.gap
    how = epochs, history, State.of(name, to_arrays(engine, run)), last, average, name, plan.reason
    checks = doubt, outcome.multipliers, outcome.violation, flaw, outcome.undetermined
    conflict = None if outcome.conflict is None else Conflict.of(outcome.conflict, sources)
    return unchecked(Solution, *result, *how, *checks, conflict)


def _host_options(checkpoint: Any, callback: Any, max_seconds: Any) -> list[str]:
    """The names of those that are given."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of a solution, got {callback!r}.")
    if max_seconds is not None:
        if not jnp.isscalar(max_seconds) or isinstance(max_seconds, str):
            raise TypeError(f"max_seconds must be a number, got {max_seconds!r}.")
        require_range("max_seconds", max_seconds, 0)
        if jax.process_count() > 1:
            raise ValueError("max_seconds= works in one process: clocks differ. Use max_epochs=.")
    given = {"checkpoint": checkpoint, "callback": callback, "max_seconds": max_seconds}
    return [name for name, value in given.items() if value is not None]


def _require_valid(problem: Composite, x0: PyTree, run: Run, valid: driver.Validity) -> None:
    if int(run.halt) != Status.INVALID_INPUT:
        return
    if not valid.start:
        raise ValueError("x0 holds NaN or inf. Start from a finite point, such as zeros.")
    structure = trace(problem, x0, shared=False).structure
    for ok, (var, eqn) in zip(np.asarray(valid.data), structure.inputs, strict=True):
        if not ok:
            raise ValueError(
                f"The data of shape {structure.flow.avals[var].shape} that enters {locate(eqn)} "
                f"holds NaN or inf (as {structure.flow.avals[var].dtype}). Drop or fill those "
                "entries; masked ones too must be finite (jnp.nan_to_num). For an infinite weight, "
                "use penalties.l1 or constraints=."
            )
    if not valid.domain:
        raise ValueError(
            "A term of f is finite on separate pieces, as for an amount that is either 0 or at "
            "least 1. Such a choice is not supported: each term must be finite on one interval. "
            "Solve each case with penalties.bounds(...), or use a mixed-integer solver."
        )
    raise ValueError(
        f"f(x0) is {float(run.best.value)}. Check the data for NaN, inf and overflow, and start "
        "where f is finite. Constraints go in constraints=."
    )
