"""The one loop over epochs: the best point, the history, and the decision to stop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.compile import compiled
from .._base.control import any_in_batch, keep, select
from .._base.types import Count, PyTree, Scalar
from .._certify.status import RUNNING, Status
from .._methods.base import Context, Engine, Recipe, Report
from .._structure.objective import Objective
from .solution import History

HISTORY_LENGTH = 1000


class State(NamedTuple):
    """All that a run needs to go on. `best.lower` is the best bound of any epoch so far."""

    method: Any
    best: Report
    last: Array
    last_value: Scalar
    first_value: Scalar
    epochs: Count
    key: Array
    checksum: Array


_Loop = tuple[Count, State, History, Array]  # the epochs run, …, the status


class Outcome(NamedTuple):
    x: PyTree
    last: PyTree
    average: PyTree
    value: Scalar
    gap: Scalar
    status: Array


@compiled()
def begin(
    objective: Objective, recipe: Recipe, x0: PyTree, key: Array | None, previous: State | None
) -> tuple[Engine, State, Array]:
    """Bind the method to the data. Also returns which of the data, and whether x0, are valid."""
    engine, checksum = recipe.bind(objective), objective.checksum()
    x = objective.layout.flatten(x0)
    if previous is not None:
        x = jnp.where(jnp.isfinite(previous.best.x).all(), previous.best.x, x)
    inner, report = engine.start(x, previous and previous.method)
    valid = jnp.append(objective.valid_inputs(), jnp.isfinite(x).all())
    sound = valid.all() & jnp.isfinite(report.value)
    report = select(sound, report, Report.of(x, report.value, halt=Status.INVALID_INPUT))
    if key is None:
        key = (
            jax.random.key_data(jax.random.key(0, impl="threefry2x32"))
            if previous is None
            else previous.key
        )
    state = State(inner, report, report.x, report.value, report.value, jnp.int32(0), key, checksum)
    if previous is not None:
        require_like(previous, state)
        resumes = (previous.checksum == checksum) & (previous.best.halt != Status.INVALID_INPUT)
        state = select(resumes, previous._replace(key=key), state)
    return engine, state, valid


def require_like(state: Any, expected: State) -> None:
    def outline(tree: PyTree) -> Any:
        return jax.tree.structure(tree), [(a.shape, a.dtype) for a in jax.tree.leaves(tree)]

    if outline(state) != outline(expected):
        raise ValueError(STATE_MISMATCH)


STATE_MISMATCH = (
    "state comes from another method, or from a problem of other shapes or dtypes. To start from "
    "its point alone, pass solution.x as x0."
)


def gap_of(best: Report) -> Scalar:
    gap = jnp.maximum(best.value - best.lower, 0) + best.noise
    return jnp.where(jnp.isnan(gap), jnp.inf, gap)


def judge(best: Report, tol: Scalar) -> Array:
    """The status that the run would end with now."""
    gap, size = gap_of(best), abs(best.value)
    rounding = gap <= 6 * best.noise
    # A relative gap means nothing where f* is zero; there, rounding is the measure.
    passed = (gap <= tol * jnp.minimum(size, abs(best.lower))) | (
        rounding & (size <= 4 * best.noise)
    )
    passed = (passed & (gap < jnp.inf)) | (best.residual <= tol)
    limited = rounding | (best.residual <= 100 * jnp.finfo(size.dtype).eps)
    status = jnp.where(
        passed, Status.CONVERGED, jnp.where(limited, Status.PRECISION_LIMIT, best.halt)
    )
    spend = jnp.where(best.halt == Status.STALLED, RUNNING, best.halt)
    return jnp.where(tol > 0, status, spend).astype(jnp.int32)


def _absorb(best: Report, report: Report, tol: Scalar) -> Report:
    """Keep the better point; among equals the newer, and a stationary one over one that is not."""
    stationary = report.residual <= tol
    slack = jnp.where(stationary, tol * abs(best.value) + report.noise, 0)
    better = (report.value <= best.value + slack) & jnp.isfinite(report.value + report.noise)
    chosen = select(better & jnp.isfinite(report.x).all(), report, best)
    return chosen._replace(lower=jnp.fmax(best.lower, report.lower), halt=report.halt)


@compiled("length")
def advance(
    engine: Engine, state: State, tol: Any, count: Any, length: int = HISTORY_LENGTH
) -> tuple[State, History, Array]:
    """Run up to `count` epochs. The history's last slot takes every epoch beyond its `length`."""
    tol, start = jnp.asarray(tol, state.last.dtype), state.epochs
    key = jax.random.wrap_key_data(state.key, impl="threefry2x32")

    def row(state: State) -> History:
        return History(state.epochs, state.last_value, gap_of(state.best))

    def epoch(carry: _Loop) -> _Loop:
        i, state, history, status = carry
        context = Context(start + i, key, tol, state.best, state.first_value)
        inner, report = engine.epoch(state.method, context)
        best = _absorb(state.best, report, tol)
        new = state._replace(
            method=inner, best=best, last=report.x, last_value=report.value, epochs=state.epochs + 1
        )
        slot = jnp.minimum(i + 1, length)
        longer = jax.tree.map(
            lambda column, entry: lax.dynamic_update_index_in_dim(column, entry, slot, 0),
            history,
            row(new),
        )
        # Under vmap, this problem may have stopped while others go on.
        return i + 1, *keep(status == RUNNING, (new, longer, judge(best, tol)), carry[1:])

    def goes_on(carry: _Loop) -> Array:
        return (carry[0] < count) & any_in_batch(carry[3] == RUNNING)

    history = jax.tree.map(
        lambda first, blank: jnp.pad(first[None], (0, length), constant_values=blank),
        row(state),
        History(-1, jnp.nan, jnp.nan),
    )
    first = jnp.int32(0), state, history, judge(state.best, tol)
    return lax.while_loop(goes_on, epoch, first)[1:]


@compiled("layout")
def conclude(layout: Any, recipe: Recipe, state: State, status: Array) -> Outcome:
    best, average = state.best, recipe.average(state.method)
    scale = abs(state.first_value) + abs(best.value)
    blown_up = (status == RUNNING) & (state.last_value > best.value + 1e6 * scale) & (scale > 0)
    return Outcome(
        layout.unflatten(best.x),
        layout.unflatten(state.last),
        None if average is None else layout.unflatten(average),
        best.value,
        gap_of(best),
        jnp.where(blown_up, jnp.int32(Status.DIVERGED), status),
    )
