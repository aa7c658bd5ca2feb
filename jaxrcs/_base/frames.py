"""Tell the user's code from the libraries', so that a message can point at it."""

import os
import sys
import traceback

import jax

_LIBRARIES = tuple(
    path + os.sep for path in (jax.__path__[0], os.path.dirname(os.path.dirname(__file__)))
)


def is_library(file_name: str) -> bool:
    """Whether it is a file of JAX or of jaxrcs."""
    return file_name.startswith(_LIBRARIES)


def users_stacklevel() -> int:
    """For a warning that the caller gives: the level of the nearest frame that is the user's."""
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe(1)))
    return next((level for level, file in enumerate(files, 1) if not is_library(file)), 1)
