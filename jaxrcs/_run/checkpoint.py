"""A run's state in a file: a numpy `.npz` archive, with no pickle.

Format 1 holds `format`, `method`, `writer` (the versions of jaxrcs and JAX), `probes` (the
objective at fixed points), `history.<field>`, and `state<path>` for each array of the state.
"""

import importlib.metadata
import os
import time
import zipfile
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._structure.objective import Objective
from .driver import State
from .solution import History

FORMAT = 1
_SECONDS_BETWEEN_SAVES = 1.0


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], objective: Objective, method: str) -> None:
        self.path = Path(path).expanduser()
        if jax.process_count() > 1:
            raise ValueError("checkpoint= works in one process. Across hosts, save solution.state.")
        if not self.path.parent.is_dir() or self.path.is_dir():
            raise ValueError(f"Cannot save to {self.path}. Name a file in a folder that exists.")
        self.eps = objective.structure.eps
        self.header = {
            "format": np.array(FORMAT),
            "method": np.array(method),
            "writer": np.array(f"jaxrcs {_version()}, jax {jax.__version__}"),
            "probes": np.asarray(_probe(objective)),
        }
        self.due = 0.0

    def load(self, fresh: State) -> tuple[State, list[History]]:
        """The saved run if there is one, and else `fresh`."""
        if not self.path.exists():
            return fresh, []
        saved = self._read()
        names, tree = _names(fresh)
        fits = saved["method"] == self.header["method"] and all(
            name in saved and (saved[name].shape, saved[name].dtype) == (leaf.shape, leaf.dtype)
            for name, leaf in names.items()
        )
        # The checksum depends on how JAX traces; across versions the objective's values decide.
        if fits and saved["writer"] == self.header["writer"]:
            fits = saved["state.checksum"] == np.asarray(fresh.checksum)
        elif fits:
            fits = np.allclose(saved["probes"], self.header["probes"], 1e3 * self.eps, 0, True)
        if not fits:
            raise self._refusal("is from another problem, method or dtype")
        state = tree.unflatten(jnp.asarray(saved[name]) for name in names)
        history = History(*(saved[f"history.{field}"] for field in History._fields))
        return state._replace(checksum=fresh.checksum), [history]

    def save_if_due(self, state: State, history: History) -> None:
        if time.monotonic() >= self.due:
            self.save(state, history)

    def save(self, state: State, history: History) -> None:
        """Write beside the file and rename, so that a kill leaves the old file or the new one."""
        began = time.monotonic()
        arrays = {f"history.{name}": column for name, column in history._asdict().items()}
        partial = self.path.with_name(self.path.name + ".partial")
        with partial.open("wb") as file:
            np.savez(file, allow_pickle=False, **self.header, **arrays, **_names(state)[0])
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self.path)
        now = time.monotonic()
        self.due = now + max(_SECONDS_BETWEEN_SAVES, 20 * (now - began))

    def _read(self) -> dict[str, np.ndarray]:
        try:
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                saved = dict(archive)
            version = int(saved["format"])
            complete = saved.keys() >= {*self.header, *(f"history.{f}" for f in History._fields)}
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
            raise self._refusal("is cut short, damaged or not a checkpoint") from error
        if version > FORMAT:
            raise self._refusal(f"has format {version}, which needs a newer jaxrcs")
        if not complete:
            raise self._refusal("is not a checkpoint")
        return saved

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"{self.path} {cause}. It was left as it is: move it away, or pass another checkpoint=."
        )


def _names(state: State) -> tuple[dict[str, Array], jax.tree_util.PyTreeDef]:
    leaves, tree = jax.tree.flatten_with_path(state)
    return {f"state{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}, tree


def _version() -> str:
    try:
        return importlib.metadata.version("jaxrcs")
    except importlib.metadata.PackageNotFoundError:
        return "uninstalled"


@jax.jit
def _probe(objective: Objective) -> Array:
    structure, layout = objective.structure, objective.layout
    wave = (jnp.arange(layout.size) % 17 - 7).astype(layout.dtype) / 8

    def values(scale: Array) -> Array:
        known = {structure.flow.x: scale * wave}
        return jnp.stack(
            structure.flow.evaluate(objective.data, [structure.loss, structure.penalty], known)
        )

    return jax.lax.map(values, jnp.array([0, 1 / 64, 1, -64], layout.dtype))
