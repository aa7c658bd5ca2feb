"""What the caller asks of a run between its epochs: a time limit, and a callback."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._certify.status import RUNNING, Status
from .parts import Run
from .solution import History, Solution

_SHARE = 0.25  # of the time left, that one call may plan to take: epochs can get slower
_GROWTH = 4  # times the epochs of the last call, since a few say little of the pace


class Watch:
    def __init__(
        self,
        seconds: float | None,
        callback: Callable[[Solution], Any] | None,
        report: Callable[[Run, History, Status], Solution],
    ) -> None:
        """`report` makes the solution that the callback sees."""
        self._left = np.inf if seconds is None else float(seconds)
        self._callback, self._report = callback, report
        self._most, self._lap = 1, time.perf_counter()
        self._compiled: list[Any] = []

    def limit(self, count: int) -> int:
        """The epochs of the next call, of `count` that are planned."""
        return min(count, 0 if self._left <= 0 else 1 if self._callback else self._most)

    def start_clock(self, facts: Any, no_epochs: Callable[[Any], Any]) -> None:
        """New `facts` mean a new program, which a call of `no_epochs` compiles off the clock."""
        if self._left < np.inf and facts not in self._compiled:
            jax.block_until_ready(no_epochs(facts))
            self._compiled.append(facts)
            self._most = 1
        self._lap = time.perf_counter()

    def after(
        self, epochs: int, run: Run, history: History, status: Status, is_last: bool
    ) -> Status:
        """The status after a call that ran so many `epochs`, which may be the budget's last."""
        spent = time.perf_counter() - self._lap
        self._left -= spent
        if epochs:
            self._most = max(1, int(epochs * min(_SHARE * self._left / spent, _GROWTH)))
        if status == RUNNING and self._left <= 0 and not is_last:
            status = Status.TIME_LIMIT
        if self._callback is None or not epochs:
            return status
        final = Status.INTERRUPTED if status == RUNNING and not is_last else status
        return final if self._asks_to_stop(self._report(run, history, final)) else status

    def _asks_to_stop(self, solution: Solution) -> bool:
        """Only a boolean counts: a callback may well end in a call that returns something else."""
        assert self._callback is not None
        try:
            answer = self._callback(solution)
        except StopIteration:
            return True
        is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        return is_flag and bool(answer)
