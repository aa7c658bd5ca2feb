"""Outside `jit`, the run is cut into short calls, between which Python gets a turn.

That is when Ctrl-C is noticed, the progress bar moves and checkpoints are saved. Where the cuts fall
has no effect on the result.
"""

import time
from collections.abc import Callable

import jax
import numpy as np

from ._driver import HISTORY_LENGTH, State, advance
from ._methods.base import Engine
from ._solution import History
from ._status import RUNNING, Status

_CALL_SECONDS = 0.25
_NUMBERS_PER_SECOND = 2e9

Observer = Callable[[State, History], None]


def run_on_host(
    engine: Engine, state: State, tol: float, budget: int, epoch_cost: float, observe: Observer
) -> tuple[State, History, Status]:
    count = int(np.clip(_CALL_SECONDS * _NUMBERS_PER_SECOND / epoch_cost, 1, HISTORY_LENGTH))
    most = 8 * count  # the later epochs of a run may cost far more than the early ones
    done: tuple[State, list[History]] = state, []
    spent, status = 0, RUNNING
    try:
        while status == RUNNING and (spent < budget or not done[1]):
            began = time.perf_counter()
            state, history, code = advance(engine, done[0], tol, min(count, budget - spent))
            history, status = History(*map(np.asarray, history)), Status(int(code))
            used = int((history.epoch >= 0).sum())
            part = History(*(column[bool(done[1]) : used] for column in history))
            done, spent = (state, [*done[1], part]), spent + used - 1  # one assignment: no torn state
            observe(state, part)
            if jax.process_count() == 1:  # processes must agree on the cuts, and clocks do not
                pace = _CALL_SECONDS / (time.perf_counter() - began)
                count = int(np.clip(count * pace, 1, min(most, HISTORY_LENGTH)))
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    state, parts = done
    parts = parts or [History(*(np.atleast_1d(v) for v in (state.epochs, state.last_value, np.inf)))]
    return state, History(*map(np.concatenate, zip(*parts, strict=True))), status
