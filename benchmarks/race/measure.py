"""Time one solver on one workload, at the loosest tolerance that reaches each accuracy."""

import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .lane import Call, Lane

Record = dict[str, Any]

_COMPILE_ALLOWANCE = {"per shape": 60.0, "once": 120.0}  # seconds that a first call may add
_REPEAT_SECONDS = 1.0
_MAX_SAMPLES = 7


class Course(NamedTuple):
    """A saved problem. Problems of one `shape` share compiled code."""

    file: Path
    shape: tuple[Any, ...]
    accuracies: tuple[float, ...]
    error: Callable[[np.ndarray], float]


def measure(lane: Lane, course: Course, cap: float, certify: bool = False) -> Record:
    """The record of one solver. Each timing in it has a status:

    - "reached": `seconds` is the warm median, between `low` and `high`;
    - "capped": it would take longer than `seconds`;
    - "missed": the solver ended short of the accuracy;
    - "failed": it raised or died.

    With `certify`, `tol` equal to each accuracy is timed too.
    """
    trials = _Trials(lane, course, cap)
    first = trials.first_call(min(course.accuracies) if certify else lane.solver.ladder[0])
    record = {"loosest": {str(goal): trials.loosest(goal) for goal in course.accuracies}}
    if certify:
        record["certified"] = {str(goal): trials.timing(goal, goal) for goal in course.accuracies}
    return record | trials.summary(first)


class _Trials:
    """The runs made so far, by tolerance, so that none is made twice."""

    def __init__(self, lane: Lane, course: Course, cap: float) -> None:
        self._lane, self._course, self._cap = lane, course, cap
        self._calls: dict[float, Call] = {}
        self._errors: dict[float, float] = {}
        self._samples: dict[float, list[float]] = {}

    def first_call(self, tol: float) -> tuple[float, Call] | None:
        """Get compilation out of the way. None if this process had nothing to compile."""
        lane, compiles = self._lane, self._lane.solver.compiles
        key = self._course.shape if compiles == "per shape" else None
        fresh = key not in lane.compiled
        # A known shape is still run once: new data may take a branch that is compiled on demand.
        if compiles == "never" or (compiles == "once" and not fresh):
            return None
        call = lane.call(self._course.file, tol, self._cap + _COMPILE_ALLOWANCE[compiles])
        if call.status == "done":
            lane.compiled.add(key)
        else:
            self._calls[tol] = call._replace(seconds=self._cap)
        return (tol, call) if fresh else None

    def loosest(self, goal: float) -> Record:
        """Climb the ladder, but no further once the rungs so far have used up the cap."""
        spent = longest = 0.0
        for tol in self._lane.solver.ladder:
            if spent > self._cap and tol not in self._calls:
                return {"status": "capped", "seconds": longest}
            timing = self.timing(tol, goal)
            if timing["status"] != "missed":
                break
            spent += self._calls[tol].seconds
            longest = max(longest, self._calls[tol].seconds)
        return timing

    def timing(self, tol: float, goal: float) -> Record:
        call = self._probe(tol)
        if call.status == "failed":
            return {"status": "failed", "failure": call.failure}
        if call.status == "capped":
            return {"status": "capped", "seconds": call.seconds}
        found = {"tol": tol, "error": self._errors[tol]}
        if not self._errors[tol] <= goal:
            return {"status": "missed", **found}
        samples = self._repeat(tol)
        spread = {"low": min(samples), "high": max(samples), "runs": len(samples)}
        median = statistics.median(samples)
        return {"status": "reached", "seconds": median, **spread, **found, "memory": call.memory}

    def summary(self, first: tuple[float, Call] | None) -> Record:
        """The first call, what it spent compiling, and every run's time and error."""
        record: Record = {"first": None, "compilation": None}
        if first is not None and first[1].status == "done":
            tol, call = first
            record["first"] = call.seconds
            if self._probe(tol).status == "done":
                record["compilation"] = max(call.seconds - self._warm(tol), 0.0)
        elif self._lane.solver.compiles == "never" and self._errors:
            record["first"] = self._calls[min(self._errors)].seconds
        trace = [(tol, self._warm(tol), self._errors[tol]) for tol in sorted(self._errors)[::-1]]
        record["trace"] = [dict(zip(("tol", "seconds", "error"), t, strict=True)) for t in trace]
        return record

    def _probe(self, tol: float) -> Call:
        if tol not in self._calls:
            hopeless = (c for t, c in self._calls.items() if t > tol and c.status == "capped")
            call = next(hopeless, None) or self._lane.call(self._course.file, tol, self._cap, True)
            self._calls[tol] = call
            if call.status == "done":
                self._errors[tol] = self._course.error(call.x)
        return self._calls[tol]

    def _repeat(self, tol: float) -> list[float]:
        """The probe faults its pages in afresh, so it counts only where runs are too dear."""
        if tol not in self._samples:
            probe = self._calls[tol].seconds
            count = min(int(_REPEAT_SECONDS / probe), _MAX_SAMPLES)
            count = max(count, 2) if probe < _REPEAT_SECONDS else count
            calls = [self._lane.call(self._course.file, tol, self._cap) for _ in range(count)]
            samples = [call.seconds for call in calls if call.status == "done"]
            self._samples[tol] = samples if len(samples) >= 3 else [probe, *samples]
        return self._samples[tol]

    def _warm(self, tol: float) -> float:
        return statistics.median(self._samples.get(tol, [self._calls[tol].seconds]))
