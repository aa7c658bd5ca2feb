"""The one loop over epochs, with what comes before and after it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.control import any_in_batch, keep, select, when
from .._base.types import Count, Flag, PyTree, Scalar
from .._certify import stopping
from .._certify.audit import Doubt, audit, same_value
from .._certify.evidence import Evidence, absorb
from .._certify.status import RUNNING, Status
from .._methods.base import Engine, Recipe
from .._model import feasibility
from .._steps.base import Context
from .._structure.fingerprint import checksum
from .._structure.objective import Objective
from .compile import compiled
from .solution import History

HISTORY_LENGTH = 1000
_LAST_BITS = 16  # a method's value within so many roundings of the user's is left as in `history`


class State(NamedTuple):
    """All that a run needs to go on."""

    method: Any
    best: Evidence
    halt: Array  # the method's status, if it cannot go on
    idle: Count  # epochs without progress
    last: Array
    last_value: Scalar
    first_value: Scalar
    epochs: Count
    key: Array
    checksum: Array


_Loop = tuple[Count, State, History, Array]  # the epochs run, …, the status


class Validity(NamedTuple):
    data: Array  # a flag for each of `structure.inputs`
    start: Flag
    domain: Flag
    even: Flag  # whether the rows are, if the engine presumes so


class Outcome(NamedTuple):
    x: PyTree
    last: PyTree
    average: PyTree
    value: Scalar
    gap: Scalar
    status: Array
    doubt: Array
    multipliers: PyTree
    violation: Scalar


@compiled()
def begin(
    objective: Objective, recipe: Recipe, x0: PyTree, key: Array | None, previous: State | None
) -> tuple[Engine, State, Validity]:
    """Bind the method to the data, and go on from `previous` if that is of this very problem."""
    engine, x = recipe.bind(objective), objective.layout.flatten(x0)
    if previous is not None:
        x = jnp.where(jnp.isfinite(previous.best.x).all(), previous.best.x, x)
    inner, (best, halt, _) = engine.start(x, previous and previous.method)
    valid = Validity(
        objective.valid_inputs(),
        jnp.isfinite(x).all(),
        engine.is_supported(),
        jnp.array(True) if engine.model is None else objective.is_as_presumed(),
    )
    sound = valid.data.all() & valid.start & valid.domain
    sound &= jnp.isfinite(best.value) | (halt == Status.INFEASIBLE)
    best = select(sound, best, Evidence.of(x, best.y, best.value, shortfall=best.shortfall))
    halt = jnp.where(sound, halt, jnp.int32(Status.INVALID_INPUT))
    if key is None:
        seed = jax.random.key(0, impl="threefry2x32")
        key = jax.random.key_data(seed) if previous is None else previous.key
    zero, value = jnp.int32(0), best.value
    state = State(inner, best, halt, zero, best.x, value, value, zero, key, checksum(objective))
    if previous is None:
        return engine, state, valid

    def resume() -> State:
        same, confirmed = _confirm(engine, previous, None)
        return select(same, previous._replace(best=confirmed, key=key), state)

    _require_like(previous, state)
    hint = (previous.checksum == state.checksum) & (previous.halt != Status.INVALID_INPUT)
    return engine, when(hint & sound, resume, state), valid


@compiled()
def restore(engine: Engine, state: State, tol: Any, verbatim: Any) -> tuple[Flag, State]:
    """Whether a state from a file is of this problem, and the state with only what is confirmed.

    Unless this very release wrote it for these very bits (`verbatim`), all its evidence is renewed.
    """
    same, best = _confirm(engine, state, jnp.asarray(tol, state.last.dtype), verbatim)
    return same, state._replace(best=best)


def _confirm(
    engine: Engine, state: State, tol: Scalar | None, verbatim: Any = True
) -> tuple[Flag, Evidence]:
    """Whether the stored value is f's, and the stored evidence if its bound can be proved again."""
    stored = state.best
    found = engine.review(state.method, stored, tol)
    proved = found.gap <= stored.gap + 2 * (found.noise + stopping.rounding_gap(found))
    return same_value(found, stored.value, engine.eps), select(proved & verbatim, stored, found)


def _require_like(state: Any, expected: State) -> None:
    def outline(tree: PyTree) -> Any:
        return jax.tree.structure(tree), [(a.shape, a.dtype) for a in jax.tree.leaves(tree)]

    if outline(state) != outline(expected):
        raise ValueError(STATE_MISMATCH)


STATE_MISMATCH = (
    "state comes from another method, or from a problem of other shapes or dtypes. To start from "
    "its point alone, pass solution.x as x0."
)


def status_of(engine: Engine, state: State, tol: Scalar) -> Array:
    return stopping.judge(state.best, state.halt, state.idle, tol, engine.eps)


@compiled("length", "facts")
def advance(
    engine: Engine, state: State, tol: Any, count: Any, facts: Any, length: int = HISTORY_LENGTH
) -> tuple[State, History, Array]:
    """Run up to `count` epochs. The history's last slot takes every epoch beyond its `length`."""
    engine = engine.specialised(facts)
    tol, start = jnp.asarray(tol, state.last.dtype), state.epochs
    key = jax.random.wrap_key_data(state.key, impl="threefry2x32")

    def row(state: State) -> History:
        return History(state.epochs, state.last_value, state.best.reported_gap)

    def epoch(carry: _Loop) -> _Loop:
        i, state, history, status = carry
        context = Context(
            start + i, key, tol, state.best, state.first_value, state.idle, status == RUNNING
        )
        inner, (found, halt, busy) = engine.epoch(state.method, context)
        best = absorb(state.best, found, tol)
        new = state._replace(
            method=inner,
            best=best,
            halt=halt,
            idle=jnp.where(busy, 0, stopping.count_idle(state.idle, state.best, best)),
            last=found.x,
            last_value=found.value,
            epochs=state.epochs + 1,
        )
        slot = jnp.minimum(i + 1, length)
        longer = jax.tree.map(
            lambda column, entry: lax.dynamic_update_index_in_dim(column, entry, slot, 0),
            history,
            row(new),
        )
        # Under vmap, this problem may have stopped while others go on.
        return i + 1, *keep(
            status == RUNNING, (new, longer, status_of(engine, new, tol)), carry[1:]
        )

    def goes_on(carry: _Loop) -> Array:
        running = (carry[3] == RUNNING) & engine.can_take(carry[1].method)
        return (carry[0] < count) & any_in_batch(running)

    history = jax.tree.map(
        lambda first, blank: jnp.pad(first[None], (0, length), constant_values=blank),
        row(state),
        History(-1, jnp.nan, jnp.nan),
    )
    first = jnp.int32(0), state, history, status_of(engine, state, tol)
    return lax.while_loop(goes_on, epoch, first)[1:]


@compiled()
def conclude(objective: Objective, engine: Engine, state: State, status: Array) -> Outcome:
    """The result, with only those claims that the user's own function bears out."""
    best, average, layout = state.best, engine.average(state.method), objective.layout
    value, doubt = audit(objective, engine.model, best)
    if engine.model is None or not engine.model.joints:  # those lack a bound until late in a run
        status = stopping.final_status(status, best, state.first_value, state.last_value)
    if (model := engine.model) is not None:
        blurred = stopping.is_false_zero(best, model.c, model.eps * abs(model.c), model.eps)
        blurred &= (status == Status.CONVERGED) & (value != 0)
        status = jnp.where(blurred, jnp.int32(Status.PRECISION_LIMIT), status)
    claims = (status == Status.CONVERGED) | (status == Status.PRECISION_LIMIT)
    gap = best.reported_gap + jnp.fmax(value - best.value - best.noise, 0)
    alike = abs(value - best.value) <= _LAST_BITS * jnp.finfo(value.dtype).eps * abs(value)
    solvable = ~stopping.is_refusal(status) & (status != Status.DIVERGED)
    multipliers = None
    if best.y is not None and objective.constraint_tree != jax.tree.structure(None):
        found = [jnp.where(solvable, each, jnp.nan) for each in engine.multipliers(objective, best)]
        multipliers = objective.constraint_tree.unflatten(found)
    return Outcome(
        layout.unflatten(best.x),
        layout.unflatten(state.last),
        None if average is None else layout.unflatten(average),
        jnp.where(alike, best.value, value),
        jnp.where((doubt == Doubt.NONE) & (gap < jnp.inf) & solvable, gap, jnp.inf),
        jnp.where((doubt != Doubt.NONE) & claims, jnp.int32(Status.STALLED), status),
        doubt,
        multipliers,
        feasibility.violation(objective, best.x),
    )
