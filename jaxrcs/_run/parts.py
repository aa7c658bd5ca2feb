"""A run as named arrays, and back. `formats` says what the names mean."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.types import Count, PyTree, Scalar
from .._certify.evidence import Evidence
from .._execute.packing import Packed
from .._methods.base import Engine, Parts

Named = dict[str, Any]


class Run(NamedTuple):
    """All that a run needs to go on."""

    method: Any
    best: Evidence
    halt: Array  # the method's status, if it cannot go on
    idle: Count  # epochs without progress
    last: Array
    last_value: Scalar
    first_value: Scalar
    epochs: Count
    key: Array
    checksum: Array


def to_arrays(engine: Engine, run: Run) -> Named:
    return flattened(_parts(engine, run))


def from_arrays(engine: Engine, saved: Named, fresh: Run) -> Run:
    """The saved run, yet to be confirmed. KeyError if it is of another method, shape or dtype."""
    parts = _read_parts(saved | {"run.checksum": fresh.checksum}, _parts(engine, fresh))
    method = engine.assemble(parts, fresh.method)
    return fresh._replace(method=method, best=parts["best"], **parts["run"])


def in_precision(saved: Named, dtype: Any) -> Named:
    """A problem in float32 is solved in either precision, depending on release and machine."""
    written = saved["best.x"].dtype
    return {name: a.astype(dtype) if a.dtype == written else a for name, a in saved.items()}


def flattened(parts: Parts) -> Named:
    return {key: a for name, part in parts.items() for key, a in named(name, part).items()}


def named(name: str, part: PyTree) -> Named:
    """A part that is a dict has its keys as field names."""
    if isinstance(part, dict):
        return {f"{name}.{key}": part[key] for key in sorted(part)}
    leaves = jax.tree.leaves_with_path(part, is_leaf=lambda node: isinstance(node, Packed))
    return {name + jax.tree_util.keystr(path): a for path, a in leaves}


def _parts(engine: Engine, run: Run) -> Parts:
    own = {name: value for name, value in run._asdict().items() if name not in ("method", "best")}
    return {"run": own, "best": run.best, **engine.parts(run.method)}


def _read_parts(saved: Named, like: Parts) -> Parts:
    """Those of the parts whose arrays are there, in the same shapes and dtypes."""
    found = {}
    for name, part in like.items():
        wanted = named(name, part)
        if all(
            key in saved and (saved[key].shape, saved[key].dtype) == (leaf.shape, leaf.dtype)
            for key, leaf in wanted.items()
        ):
            found[name] = jax.tree.unflatten(
                jax.tree.structure(part), [jnp.asarray(saved[k]) for k in wanted]
            )
    return found
