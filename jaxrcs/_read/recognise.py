"""Know a user's function again by what it computes now, whatever it closes over."""

import dataclasses
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from .._base.control import is_traced
from .programs.trace import lift

_MOST_BYTES = 1 << 16  # of its own data, which become part of a key and are kept with it


@dataclasses.dataclass(frozen=True)
class Recognised:
    """Equal to another if both have one program and the same numbers. It does not keep the function
    alive, since caches keep it."""

    key: Hashable
    function: Callable[[], Any] = dataclasses.field(compare=False)

    def __call__(self, argument: Array) -> Any:
        return self.function()(argument)


def recognise(function: Callable[[Array], Any], like: jax.ShapeDtypeStruct) -> Recognised | None:
    """None if it fails on such an argument, or holds data that are large or traced."""
    try:
        lifted = lift(function, like, twin=True)
        if is_traced(lifted.data) or sum(np.size(a) * 8 for a in lifted.data) > _MOST_BYTES:
            return None
        numbers = tuple(np.asarray(array).tobytes() for array in lifted.data)
        return Recognised((lifted.program, lifted.tree, numbers), weakref.ref(function))
    except (TypeError, ValueError, IndexError, RuntimeError):  # tracing the whole problem says more
        return None
