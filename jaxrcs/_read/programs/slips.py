"""Common slips in a user's function, put in the user's terms."""

import os
import traceback
from collections.abc import Iterator
from types import FrameType
from typing import Any

import jax
import numpy as np

from ..._base.frames import is_library

_FOREIGN = "pandas", "scipy", "polars", "xarray"
_HINTS: dict[type[Exception], str] = {
    jax.errors.TracerArrayConversionError: (
        "A value that depends on x went to numpy, scipy or pandas. Use jax.numpy on such values."
    ),
    jax.errors.ConcretizationTypeError: (
        "Python's `if`, `max`, `min` and `float` cannot take a value that depends on x. Use "
        "jnp.where, jnp.maximum and jnp.minimum."
    ),
}


def diagnose(error: Exception, shapes: Any) -> Exception:
    """The error to raise for one that tracing met, at an `x` of these `shapes`."""
    steps = list(traceback.walk_tb(error.__traceback__))
    about_types = isinstance(error, TypeError) or _is_foreign(steps[-1][0])
    own = [(frame, line) for frame, line in steps if _is_users(frame)]
    if own and about_types and not isinstance(error, jax.errors.ConcretizationTypeError):
        where = f"{os.path.basename(own[-1][0].f_code.co_filename)}:{own[-1][1]}"
        for name, value in _suspects(own[-1][0], steps, error):
            if (fault := _fault(name, value)) is not None:
                found = TypeError(f"At {where}, {fault}")
                found.__cause__ = error
                return found
    hint = next((text for kind, text in _HINTS.items() if isinstance(error, kind)), None)
    error.add_note(
        f"jaxrcs traced the problem at an x of shape {shapes}. "
        + (hint or "Check that x0 fits the data, and that the data are arrays of numbers.")
    )
    return error


def _is_foreign(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").split(".")[0] in _FOREIGN


def _is_users(frame: FrameType) -> bool:
    is_numpy = frame.f_globals.get("__name__", "").split(".")[0] == "numpy"
    return not (is_library(frame.f_code.co_filename) or is_numpy or _is_foreign(frame))


def _suspects(
    frame: FrameType, steps: list[tuple[FrameType, int]], error: Exception
) -> Iterator[tuple[str | None, Any]]:
    """The values that the failing call was handed, by the user's names where they have any."""
    names = {n: frame.f_globals[n] for n in frame.f_code.co_names if n in frame.f_globals}
    names |= frame.f_locals
    first = max(i for i, (each, _) in enumerate(steps) if each is frame) + 1
    if first == len(steps):  # JAX has dropped its own frames, but its message gives the type
        yield from (each for each in names.items() if type(each[1]).__name__ in str(error))
    for inner, _ in steps[first:]:
        for value in inner.f_locals.values():
            for item in value if isinstance(value, tuple) else [value]:
                yield next((n for n, v in names.items() if v is item), None), item


def _fault(name: str | None, value: Any) -> str | None:
    kind, package = type(value).__name__, type(value).__module__.split(".")[0]
    subject, code = (f"`{name}`", name) if name else ("an operand", "data")
    if package == "scipy" and hasattr(value, "nnz"):
        what = f"a scipy {kind}"
        cure = f"Wrap it first, with jaxrcs.operators.as_operator({code}), and multiply with @."
    elif package in _FOREIGN and hasattr(value, "to_numpy"):
        what, cure = f"a {package} {kind}", f"Convert it first: np.asarray({code}, float)."
    elif isinstance(value, np.ndarray) and (not value.dtype.isnative or value.dtype.char in "OgUS"):
        order = "" if value.dtype.isnative else " in the other byte order"
        what = f"an array of dtype {value.dtype}{order}"
        cure = f"Convert it first: {code}.astype(float)."
    else:
        return None
    return f"{subject} is {what}, of shape {value.shape}, which JAX cannot compute with. {cure}"
