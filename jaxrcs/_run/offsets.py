"""Keep the targets out of a checkpoint.

At `x = 0` the rows are the targets, and so are the multipliers of a squared loss and the slacks of
an interior step. A file therefore holds each entry of those as an offset from its row, or its row's
slope, at the `x` that goes with it. That is done only within a factor of two, where it is exact.
"""

import re
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.control import finite
from .._base.types import Point
from .._execute import Execution
from .._methods.base import Engine
from .formats import Arrays

_OFFSET, _BASE = ".offset", ".base"
# The names of arrays with an entry for each row, and that of their x.
_OF_ROWS = {r"(.*[._])[sy]": r"\1x", r"interior\.rows\[.*": "point.x"}


def to_offsets(execution: Execution, engine: Engine, arrays: Arrays) -> Arrays:
    arrays = dict(arrays)
    for name, bases, steady in _arrays_of_rows(execution, engine, arrays, ""):
        array = np.asarray(arrays.pop(name))
        offset, chosen = array, np.zeros(array.shape, np.int8)
        for i, base in enumerate(bases):
            nearer = steady[i] & (abs(array - base) < np.minimum(abs(base) / 2, abs(offset)))
            offset, chosen[nearer] = np.where(nearer, array - base, offset), i
        arrays |= {name + _OFFSET: offset, name + _BASE: chosen}
    return arrays


def from_offsets(execution: Execution, engine: Engine, arrays: Arrays) -> Arrays:
    """What does not fit the problem's rows stays an offset, which nobody asks for."""
    arrays = dict(arrays)
    for name, bases, _ in _arrays_of_rows(execution, engine, arrays, _OFFSET):
        arrays[name] = np.choose(arrays.pop(name + _BASE), bases) + arrays.pop(name + _OFFSET)
    return arrays


def _arrays_of_rows(
    execution: Execution, engine: Engine, arrays: Arrays, suffix: str
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The name of each, with the `_bases` at its x."""
    known = {}
    for name in [key.removesuffix(suffix) for key in arrays if key.endswith(suffix)]:
        for pattern, point in _OF_ROWS.items():
            if (match := re.fullmatch(pattern, name)) and match.expand(point) in arrays:
                x = np.asarray(arrays[match.expand(point)])
                if (bits := x.tobytes()) not in known:
                    known[bits] = execution.now(_bases, engine, x)
                bases, steady = (np.asarray(a)[:, engine.rows_behind(name)] for a in known[bits])
                if arrays[name + suffix].shape[-1:] == bases.shape[1:]:
                    yield name, bases, steady


def _bases(engine: Engine, x: Point) -> tuple[Array, Array]:
    """What an entry may be an offset from, in the order that files number them; and where that is
    steady, so that another rounding of the data would hardly change it."""
    (H, s), at_zero = engine.rows_at(x), engine.rows_at(jnp.zeros_like(x))[1]
    s = finite(s)
    y, roundoff = finite(H.slope(s)), engine.data_eps**0.5 * (abs(s) + abs(finite(at_zero)))
    left, right = H.slopes_around(s, roundoff)
    bases = jnp.stack([jnp.zeros_like(s), s, -s, y])
    return bases, jnp.stack([roundoff, roundoff, roundoff, abs(right - left)]) < abs(bases) / 2
