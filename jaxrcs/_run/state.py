"""`solution.state`: the arrays of a checkpoint, by the same names, in a pytree."""

from typing import Any

import jax
import numpy as np

from .._base.node import Node, static
from .._execute import has_x64, pack, unpack
from .._execute.packing import Packed
from .choice import Saved
from .formats import FORMAT, VERSIONS, unvouched, upgrade


class State(Node):
    """Without `jax_enable_x64`, its wide arrays are packed."""

    method: str = static()
    arrays: dict[str, Any]

    @classmethod
    def of(cls, method: str, arrays: dict[str, Any]) -> "State":
        return cls(method, arrays if has_x64() else pack(arrays))

    @property
    def saved(self) -> Saved:
        x = self.arrays["best.x"]
        return Saved(self.method, x.words.shape[-2] if isinstance(x, Packed) else x.shape[-1])

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle names only `load`, so no class of a solver is part of stored data."""
        return load, (FORMAT, self.method, unpack(jax.device_get(self.arrays)), VERSIONS)

    def __repr__(self) -> str:
        return f"State({self.method})"


def load(version: int, method: str, arrays: dict[str, Any], writer: tuple[str, ...] = ()) -> State:
    if version > FORMAT:
        raise ValueError(f"This state has format {version}, which needs a newer jaxrcs.")
    arrays = arrays if writer == VERSIONS else unvouched(arrays)
    found = upgrade(arrays | {"format": np.array(version), "method": np.array(method)})
    return State.of(method, {k: a for k, a in found.items() if k not in ("format", "method")})
