"""One solver in a process of its own, which is kept between runs and killed if it overruns."""

import contextlib
import json
import os
import select
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .solvers import SOLVERS

_PREPARATION_CAP = 300.0
_ROOT = Path(__file__).parents[2]


class Call(NamedTuple):
    """`status` is "done", "capped" (then `seconds` is the cap) or "failed"."""

    status: str
    seconds: float = 0.0
    x: np.ndarray | None = None
    memory: int | None = None
    failure: str | None = None


class Lane:
    def __init__(self, name: str, python: str = sys.executable) -> None:
        self.name, self.solver, self._python = name, SOLVERS[name], python
        self.compiled: set[Any] = set()  # what the current process has compiled
        self._process: subprocess.Popen[str] | None = None
        self._loaded: Path | None = None

    def versions(self) -> dict[str, str]:
        return self._ask({}, _PREPARATION_CAP)

    def call(self, file: Path, tol: float, cap: float, watch_memory: bool = False) -> Call:
        """Solve the problem that `Data.save` wrote to `file`."""
        if self._loaded != file:
            reply = self._ask({"data": str(file)}, _PREPARATION_CAP)
            if reply:
                return Call("failed", failure=reply.get("failure", "preparation timed out"))
            self._loaded = file
        answer = file.with_name("answer.npy")
        request = {"tol": tol, "cap": cap, "answer": str(answer), "watch_memory": watch_memory}
        # The worker stops itself at the cap once it is back in Python. That is worth waiting
        # for where a kill would lose compiled code.
        reply = self._ask(request, cap + (0.3 if self.solver.compiles == "never" else 5))
        if "failure" in reply:
            return Call("failed", failure=reply["failure"])
        if "capped" in reply:
            return Call("capped", cap)
        return Call("done", reply["seconds"], np.load(answer), reply["memory"])

    def close(self) -> None:
        if self._process is not None:
            with contextlib.suppress(BrokenPipeError), self._process:
                self._process.kill()
        self._process = self._loaded = None
        self.compiled.clear()

    def _ask(self, request: dict[str, Any], timeout: float) -> dict[str, Any]:
        if self._process is None:
            command = [self._python, "-m", f"{__package__}.worker", self.name]
            pipe = subprocess.PIPE
            environment = os.environ | dict(self.solver.environment)
            self._process = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, text=True, cwd=_ROOT, env=environment
            )
        with contextlib.suppress(BrokenPipeError):
            print(json.dumps(request), file=self._process.stdin, flush=True)
        answered = select.select([self._process.stdout], [], [], timeout)[0]
        if answered and (line := self._process.stdout.readline()):
            return json.loads(line)
        self.close()
        return {"failure": "the process died"} if answered else {"capped": True}
