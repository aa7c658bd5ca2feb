"""`solve`: check the arguments, pick a method, and run the driver."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import lists_to_arrays, require_count, require_range
from .._base.control import is_traced
from .._base.problem import Composite
from .._base.types import PyTree
from .._certify.status import Status
from .._methods.admm import CoordinateADMM
from .._methods.base import Method
from .._methods.rcs import RCS
from .._structure.flow import locate
from .._structure.objective import Objective, trace
from . import driver
from .checkpoint import Checkpoint
from .derivatives import differentiable
from .host_loop import run_on_host
from .solution import Solution


def solve(
    problem: Composite,
    x0: PyTree = None,
    method: RCS | CoordinateADMM | None = None,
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
        method: None picks `CoordinateADMM` where it applies, and `RCS` elsewhere.
        tol: the relative accuracy to stop at: by default 1e-6 in float64 and 1e-4 in float32.
            0 spends the whole budget.
        max_epochs: the budget, by default 1000 for `RCS` and 3000 for `CoordinateADMM`.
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
    chosen, reason = choose(objective, method)
    recipe = chosen._recipe(objective)
    usual_tol = 1e-6 if objective.structure.eps < 1e-10 else 1e-4
    tol = require_range("tol", usual_tol if tol is None else tol, 0)
    tol = tol if is_traced(tol) else float(tol)
    budget = chosen._default_epochs if max_epochs is None else max_epochs
    budget = min(require_count("max_epochs", budget, 0), 2**31 - 1)
    if state is not None and not isinstance(state, driver.State):
        raise TypeError(f"state must be a solution.state, got {type(state).__name__}.")

    # The iterations are never differentiated: derivatives are attached to their result.
    inputs: tuple[Any, ...] = objective, recipe, x0, _key_data(key), state, tol
    transformed = is_traced(inputs)
    *fixed, tol = jax.lax.stop_gradient(inputs) if transformed else inputs
    engine, state, valid = driver.begin(*fixed)
    name = type(chosen).__name__
    status: Any
    if is_traced((engine, state, tol)):
        if checkpoint is not None:
            raise ValueError("checkpoint= needs the host, so it cannot run under jit or vmap.")
        length = min(budget, driver.HISTORY_LENGTH)
        state, history, status = driver.advance(engine, state, tol, budget, length)
    else:
        _require_valid(problem, x0, state, valid)
        engine, cost = engine.specialised(), recipe.epoch_cost(objective)
        file = None if checkpoint is None else Checkpoint(checkpoint, fixed[0], name)
        state, history, code = run_on_host(engine, state, float(tol), budget, cost, progress, file)
        status = np.int32(code)
    outcome = driver.conclude(objective.layout, fixed[1], state, status)
    x, last, average, value, gap, status = outcome
    if transformed:
        tol = jnp.where(tol > 0, tol, usual_tol)
        flat, value, undefined = differentiable(objective, x0, engine, state, tol, reason)
        x = objective.layout.unflatten(flat)
        last, average, gap = jax.tree.map(
            lambda a: a + undefined.astype(a.dtype), (last, average, gap)
        )
    epochs: Any = state.epochs
    if not is_traced(status):
        status, epochs = Status(int(status)), int(epochs)
    converged = status == Status.CONVERGED
    return Solution(
        x, value, status, converged, gap, epochs, history, state, last, average, name, reason
    )


def starting_point(problem: Composite, x0: PyTree, method: Method | None) -> PyTree:
    if not isinstance(problem, Composite):
        raise TypeError(
            f"problem must be a jaxrcs.Composite, got {type(problem).__name__}. "
            "Wrap your functions: Composite(h, phi)."
        )
    x0 = lists_to_arrays(x0)
    return x0 if isinstance(method, RCS) and x0 is not None else problem._start(x0)


def choose(objective: Objective, method: Method | None) -> tuple[Method, str]:
    """The method to run, and why."""
    if isinstance(method, Method):
        return method, "as requested"
    if method is not None:
        raise TypeError(f"method must be RCS(...), CoordinateADMM(...) or None, got {method!r}.")
    splitting = objective.structure.splitting
    if isinstance(splitting, str):
        return RCS(), f"CoordinateADMM does not apply, since {splitting}"
    return CoordinateADMM(), "f is a sum of elementwise terms of affine images of x"


def _key_data(key: Array | None) -> Array | None:
    if key is None:
        return None
    if isinstance(key, int | np.integer):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key({key}).")
    typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(key)[:2] if typed else key


def _require_valid(problem: Composite, x0: PyTree, state: driver.State, valid: Array) -> None:
    if int(state.best.halt) != Status.INVALID_INPUT:
        return
    *data_valid, start_valid = np.asarray(valid)
    if not start_valid:
        raise ValueError("x0 holds NaN or inf. Start from a finite point, such as zeros.")
    structure = trace(problem, x0, shared=False).structure
    for ok, (var, eqn) in zip(data_valid, structure.inputs, strict=True):
        if not ok:
            raise ValueError(
                f"The data of shape {structure.flow.avals[var].shape} that enters {locate(eqn)} "
                f"holds NaN or inf (as {structure.flow.avals[var].dtype}). Drop or fill those "
                "entries; masked ones too must be finite (jnp.nan_to_num)."
            )
    raise ValueError(
        f"f(x0) is {float(state.best.value)}. Check the data for NaN, inf and overflow, and start "
        "where f is finite. Constraints go in penalty=penalties.bounds(...)."
    )
