"""`solve`: check the arguments, pick a method, and run the driver."""

import functools
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import lists_to_arrays, require_count, require_range
from .._base.control import is_traced
from .._base.node import unchecked
from .._base.problem import Composite
from .._base.types import PyTree, Scalar
from .._certify import stopping
from .._certify.audit import Doubt
from .._certify.status import Status
from .._derivatives import Optimum, differentiable
from .._methods.admm import CoordinateADMM
from .._methods.base import Engine, Method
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
from .solution import Solution

_SHARPENING_EPOCHS = 1000
_DRIFT = 100  # times tol, by which sharpening may change the value of a nonconvex solution


def solve(
    problem: Composite,
    x0: PyTree = None,
    method: RCS | CoordinateADMM | ProxLinear | None = None,
    *,
    tol: Any = None,
    max_epochs: int | None = None,
    key: Array | None = None,
    state: Any = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Solution:
    """Minimise `problem(x)`. Works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        problem: what to minimise.
        x0: the start, any pytree of real arrays. A problem from `models` has a default.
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

    >>> from jaxrcs import Composite
    >>> median = Composite(h=lambda y: jnp.abs(y).sum(), phi=lambda x: x - jnp.array([1, 2, 10]))
    >>> solution = solve(median, 0.0)
    >>> round(float(solution.x), 2), bool(solution.converged)
    (2.0, True)
    """
    x0 = starting_point(problem, x0, method)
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
        early = 0 if file or progress else min(count, budget)
        engine, state, valid, ahead = begin_on_host(fixed, recipe, (start, key, state), tol, early)
    else:
        engine, state, valid = driver.begin(fixed, recipe, start, key, state)
    name = type(chosen).__name__
    status: Any
    doubt: Any
    if not on_host and is_traced((engine, state, tol)):
        if checkpoint is not None:
            raise ValueError("checkpoint= needs the host, so it cannot run under jit or vmap.")
        length = min(budget, driver.HISTORY_LENGTH)
        state, history, status = driver.advance(engine, state, tol, budget, None, length)
    else:
        _require_valid(problem, x0, state, valid)
        tol = float(tol)
        begun: list[Any] = [(state, [])]
        if file:
            begun = [file.open(fixed, engine, name, method is None, state, tol)]
        del state
        state, history, code = run_on_host(engine, begun, tol, budget, count, progress, file, ahead)
        status = np.int32(code)
    if ahead and ahead.advanced[0] is state and status != Status.INTERRUPTED:
        outcome = ahead.outcome
    else:
        outcome = driver.conclude(fixed, engine, state, status)
    x, last, average, value, gap, status, doubt, *constrained = outcome
    if transformed:
        run = engine, state, jnp.where(tol > 0, tol, usual_tol), doubt
        flat, value, undefined = differentiable(
            objective,
            objective.layout.flatten(x0),
            (state.best.x, value),
            functools.partial(_sharpen, reason),
            run,
        )
        x = objective.layout.unflatten(flat)
        last, average, gap, constrained = jax.tree.map(
            lambda a: a + undefined.astype(a.dtype), (last, average, gap, constrained)
        )
    epochs: Any = state.epochs
    if not is_traced(status):
        status, epochs, doubt = Status(int(status)), int(epochs), int(doubt)
    converged = status == Status.CONVERGED
    how = epochs, history, state, last, average, name, reason, doubt
    return unchecked(Solution, x, value, status, converged, gap, *how, *constrained)


def _sharpen(
    reason: str, engine: Engine, state: driver.State, tol: Scalar, doubt: Array
) -> Optimum:
    """Go on to near rounding: the active set takes more digits than the caller asked for."""
    model = engine.model
    if state.best.y is None:
        raise TypeError(
            f"This solve ran RCS ({reason}), and differentiating subgradient steps gives wrong "
            "answers. Write f so that CoordinateADMM or ProxLinear applies, or put "
            "jax.lax.stop_gradient around the data and x0."
        )
    if model and any(isinstance(joint, Nuclear) for joint in model.joints):
        raise TypeError(
            "A solve with a nuclear norm has no derivative. Take finite differences, or put "
            "jax.lax.stop_gradient around the data and x0."
        )
    before, sharp_tol = state.best, stopping.sharp_tol(engine.eps)
    solved = (driver.status_of(engine, state, tol) == Status.CONVERGED) & (doubt == Doubt.NONE)
    facts = None if is_traced(engine) else engine.facts()
    best = driver.advance(engine, state, sharp_tol, _SHARPENING_EPOCHS, facts)[0].best
    # On a nonconvex problem that may lead on to another point, whose derivative is not x's.
    near = abs(best.value - before.value) <= _DRIFT * (tol * before.size + before.noise)
    assert best.y is not None
    solved &= near if model is None else model.convex | near
    nonlinear = engine.lengths(state.method), engine.sparse_factor()
    return Optimum(model, best.x, best.y, best.size, solved, *nonlinear)


def starting_point(problem: Composite, x0: PyTree, method: Method | None) -> PyTree:
    if not isinstance(problem, Composite):
        raise TypeError(
            f"problem must be a jaxrcs.Composite, got {type(problem).__name__}. "
            "Wrap your functions: Composite(h, phi)."
        )
    x0 = lists_to_arrays(x0)
    return x0 if isinstance(method, RCS) and x0 is not None else type(problem)._start(problem, x0)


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
                "entries; masked ones too must be finite (jnp.nan_to_num)."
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
