"""The one loop over epochs, with what comes before it. Each function is one program."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.control import any_in_batch, finite, keep, select, when
from .._base.types import Count, Flag, PyTree, Scalar
from .._certify import narrowing, stopping
from .._certify.audit import same_value
from .._certify.evidence import Evidence, absorb, giving_way, take_if_lower
from .._certify.status import RUNNING, Status
from .._methods.base import Engine, Recipe
from .._read.fingerprint import checksum
from .._read.objective import Objective
from .._steps.base import Context
from .parts import Named, Run, from_arrays, in_precision
from .solution import History

HISTORY_LENGTH = 1000
_STATE_MISMATCH = (
    "state comes from another method, or from a problem of other shapes or dtypes. To start from "
    "its point alone, pass solution.x as x0."
)

_Loop = tuple[Count, Run, History, Array]  # the epochs run, …, the status


class Validity(NamedTuple):
    data: Array  # a flag for each of `structure.inputs`
    start: Flag
    domain: Flag
    even: Flag  # whether the rows are, if the engine presumes so


def begin(
    objective: Objective,
    recipe: Recipe,
    x0: PyTree,
    key: Array | None,
    previous: Named | None,
    tol: Any,
) -> tuple[Engine, Run, Validity]:
    """Bind the method to the data, and go on from `previous` if that is of this very problem."""
    engine, x = recipe.bind(objective), objective.flatten(x0)
    if key is not None and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)[:2]
    if previous is None:
        return engine, *_start(objective, engine, x, key, None)
    verbatim = "run.checksum" in previous and previous["best.x"].dtype == x.dtype
    if objective.structure.is_single:
        previous = in_precision(previous, x.dtype)
    if (previous["best.x"].shape, previous["best.x"].dtype) != (x.shape, x.dtype):
        raise ValueError(_STATE_MISMATCH)
    x = jnp.where(jnp.isfinite(previous["best.x"]).all(), previous["best.x"], x)
    try:
        key = previous["run.key"] if key is None else key
        fresh, valid = _start(objective, engine, x, key, previous)
        saved = from_arrays(engine, previous, fresh)._replace(key=key)
    except KeyError:
        raise ValueError(_STATE_MISMATCH) from None

    def resume() -> Run:
        return select(*_confirm(engine, saved, None if verbatim else tol, verbatim), fresh)

    hint = previous.get("run.checksum", fresh.checksum) == fresh.checksum
    hint &= (saved.halt != Status.INVALID_INPUT) & (fresh.halt != Status.INVALID_INPUT)
    return engine, when(hint, resume, fresh), valid


def _start(
    objective: Objective, engine: Engine, x: Array, key: Array | None, nearby: Named | None
) -> tuple[Run, Validity]:
    inner, (best, halt, *_) = engine.start(x, nearby)
    valid = Validity(
        objective.valid_inputs(jnp.isfinite(best.value + best.noise)),
        jnp.isfinite(x).all(),
        engine.is_supported(),
        jnp.array(True) if engine.model is None else objective.is_as_presumed(),
    )
    sound = valid.data.all() & valid.start & valid.domain
    sound &= jnp.isfinite(best.value) | (halt == Status.INFEASIBLE)
    best = select(sound, best, Evidence.of(x, best.y, best.value, shortfall=best.shortfall))
    halt = jnp.where(sound, halt, jnp.int32(Status.INVALID_INPUT))
    key = jnp.zeros(2, jnp.uint32) if key is None else key
    zero, value = jnp.int32(0), best.value
    return Run(inner, best, halt, zero, best.x, value, value, zero, key, checksum(objective)), valid


def restore(engine: Engine, saved: Named, fresh: Run, tol: Any, verbatim: bool) -> tuple[Flag, Run]:
    """Whether a run from a file is of this problem, and the run with only what is confirmed."""
    return _confirm(engine, from_arrays(engine, saved, fresh), tol, verbatim)


def _confirm(engine: Engine, run: Run, tol: Any, verbatim: bool) -> tuple[Flag, Run]:
    """Whether the stored value is f's, and the run with its bound if that can be proved again.

    Unless it was stored by these very steps for these very data (`verbatim`), no verdict is kept.
    """
    stored = run.best
    run = run if verbatim else _without_verdicts(engine, run)
    tol = None if tol is None else jnp.asarray(tol, run.last.dtype)
    best = found = engine.review(run.method, run.best, tol)
    if verbatim:
        proved = found.gap <= stored.gap + 2 * (found.noise + stopping.rounding_gap(found))
        best = select(proved, stored, found)
    else:
        # At an exact fit, only the first value shows how large the parts are that cancel.
        noise = engine.data_eps * jnp.fmax(found.noise / engine.eps, abs(finite(run.first_value)))
        found = found._replace(noise=noise)
    same = same_value(found, stored.value, engine.data_eps) & jnp.isfinite(found.value)
    return same | (found.value == stored.value), run._replace(best=best)


def _without_verdicts(engine: Engine, run: Run) -> Run:
    """A run that had halted, or that has left the bounds, begins anew at its best point."""
    x = engine.project(run.best.x)
    stuck = (run.halt != RUNNING) | (x != run.best.x).any()
    anew, finding = engine.start(jnp.where(stuck, x, run.last), None)
    return run._replace(
        method=engine.resume(run.method, anew, stuck),
        best=run.best._replace(x=x),
        halt=finding.halt,
        idle=jnp.zeros_like(run.idle),
    )


def checked(engine: Engine, run: Run, tol: Any) -> Run:
    """For reporting a run that was cut short between two certificates: with one for its last point.
    The run itself goes on without, so that where it is cut has no effect on it."""
    tol = jnp.asarray(tol, run.last.dtype)
    last = run.best._replace(x=run.last, y=engine.unchecked_multipliers(run.method))
    found = engine.review(run.method, last, tol)
    return run._replace(best=absorb(run.best, found, tol))


def status_of(engine: Engine, run: Run, tol: Scalar) -> Array:
    return stopping.judge(run.best, run.halt, run.idle, tol, engine.eps)


def advance(
    engine: Engine,
    run: Run,
    tol: Any,
    count: Any,
    facts: Any,
    length: int,
    dtype: Any,
    is_whole: bool = False,
) -> tuple[Run, History, Array]:
    """Run up to `count` epochs, which may be the `whole` budget. The history is in the caller's
    `dtype`, and its last slot takes every epoch beyond its `length`."""
    engine = engine.specialised(facts)
    tol, start = jnp.asarray(tol, run.last.dtype), run.epochs
    key = jax.random.wrap_key_data(run.key, impl="threefry2x32")

    def row(run: Run) -> History:
        gap = narrowing.upwards(run.best.reported_gap, dtype)
        return History(run.epochs, run.last_value.astype(dtype), gap)

    def epoch(carry: _Loop) -> _Loop:
        i, run, history, status = carry
        context = Context(
            start + i, key, tol, run.best, run.first_value, run.idle, status == RUNNING
        )
        context = context._replace(is_last=is_whole and i + 1 == count)
        inner, (found, halt, busy, is_checked) = engine.epoch(run.method, context)

        def judge() -> tuple[Evidence, Count, Array]:
            rival = run.best if is_checked is None else giving_way(run.best, found, tol)
            best = absorb(rival, found, tol)
            idle = jnp.where(busy, 0, stopping.count_idle(run.idle, run.best, best))
            return best, idle, stopping.judge(best, halt, idle, tol, engine.eps)

        if is_checked is None:
            best, idle, status = judge()
        else:
            best, idle, status = when(
                is_checked, judge, (take_if_lower(run.best, found), run.idle, status)
            )
        last = {"last": found.x, "last_value": found.value, "epochs": run.epochs + 1}
        new = run._replace(method=inner, best=best, halt=halt, idle=idle, **last)
        slot = jnp.minimum(i + 1, length)
        longer = jax.tree.map(
            lambda column, entry: lax.dynamic_update_index_in_dim(
                column, entry, slot, 0, allow_negative_indices=False
            ),
            history,
            row(new),
        )
        # Under vmap, this problem may have stopped while others go on.
        return i + 1, *keep(carry[3] == RUNNING, (new, longer, status), carry[1:])

    def goes_on(carry: _Loop) -> Array:
        running = (carry[3] == RUNNING) & engine.can_take(carry[1].method)
        return (carry[0] < count) & any_in_batch(running)

    history = jax.tree.map(
        lambda first, blank: jnp.pad(first[None], (0, length), constant_values=blank),
        row(run),
        History(-1, jnp.nan, jnp.nan),
    )
    run = run._replace(method=engine.loaded(run.method))
    first = jnp.int32(0), run, history, status_of(engine, run, tol)
    _, run, history, status = lax.while_loop(goes_on, epoch, first)
    return run._replace(method=engine.stored(run.method)), history, status
