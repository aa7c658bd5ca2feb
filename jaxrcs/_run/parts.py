"""A run's state as named arrays, and back. `formats` says what the names mean."""

import jax
import jax.numpy as jnp

from .._base.types import PyTree
from .._methods.base import Engine, Parts
from .driver import State
from .formats import Arrays


def to_arrays(engine: Engine, state: State) -> Arrays:
    parts = _parts(engine, state)
    return {key: a for name, part in parts.items() for key, a in named(name, part).items()}


def from_arrays(engine: Engine, saved: Arrays, fresh: State) -> State:
    """The saved state, yet to be confirmed. KeyError if it is of another method, shape or dtype."""
    parts = _read_parts(saved, _parts(engine, fresh))
    run = parts["run"] | {"checksum": fresh.checksum}
    return fresh._replace(method=engine.assemble(parts, fresh.method), best=parts["best"], **run)


def named(name: str, part: PyTree) -> Arrays:
    """A part that is a dict has its keys as field names."""
    if isinstance(part, dict):
        return {f"{name}.{key}": part[key] for key in sorted(part)}
    return {name + jax.tree_util.keystr(path): a for path, a in jax.tree.leaves_with_path(part)}


def _parts(engine: Engine, state: State) -> Parts:
    run = {name: value for name, value in state._asdict().items() if name not in ("method", "best")}
    return {"run": run, "best": state.best, **engine.parts(state.method)}


def _read_parts(saved: Arrays, like: Parts) -> Parts:
    """Those of the parts whose arrays the file has, in the same shapes and dtypes."""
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
