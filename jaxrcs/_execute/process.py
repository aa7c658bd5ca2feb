"""Settings of the whole process, which hold only while a program is traced or evaluated."""

import contextlib
import functools
import gc
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_lock, _limit = threading.Lock(), contextlib.ExitStack()
_users = 0


@functools.cache
def _libraries() -> ThreadpoolController:
    """NumPy's, and SciPy's, which the rules have loaded."""
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """More lose on small matrices, and spin afterwards. The last to leave lifts the limit."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """A trace makes so many lasting objects that looking for cycles would take half of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
