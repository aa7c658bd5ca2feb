"""Outside `jit`, the run is cut into short calls, between which Python gets a turn.

That is when Ctrl-C is noticed, the progress bar moves and checkpoints are saved. Where the cuts
fall has no effect on the result.
"""

import contextlib
import time
from collections.abc import Callable, Iterator

import jax
import numpy as np

from .._certify.status import RUNNING, Status
from .._methods.base import Engine
from .checkpoint import Checkpoint
from .driver import HISTORY_LENGTH, State, advance
from .solution import History

_CALL_SECONDS = 1.0  # each call allocates its working memory anew
_NUMBERS_PER_SECOND = 2e9


def run_on_host(
    engine: Engine,
    done: tuple[State, list[History]],
    tol: float,
    budget: int,
    epoch_cost: float,
    progress: bool,
    checkpoint: Checkpoint | None,
) -> tuple[State, History, Status]:
    """Go on from `done`: a state, and the history of a saved run or none."""
    count = int(np.clip(_CALL_SECONDS * _NUMBERS_PER_SECOND / epoch_cost, 1, HISTORY_LENGTH))
    most = min(4 * count, HISTORY_LENGTH)  # later epochs may cost far more than the early ones
    facts = engine.facts()
    spent = int(done[0].epochs) if done[1] else 0
    try:
        with _bar(progress, spent, budget) as show:
            while True:
                began = time.perf_counter()
                state, history, code = advance(
                    engine, done[0], tol, min(count, budget - spent), facts
                )
                history, status = History(*map(np.asarray, history)), Status(int(code))
                used = int((history.epoch >= 0).sum())
                part = History(*(column[bool(done[1]) : used] for column in history))
                done = state, [*done[1], part]  # one assignment, which Ctrl-C cannot tear
                spent += used - 1
                show(used - 1, history.value[used - 1], history.gap[used - 1])
                if status != RUNNING or spent >= budget:
                    break
                if jax.process_count() == 1:  # processes must agree on the cuts; clocks do not
                    pace = _CALL_SECONDS / (time.perf_counter() - began)
                    count = int(np.clip(count * pace, 1, most))
                if checkpoint and checkpoint.is_due:
                    checkpoint.save(engine, state, _join(*done))
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    history = _join(*done)
    if checkpoint:
        checkpoint.save(engine, done[0], history)
    return done[0], history, status


def _join(state: State, parts: list[History]) -> History:
    if not parts:
        return History(*(np.atleast_1d(v) for v in (state.epochs, state.last_value, np.inf)))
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
