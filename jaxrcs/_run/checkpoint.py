"""A run's state in a file: a numpy `.npz` archive, with no pickle. `formats` says what is in it."""

import os
import time
import warnings
import zipfile
import zlib
from pathlib import Path

import jax
import numpy as np

from .._base.frames import users_stacklevel
from .._base.types import PyTree, Scalar
from .._execute import Execution
from .._kernels.primitive import is_available
from .._methods.base import Engine
from .._read.fingerprint import digest, probes, sketch
from .._read.objective import Objective
from . import storage
from .choice import Saved
from .driver import restore
from .formats import FORMAT, VERSIONS, Arrays, upgrade
from .offsets import from_offsets, to_offsets
from .parts import Run, in_precision, named, to_arrays
from .plan import Plan
from .solution import History

_SECONDS_BETWEEN_SAVES = 1.0
_WORK_PER_SAVE = 20  # at least, in units of the time that a save takes
_HEADER = "format", "method", "picked", "writer", "probes"
_HISTORY = tuple(f"history.{name}" for name in History._fields)
_FOREIGN = "is from another problem, method or dtype"
_OTHER_START = (
    "holds a run from another x0, and the start can change the answer of a problem that is not "
    "known to be convex. To resume it, pass the x0 that it began with"
)


class Checkpoint:
    """Reads the file, if there is one, when it is made."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(os.path.realpath(Path(path).expanduser()))
        if jax.process_count() > 1:
            raise ValueError("checkpoint= works in one process. Across hosts, save solution.state.")
        if not self.path.parent.is_dir() or self.path.is_dir():
            raise ValueError(f"Cannot save to {self.path}. Name a file in a folder that exists.")
        self._saved = self._read() if self.path.exists() else None
        self._header: Arrays = {}
        self._execution = Execution()
        self._due, self._is_failing = 0.0, False

    @property
    def picked_method(self) -> str | None:
        """The name of the method that `method=None` gave the saved run."""
        return str(self._saved["method"]) if self._saved and self._saved["picked"] else None

    @property
    def saved(self) -> Saved | None:
        return Saved(self.picked_method, self._saved["best.x"].size) if self._saved else None

    def open(
        self,
        objective: Objective,
        x0: PyTree,
        plan: Plan,
        engine: Engine,
        picked: bool,
        fresh: Run,
        tol: float,
    ) -> tuple[Run, list[History]]:
        """The saved run if there is one, and else `fresh`.

        `objective` is as the user wrote it. `x0` is None if the problem computed its own start,
        which another machine may round otherwise.
        """
        method = type(plan.method).__name__
        loops = ", compiled loops" if is_available() else ""
        self._execution = plan.ends
        self._header = {
            "format": np.array(FORMAT),
            "method": np.array(method),
            "picked": np.array(picked or self.picked_method == method),
            "writer": np.array("jaxrcs {}, jax {}".format(*VERSIONS) + loops),
            "probes": np.asarray(Execution(load=plan.ends.load).now(probes, objective)),
            "digest": digest(objective),
            "start": np.zeros(0) if x0 is None else sketch(x0),
        }
        saved, self._saved = self._saved, None
        run, history = fresh, []
        if saved is not None:
            run = self._restore(saved, objective, plan, engine, fresh, tol)
            history = [History(*(saved[name] for name in _HISTORY))]
            if not (_is_convex(objective, engine) or self._same_start(saved, objective, x0, fresh)):
                raise self._refusal(_OTHER_START)
        try:
            storage.try_writing(self.path)
        except OSError as error:
            raise ValueError(
                f"Cannot save to {self.path}: {error.strerror}. Name a file in a folder that you "
                "can write to."
            ) from error
        return run, history

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, engine: Engine, run: Run, history: History) -> None:
        """A failure is not worth the run: the next save tries again."""
        began = time.monotonic()
        try:
            arrays = to_offsets(self._execution, engine, to_arrays(engine, run))
            storage.write(self.path, self._header | arrays | named("history", history))
            self._is_failing = False
        except (OSError, MemoryError) as error:
            if not self._is_failing:
                warnings.warn(
                    f"Could not save to {self.path}: {error}. An earlier save is left as it was, "
                    "and the solution is not affected. Keep solution.state to go on from there.",
                    RuntimeWarning,
                    stacklevel=users_stacklevel(),
                )
            self._is_failing = True
        now = time.monotonic()
        self._due = now + max(_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (now - began))

    def _restore(
        self, saved: Arrays, objective: Objective, plan: Plan, engine: Engine, run: Run, tol: float
    ) -> Run:
        """Checksums depend on how JAX traces, so across versions the values of f must decide."""
        header, x = self._header, saved["best.x"]
        form = str(saved["method"]), saved["history.value"].dtype, x.shape
        if form != (str(header["method"]), objective.layout.dtype, run.last.shape):
            raise self._refusal(_FOREIGN)
        verbatim = rounded = False
        if saved["writer"] == header["writer"] and "digest" in saved:
            operations, program, total = abs(saved["digest"] - header["digest"])[:3]
            if operations or total > header["digest"][3]:
                raise self._refusal(_FOREIGN)
            verbatim = bool(saved.get("run.checksum") == np.asarray(run.checksum))
            rounded = not (verbatim or program)  # cancellation in f may magnify the last bits
        alike = np.allclose(saved["probes"], header["probes"], engine.data_eps**0.5, 0, True)
        if not (alike or rounded):
            raise self._refusal(_FOREIGN)
        arrays = {name: a for name, a in saved.items() if name not in (*header, *_HISTORY)}
        try:
            arrays = from_offsets(plan.ends, engine, in_precision(arrays, run.last.dtype))
            same, run = plan.epochs.now(restore, engine, arrays, run, tol, verbatim=verbatim)
        except KeyError:
            raise self._refusal(_FOREIGN) from None
        if not (same or rounded):
            raise self._refusal(_FOREIGN)
        return run

    def _same_start(self, saved: Arrays, objective: Objective, x0: PyTree, fresh: Run) -> bool:
        if "start" in saved:
            old, new = saved["start"], self._header["start"]
            return old.shape == new.shape and bool((abs(old[:1] - new[:1]) <= new[1:]).all())
        if x0 is None:
            return True
        # Earlier formats have only the first value, taken before or after the method moved x0.
        given = Execution(load=self._execution.load).now(_value_at, objective, x0)
        values, rtol = [given, fresh.first_value], objective.structure.data_eps**0.5
        return any(np.isclose(value, saved["run.first_value"], rtol, 0) for value in values)

    def _read(self) -> Arrays:
        try:
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                saved = upgrade(dict(archive))
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
            raise self._refusal("is cut short, damaged or not a checkpoint") from error
        if saved["format"] > FORMAT:
            raise self._refusal(f"has format {saved['format']}, which needs a newer jaxrcs")
        if not saved.keys() >= {*_HEADER, *_HISTORY, "best.x"}:
            raise self._refusal("is not a checkpoint")
        return saved

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"{self.path} {cause}. It was left as it is: move it away, or pass another checkpoint=."
        )


def _is_convex(objective: Objective, engine: Engine) -> bool:
    return bool(objective.weak_convexity == 0 or (engine.model and engine.model.convex))


def _value_at(objective: Objective, x: PyTree) -> Scalar:
    return objective(objective.layout.flatten(x))
