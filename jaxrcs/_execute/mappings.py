"""Keep compiled programs from using up the memory mappings that Linux allows a process.

On the CPU each kernel takes three, so the programs for one shape of a problem take about a
thousand of the usual 65,530. JAX keeps thousands of programs, and XLA crashes when none is left.
"""

import gc
from pathlib import Path

import jax

_USABLE = 0.75  # of the free mappings; the rest is for the programs being compiled


class Mappings:
    """Counting them takes milliseconds, so it is done only after something new was traced."""

    def __init__(self) -> None:
        self._may_have_grown = False
        self._held = 0  # those that dropping the programs did not free

    def expect_more(self) -> None:
        self._may_have_grown = True

    def make_room(self) -> None:
        if not self._may_have_grown:
            return
        self._may_have_grown = False
        try:
            limit, used = allowed(), in_use()
        except OSError:  # not Linux
            return
        if used - self._held > _USABLE * (limit - self._held):
            jax.clear_caches()  # a caller's `jit` holds its own copy of our kernels
            gc.collect()
            self._held = in_use()


def allowed() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())


def in_use() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


MAPPINGS = Mappings()
