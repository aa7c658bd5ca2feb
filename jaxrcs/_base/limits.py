"""Refuse allocations that cannot fit, before the machine starts to swap."""

import functools
import os

import jax


@functools.cache
def memory_bytes() -> float:
    """The memory of all devices together, or of the hosts on the CPU; inf where unknown."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"] * jax.device_count()
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") * jax.process_count()
    except (AttributeError, ValueError, OSError):
        return float("inf")


def require_memory(size: float, what: str, cure: str) -> None:
    if size > memory_bytes():
        raise MemoryError(
            f"{what} needs {size / 1e9:,.1f} GB, and there are {memory_bytes() / 1e9:,.1f} GB "
            f"of memory. {cure}"
        )
