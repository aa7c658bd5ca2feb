"""Find the compiled loops, and try them once before relying on them."""

import ctypes
import functools
import importlib.util
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

SWITCH = "JAXRCS_KERNELS"
_NAMES = (
    *("dots", "combine", "squared_dots", "squared_combine", "gram", "inner_products"),
    *("scale", "transpose", "hadamard", "sweep", "cholesky", "factor", "solve"),
)
_MOST_THREADS = 4  # the loops are limited by memory, which a few cores keep busy
_WORK_PER_THREAD = 1 << 17  # numbers read: several times as long as it takes to start a thread


def target(name: str) -> str:
    return f"jaxrcs_{name}"


@functools.cache
def obstacle() -> str | None:
    """Why this process cannot run the compiled loops, or None if it can."""
    if os.environ.get(SWITCH, "").lower() in ("0", "false", "off", "no"):
        return f"{SWITCH}={os.environ[SWITCH]} turns them off"
    if _path() is None:
        return "they were not built; reinstall jaxrcs where there is a C++17 compiler"
    # A new thread is outside whatever the caller is tracing or lowering.
    with ThreadPoolExecutor(1) as pool:
        error = pool.submit(_load_and_try).exception()
    if error is None:
        return None
    return f"they fail with this jaxlib ({' '.join(str(error).split())}); reinstall jaxrcs"


def threads(work: int) -> int:
    """How many are worth starting, to read so many numbers."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(cores or 1, _MOST_THREADS, work // _WORK_PER_THREAD))


@functools.cache
def loaded() -> ctypes.CDLL:
    return ctypes.CDLL(_path())


def _path() -> str | None:
    spec = importlib.util.find_spec(f"{__package__}._native")
    return spec.origin if spec else None


def _load_and_try() -> None:
    # Before the backend starts, a target that it refuses would keep it from starting.
    device, library = jax.local_devices(backend="cpu")[0], loaded()
    for name in map(target, _NAMES):
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[name]), platform="cpu")
    pair = jax.device_put(np.array([3, 1], np.float32), device)
    trial = jax.ffi.ffi_call(target("hadamard"), jax.ShapeDtypeStruct(pair.shape, pair.dtype))
    if (found := trial(pair, option=np.int64(1)).tolist()) != [4, 2]:
        raise ArithmeticError(f"3 ± 1 came out as {found}")
