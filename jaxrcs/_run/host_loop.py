"""Outside `jit`, the run is cut into short calls, between which Python gets a turn.

That is when Ctrl-C is noticed, the progress bar moves, the callback runs and checkpoints are saved.
Where the cuts fall has no effect on the result.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from .._certify.status import RUNNING, Status
from .._methods.base import Engine
from .checkpoint import Checkpoint
from .driver import HISTORY_LENGTH
from .parts import Run
from .plan import Plan
from .solution import History
from .watch import Watch

_CALL_SECONDS = 1.0
# Each call allocates its working memory anew, so it may take longer to fit in a few epochs.
_FEW, _LONGEST_CALL = 4, 4.0
_NUMBERS_PER_SECOND = 2e9
_EVALUATED_EPOCHS = 32  # each takes NumPy milliseconds, however small the problem


def run_on_host(
    plan: Plan,
    engine: Engine,
    start: list[tuple[Run, list[History]]],
    tol: float,
    budget: int,
    progress: bool,
    checkpoint: Checkpoint | None,
    watch: Watch | None,
) -> tuple[Run, History, Status]:
    """Take from `start` a run, and its history if it was saved, and go on from there.

    The list is emptied so that the run's memory is freed once there is a newer one.
    """
    done, dtype = start.pop(), plan.objective.layout.dtype
    count = first = _first_count(plan)
    most = min(4 * count, HISTORY_LENGTH)  # later epochs may cost far more than the early ones
    spent = int(done[0].epochs) if done[1] else 0
    try:
        with _bar(progress, spent, budget) as show:
            while True:
                began, facts = time.perf_counter(), engine.facts(done[0].method)
                epochs = min(count, budget - spent)
                if watch:
                    watch.start_clock(facts, partial(plan.advance, engine, done[0], tol, 0))
                    epochs = watch.limit(epochs)
                run, history, code = plan.advance(engine, done[0], tol, epochs, facts)
                history, status = History(*map(np.asarray, history)), Status(int(code))
                used = int((history.epoch >= 0).sum())
                part = History(*(column[bool(done[1]) : used] for column in history))
                done = run, [_join(run, [*done[1], part], dtype)]  # Ctrl-C cannot tear this
                spent += used - 1
                show(used - 1, history.value[used - 1], history.gap[used - 1])
                if watch:
                    status = watch.after(used - 1, run, done[1][0], status, spent >= budget)
                if status != RUNNING or spent >= budget:
                    break
                if jax.process_count() == 1:  # processes must agree on the cuts; clocks do not
                    pace = (used - 1) / (time.perf_counter() - began)
                    few = min(_FEW, pace * _LONGEST_CALL)
                    count = int(np.clip(max(pace * _CALL_SECONDS, few), 1, most))
                if engine.facts(run.method) != facts:  # other epochs follow, at another pace
                    count = first
                if checkpoint and checkpoint.is_due:
                    checkpoint.save(engine, run, done[1][0])
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    except Exception:
        if checkpoint and watch:  # the callback failed, not the run
            checkpoint.save(engine, done[0], _join(*done, dtype))
        raise
    history = _join(*done, dtype)
    if checkpoint:
        checkpoint.save(engine, done[0], history)
    return done[0], history, status


def _first_count(plan: Plan) -> int:
    """The epochs of a call, until one has been timed."""
    count = int(_CALL_SECONDS * _NUMBERS_PER_SECOND / plan.recipe.epoch_cost(plan.objective))
    return max(1, min(count, _EVALUATED_EPOCHS if plan.epochs.is_evaluated else HISTORY_LENGTH))


def _join(run: Run, parts: list[History], dtype: Any) -> History:
    if not parts:
        return History(np.atleast_1d(run.epochs), *np.array([[run.last_value], [np.inf]], dtype))
    if len(parts) == 1:
        return parts[0]
    return History(*map(np.concatenate, zip(*parts, strict=True)))


@contextlib.contextmanager
def _bar(wanted: bool, spent: int, budget: int) -> Iterator[Callable[[int, float, float], None]]:
    if not wanted:
        yield lambda *_: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=budget, initial=spent, unit="epoch") as bar:

        def show(epochs: int, value: float, gap: float) -> None:
            bar.set_postfix_str(f"objective {value:.7g}, gap {gap:.1e}", refresh=False)
            bar.update(epochs)

        yield show
        bar.total = bar.n  # a run that stops early is complete, not abandoned
