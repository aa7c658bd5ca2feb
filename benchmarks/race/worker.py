"""The process in which one solver is timed. It answers each line of JSON with another."""

import contextlib
import ctypes
import gc
import json
import os
import platform
import signal
import sys
import time
import warnings
from importlib import metadata
from typing import Any

import numpy as np

from .. import _memory
from .peers import Run
from .solvers import SOLVERS
from .workloads import Data


class _Capped(BaseException):
    """Not an `Exception`, which a solver might catch."""


def serve(solver: str) -> None:
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # what a solver prints must not pass for a reply
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, _interrupt)
    for line in sys.stdin:
        request = json.loads(line)
        try:
            if "data" in request:
                run = SOLVERS[solver].prepare(Data.load(request["data"]))
                gc.collect()
                reply = {}
            elif "tol" in request:
                reply = _timed(run, **request)
            else:
                reply = {"python": platform.python_version(), "jax": metadata.version("jax")}
        except Exception as error:
            sys.excepthook(*sys.exc_info())
            reply = {"failure": type(error).__name__}
        print(json.dumps(reply), file=replies)


def _timed(run: Run, tol: float, cap: float, answer: str, watch_memory: bool) -> dict[str, Any]:
    before = _reset_peak() if watch_memory else None
    start = time.perf_counter()
    try:
        signal.setitimer(signal.ITIMER_REAL, cap)
        try:
            x = run(tol)
            seconds = time.perf_counter() - start
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    except (_Capped, Exception):  # compiled code may pass the interrupt on as another error
        if time.perf_counter() - start < cap:
            raise
        return {"capped": True}
    memory = None if before is None else max(_memory.peak() - before, 0)
    np.save(answer, x, allow_pickle=False)
    return {"seconds": seconds, "memory": memory}


def _interrupt(*_: Any) -> None:
    raise _Capped


def _reset_peak() -> int | None:
    """The resident bytes now, from which the peak starts anew; None where that cannot be done."""
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse freed pages unseen
    try:
        return _memory.reset_peak()
    except OSError:
        return None


if __name__ == "__main__":
    serve(sys.argv[1])
