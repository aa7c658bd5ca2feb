"""`solve`: check the arguments, pick a method, and run the driver."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import require_count, require_range
from .._base.control import is_traced
from .._base.node import unchecked
from .._base.problem import Composite
from .._base.types import PyTree, Scalar
from .._certify import stopping
from .._certify.audit import Doubt
from .._certify.status import Status
from .._derivatives import Flaw, Optimum, differentiable
from .._methods.admm import CoordinateADMM
from .._methods.base import Engine
from .._methods.prox_linear import ProxLinear
from .._methods.rcs import RCS
from .._structure.flow import locate
from .._structure.objective import trace
from .._terms import Nuclear
from . import driver
from .ahead import begin_on_host
from .checkpoint import Checkpoint
from .choice import choose, method_of
from .compile import is_inside_jit
from .host_loop import first_count, run_on_host
from .old_state import OldState
from .posing import Posed, Problem, pose
from .solution import History, Solution
from .watch import Watch

_SHARPENING_EPOCHS = 1000
_WITHOUT_DERIVATIVE = "last", "average", "gap", "multipliers", "violation"
_DRIFT = 100  # times tol, by which sharpening may change the value of a nonconvex solution


def solve(
    problem: Problem,
    x0: PyTree = None,
    method: RCS | CoordinateADMM | ProxLinear | None = None,
    *,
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
        tol: the relative accuracy to stop at: by default 1e-6 in float64 and 1e-4 in float32.
            0 spends the whole budget.
        max_epochs: the budget, by default 1000 for `RCS` and 3000 for the others.
        key: a JAX random key for the order of the blocks. None is a fixed seed.
        state: an earlier `solution.state`. On the same problem the run goes on for up to
            `max_epochs` more; on another of the same shapes it is a warm start.
        progress: whether to show a progress bar. There is none under `jit` or `vmap`.
        checkpoint: a file that the run is saved to as it goes. If the file exists, the same call
            resumes from it, and `max_epochs` counts the saved epochs too.
        callback: is called after each epoch with the solution that stopping there would give.
            Returning True, or raising `StopIteration`, ends the run as `INTERRUPTED`.
        max_seconds: the time that the epochs may take, after which the run ends as `TIME_LIMIT`.
            Setting up, compiling and the callback are not counted, and no epoch is cut short.

    The last three need Python between epochs, and so raise under `jit` and `vmap`.

    >>> solution = solve(lambda x: jnp.abs(x - jnp.array([1, 2, 10])).sum(), 0.0)
    >>> round(float(solution.x), 2), bool(solution.converged)
    (2.0, True)
    """
    posed = pose(problem, x0, method)
    problem, x0 = posed.problem, posed.x0
    for_host = _host_options(checkpoint, callback, max_seconds)
    objective = trace(problem, x0)
    file = None if checkpoint is None else Checkpoint(checkpoint)
    old = state if isinstance(state, OldState) else None
    saved = file.picked_method if file else old.method_name if old else method_of(state)
    chosen, reason = choose(objective, method, saved)
    recipe = type(chosen)._recipe(chosen, objective)  # binding a method of a module takes 0.1 ms
    usual_tol = stopping.usual_tol(objective.structure.eps)
    tol = require_range("tol", usual_tol if tol is None else tol, 0)
    tol = tol if is_traced(tol) else float(tol)
    budget = chosen._default_epochs if max_epochs is None else max_epochs
    budget = min(require_count("max_epochs", budget, 0), 2**31 - 1)
    if state is not None and not isinstance(state, driver.State | OldState):
        raise TypeError(f"state must be a solution.state, got {type(state).__name__}.")

    # The iterations are never differentiated: derivatives are attached to their result.
    inputs: tuple[Any, ...] = objective, recipe, x0, _key_data(key), state, tol
    transformed = is_traced(inputs)
    fixed, recipe, start, key, state, tol = jax.lax.stop_gradient(inputs) if transformed else inputs
    if old:
        state = old.upgraded(fixed, recipe, start, tol)
    on_host = not (transformed or is_inside_jit())
    count, ahead = first_count(recipe.epoch_cost(objective)), None
    if on_host:
        early = 0 if for_host or progress else min(count, budget)
        engine, state, valid, ahead = begin_on_host(fixed, recipe, (start, key, state), tol, early)
    else:
        engine, state, valid = driver.begin(fixed, recipe, start, key, state)
    name = type(chosen).__name__

    def report(state: driver.State, history: History, status: Status) -> Solution:
        code: Any = np.int32(status)
        outcome = driver.conclude(fixed, engine, state, code)
        return _solution(posed, outcome, state, history, name, reason)

    status: Any
    if not on_host and is_traced((engine, state, tol)):
        if for_host:
            raise ValueError(
                f"{for_host[0]}= needs the host between epochs, so it cannot run under jit or "
                "vmap. Call solve outside them, since it compiles itself; or solve in parts, with "
                "max_epochs= and state=."
            )
        length = min(budget, driver.HISTORY_LENGTH)
        state, history, status = driver.advance(engine, state, tol, budget, None, length)
    else:
        _require_valid(problem, x0, state, valid)
        tol = float(tol)
        begun: list[Any] = [(state, [])]
        if file:
            begun = [file.open(fixed, engine, name, method is None, state, tol)]
        del state
        is_watched = callback is not None or max_seconds is not None
        watch = Watch(max_seconds, callback, report) if is_watched else None
        state, history, code = run_on_host(
            engine, begun, tol, budget, count, progress, file, ahead, watch
        )
        status = np.int32(code)
    if ahead and ahead.advanced[0] is state and status != Status.INTERRUPTED:
        outcome = ahead.outcome
    else:
        outcome = driver.conclude(fixed, engine, state, status)
    if not transformed:
        return _solution(posed, outcome, state, history, name, reason)
    run = engine, state, jnp.where(tol > 0, tol, usual_tol), outcome.doubt
    flat, value, undefined, flaw = differentiable(
        objective,
        objective.layout.flatten(x0),
        (state.best.x, outcome.value),
        functools.partial(_sharpen, reason),
        run,
    )
    rest = {field: getattr(outcome, field) for field in _WITHOUT_DERIVATIVE}
    rest = jax.tree.map(lambda a: a + undefined.astype(a.dtype), rest)
    outcome = outcome._replace(x=objective.layout.unflatten(flat), value=value, **rest)
    return _solution(posed, outcome, state, history, name, reason, flaw.astype(jnp.int32))


def _solution(
    posed: Posed,
    outcome: driver.Outcome,
    state: driver.State,
    history: History,
    method: str,
    reason: str,
    flaw: Any = Flaw.UNASKED,
) -> Solution:
    x, last, average = map(posed.whole, (outcome.x, outcome.last, outcome.average))
    counts: tuple[Any, ...] = outcome.status, state.epochs, outcome.doubt
    if not is_traced(outcome.status):
        counts = Status(int(counts[0])), *map(int, counts[1:])
    status, epochs, doubt = counts
    result = x, outcome.value, status, status == Status.CONVERGED, outcome.gap
    how = epochs, history, state, last, average, method, reason, doubt
    return unchecked(Solution, *result, *how, outcome.multipliers, outcome.violation, flaw)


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


def _sharpen(
    reason: str, engine: Engine, state: driver.State, tol: Scalar, doubt: Array
) -> Optimum:
    """Go on to near rounding: the active set takes more digits than the caller asked for."""
    model = engine.model
    if state.best.y is None:
        raise TypeError(
            f"This solve ran RCS ({reason}), and differentiating subgradient steps gives wrong "
            "answers. Write f so that CoordinateADMM or ProxLinear applies (see jaxrcs.explain), "
            "or put jax.lax.stop_gradient around the data and x0."
        )
    if model and any(isinstance(joint, Nuclear) for joint in model.joints):
        raise TypeError(
            "A solve with a nuclear norm has no derivative. Take finite differences, or put "
            "jax.lax.stop_gradient around the data and x0."
        )
    before, sharp_tol = state.best, stopping.sharp_tol(engine.eps)
    solved = (driver.status_of(engine, state, tol) == Status.CONVERGED) & (doubt == Doubt.NONE)
    facts = None if is_traced(engine) else engine.facts()
    epochs = _SHARPENING_EPOCHS if is_traced(solved) or solved else 0
    best = driver.advance(engine, state, sharp_tol, epochs, facts)[0].best
    # On a nonconvex problem that may lead on to another point, whose derivative is not x's.
    near = abs(best.value - before.value) <= _DRIFT * (tol * before.size + before.noise)
    assert best.y is not None
    solved &= near if model is None else model.convex | near
    nonlinear = engine.lengths(state.method), engine.sparse_factor()
    return Optimum(model, best.x, best.y, best.size, solved, *nonlinear)


def _key_data(key: Array | None) -> Array | None:
    if key is None:
        return None
    if isinstance(key, int | np.integer):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key({key}).")
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(key)[:2] if typed else key


def _require_valid(
    problem: Composite, x0: PyTree, state: driver.State, valid: driver.Validity
) -> None:
    if int(state.halt) != Status.INVALID_INPUT:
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
        f"f(x0) is {float(state.best.value)}. Check the data for NaN, inf and overflow, and start "
        "where f is finite. Constraints go in constraints=."
    )
