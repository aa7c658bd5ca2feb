"""The arrays of a checkpoint, and how those of older formats become today's.

Every format has `format`, `method`, `writer` (the versions of jaxrcs and JAX), `probes` (the
objective at fixed points) and `history.<field>`.

Format 2 adds `picked`, which says that `method=None` chose the method; `run.<field>` and
`best.<field>` for the driver; and `<part>.<field>` for each of the method's `parts`. A part that a
file lacks is made anew where the method can, and an array that nobody asks for is ignored.

Format 3 adds `digest`, of the program and its data, and `start`, of x0. In a file, though not in a
state, it has `<name>.offset` and `<name>.base` in place of each array of rows: see `offsets`.
The part `interior` has other fields, so an earlier run takes that step from its point and
multipliers. Four fields of `scales` are renamed.

Without `run.checksum` a run is another writer's, and none of its verdicts is kept.

Format 1 named each array by its path in the state of release 0.1.
"""

from collections.abc import Callable

import jax
import numpy as np

from .._base.version import __version__
from .._certify.status import RUNNING, Status

FORMAT = 3
VERSIONS = __version__, jax.__version__
Arrays = dict[str, np.ndarray]

# From format 1 to 2. Each key is the start of a name.
_RUN = {f"state.{name}": f"run.{name}" for name in ("last", "first_value", "epochs", "key")}
_RUN |= {"state.best.x": "best.x", "state.best.value": "best.value"}
_RCS = {
    "x": "iterate.x",
    "value": "iterate.value",
    "rule": "rule",
    "optimizer": "optimizer[0]",
    "mean[": "average[",
}
_ADMM = {
    "base_sigma": "base_sigma",
    "relaxed": "stage.relaxed",
    "touch[0]": "stage.x",
    "touch[1]": "stage.s",
    "age": "stage.age",
    "anchor[0]": "sweep.anchor_x",
    "anchor[1]": "sweep.anchor_y",
    "steps": "newton.steps",
}
# From format 2 to 3.
_SCALES = {"first_size": "unit", "tame": "trimmed", "stiffness": "scaling", "prices": "penalties"}


def upgrade(saved: Arrays) -> Arrays:
    """The same run in the newest format."""
    while (version := int(saved["format"])) < FORMAT:
        saved = _MIGRATIONS[version](saved) | {"format": np.array(version + 1)}
    return saved


def unvouched(saved: Arrays) -> Arrays:
    """The run as another writer's."""
    return {name: array for name, array in saved.items() if name != "run.checksum"}


def _from_1(old: Arrays) -> Arrays:
    """Its bounds are dropped, to be proved again: that release could store a false one."""
    is_rcs, value, halt = old["method"] == "RCS", old["state.best.value"], old["state.best.halt"]
    own = {f"state.method.{k}": v for k, v in (_RCS if is_rcs else _ADMM).items()}
    new = {name: array for name, array in old.items() if not name.startswith("state.")}
    for start, renamed in (_RUN | own).items():
        new |= {renamed + k[len(start) :]: v for k, v in old.items() if k.startswith(start)}
    new |= {f"best.{k}": np.zeros_like(value) for k in ("noise", "size", "floor")}
    new |= {f"best.{k}": np.full_like(value, np.inf) for k in ("gap", "residual")}
    new["best.lower"] = np.full_like(value, -np.inf)
    new["run.idle"] = np.array(0, np.int32)
    # A verdict is the stopping rule's to give again; only a breakdown of RCS is the method's.
    new["run.halt"] = halt if is_rcs and halt != Status.STALLED else np.array(RUNNING, np.int32)
    new["picked"] = np.array(True)  # it may have been, and the file does not say
    return new if is_rcs else new | _steps_from_1(old)


def _steps_from_1(old: Arrays) -> Arrays:
    """One state served all steps, and some of its fields meant something else to each."""

    def field(name: str) -> np.ndarray:
        return old[f"state.method.{name}"]

    sigma, damping = field("sigma"), field("damping")
    least = np.finfo(sigma.dtype).eps * field("base_sigma")
    return {
        **{f"point.{name}": field(name) for name in "xsyz"},
        **{f"{step}.sigma": sigma for step in ("sweep", "newton")},
        **{f"{step}.least_sigma": least for step in ("sweep", "newton")},
        "best.y": field("y"),
        "sweep.caution": np.maximum(damping, 1),
        "newton.damping": np.minimum(damping, 1),
    }


def _from_2(old: Arrays) -> Arrays:
    def renamed(name: str) -> str:
        for before, after in _SCALES.items():
            name = name.replace(f"scales.{before}", f"scales.{after}")
        return name

    return {renamed(name): array for name, array in unvouched(old).items()}


_MIGRATIONS: dict[int, Callable[[Arrays], Arrays]] = {1: _from_1, 2: _from_2}
