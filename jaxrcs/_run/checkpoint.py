"""A run's state in a file: a numpy `.npz` archive, with no pickle. `formats` says what is in it."""

import os
import time
import zipfile
import zlib
from pathlib import Path

import jax
import numpy as np

from .._base.version import __version__
from .._execute import Execution
from .._kernels.primitive import is_available
from .._methods.base import Engine
from .._structure.fingerprint import probes
from .._structure.objective import Objective
from .driver import restore
from .formats import FORMAT, Arrays, upgrade
from .parts import Run, named, to_arrays
from .plan import Plan
from .solution import History

_SECONDS_BETWEEN_SAVES = 1.0
_WORK_PER_SAVE = 20  # at least, in units of the time that a save takes
_PROBE_ROUNDINGS = 1e3  # by which other versions of JAX may differ in the objective's values
_HEADER = "format", "method", "writer", "probes", *(f"history.{name}" for name in History._fields)


class Checkpoint:
    """Reads the file, if there is one, when it is made."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        if jax.process_count() > 1:
            raise ValueError("checkpoint= works in one process. Across hosts, save solution.state.")
        if not self.path.parent.is_dir() or self.path.is_dir():
            raise ValueError(f"Cannot save to {self.path}. Name a file in a folder that exists.")
        self._saved = self._read() if self.path.exists() else None
        self._header: Arrays = {}
        self._due = 0.0

    @property
    def picked_method(self) -> str | None:
        """The name of the method that `method=None` gave the saved run."""
        return str(self._saved["method"]) if self._saved and self._saved["picked"] else None

    def open(
        self,
        objective: Objective,
        plan: Plan,
        engine: Engine,
        picked: bool,
        fresh: Run,
        tol: float,
    ) -> tuple[Run, list[History]]:
        """The saved run if there is one, and else `fresh`. `objective` is as the user wrote it."""
        method = type(plan.method).__name__
        loops = ", compiled loops" if is_available() else ""
        self._header = header = {
            "format": np.array(FORMAT),
            "method": np.array(method),
            "picked": np.array(picked or self.picked_method == method),
            "writer": np.array(f"jaxrcs {__version__}, jax {jax.__version__}{loops}"),
            "probes": np.asarray(Execution(load=plan.ends.load).now(probes, objective)),
        }
        saved, self._saved = self._saved, None
        if saved is None:
            return fresh, []
        foreign = self._refusal("is from another problem, method or dtype")
        # The checksum depends on how JAX traces; across versions the objective's values decide.
        verbatim, rtol = (
            bool(saved["writer"] == header["writer"]),
            _PROBE_ROUNDINGS * engine.data_eps,
        )
        if (
            saved["method"] != header["method"]
            or saved["history.value"].dtype != objective.layout.dtype
            or (verbatim and saved.get("run.checksum") != np.asarray(fresh.checksum))
            or not np.allclose(saved["probes"], header["probes"], rtol, 0, equal_nan=True)
        ):
            raise foreign
        arrays = {name: a for name, a in saved.items() if name not in (*_HEADER, "picked")}
        try:
            same, run = plan.epochs.now(restore, engine, arrays, fresh, tol, verbatim=verbatim)
        except KeyError:
            raise foreign from None
        if not same:
            raise foreign
        return run, [History(*(saved[f"history.{name}"] for name in History._fields))]

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, engine: Engine, run: Run, history: History) -> None:
        """Write beside the file and rename, so that a kill leaves the old file or the new one."""
        began = time.monotonic()
        arrays = self._header | to_arrays(engine, run) | named("history", history)
        partial = self.path.with_name(self.path.name + ".partial")
        with partial.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self.path)
        now = time.monotonic()
        self._due = now + max(_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (now - began))

    def _read(self) -> Arrays:
        try:
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                saved = upgrade(dict(archive))
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
            raise self._refusal("is cut short, damaged or not a checkpoint") from error
        if saved["format"] > FORMAT:
            raise self._refusal(f"has format {saved['format']}, which needs a newer jaxrcs")
        if not saved.keys() >= {*_HEADER, "picked"}:
            raise self._refusal("is not a checkpoint")
        return saved

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"{self.path} {cause}. It was left as it is: move it away, or pass another checkpoint=."
        )
