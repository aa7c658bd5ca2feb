"""A memory-mapped matrix, streamed through host callbacks."""

import contextlib
import inspect
import mmap
import os
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._base.types import Block, Count, Point, Rows
from ._base import Operator

_TILE_BYTES = 1 << 22


def mapping_of(array: object) -> mmap.mmap | None:
    """The mapped file that `array` is a view of, if any."""
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, mmap.mmap) else None


def refuse_loading(arrays: Iterable[Any]) -> None:
    for array in filter(mapping_of, arrays):
        raise ValueError(
            f"A memory-mapped array of shape {array.shape} would be loaded whole. Wrap it with "
            "jaxrcs.operators.as_operator and use it as `A @ x`, or load it with numpy.array."
        )


def refuse_casts(function: Any) -> None:
    """JAX loads a float64 file as soon as a float32 trace touches it, so look before tracing."""
    if inspect.isfunction(function) and "as_operator" not in function.__code__.co_names:
        seen = [function.__globals__.get(name) for name in function.__code__.co_names]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # the variable is not assigned yet
                seen.append(cell.cell_contents)
        matrices = (a for a in seen if isinstance(a, np.ndarray) and a.ndim > 1)
        refuse_loading(a for a in matrices if a.dtype != jax.dtypes.canonicalize_dtype(a.dtype))


class File:
    """A view of a mapped file as a static value: equal only to the same view of the same mapping.

    Caches keep static values, so it holds the mapping weakly. A program that outlives the caller's
    array, as under `jit`, maps the file again.
    """

    def __init__(self, array: np.ndarray) -> None:
        mapping = mapping_of(array)
        assert mapping is not None
        self.shape, self._mapping = array.shape, weakref.ref(mapping)
        offset = array.ctypes.data - np.frombuffer(mapping, np.uint8).ctypes.data
        self._view = array.dtype, offset, array.strides
        # A copy-on-write mapping holds edits that the file does not.
        self._is_shared = getattr(array, "mode", "c") != "c"
        self._source = _Source.of(array, len(mapping)) if self._is_shared else None
        self._hash = hash((self._mapping, self.shape, self._view))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        def identity(file: File) -> Any:
            return file._mapping, file.shape, file._view

        return isinstance(other, File) and identity(self) == identity(other)

    def __repr__(self) -> str:
        return f"File(shape={self.shape}, dtype={self._view[0]})"

    def entries(self) -> np.ndarray:
        mapping = self._mapping() or (self._source and self._source.mapped())
        if mapping is None:
            raise ValueError(
                f"The memory-mapped matrix of shape {self.shape} was let go of, and its file is "
                "gone or has changed. Keep the array for as long as a jitted function uses it."
            )
        dtype, offset, strides = self._view
        return np.ndarray(self.shape, dtype, mapping, offset, strides)

    def tiles(self, start: int, width: int) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Cut a block of columns into small tiles along the file's own order."""
        block = self.entries()[:, start : start + width]
        mapping = mapping_of(block)
        assert mapping is not None
        axis = int(abs(block.strides[1]) > abs(block.strides[0]))
        count = max(1, _TILE_BYTES // max(abs(block.strides[axis]), 1))
        for first in range(0, block.shape[axis], count):
            part = slice(first, first + count)
            rows, columns = (slice(None), part) if axis else (part, slice(None))
            yield rows, columns, block[rows, columns]
            if self._is_shared and os.name == "posix":  # hand the pages back to the page cache
                mapping.madvise(mmap.MADV_DONTNEED)


class _Source(NamedTuple):
    """Where a mapping came from."""

    path: str
    start: int
    length: int
    stamp: tuple[int, int] | None

    @classmethod
    def of(cls, array: Any, length: int) -> "_Source | None":
        start = array.offset - array.offset % mmap.ALLOCATIONGRANULARITY
        return array.filename and cls(array.filename, start, length, _stamp(array.filename))

    def mapped(self) -> mmap.mmap | None:
        if self.stamp is None or _stamp(self.path) != self.stamp:
            return None
        with open(self.path, "rb") as file:
            return mmap.mmap(file.fileno(), self.length, access=mmap.ACCESS_READ, offset=self.start)


def _stamp(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


class OnDisk(Operator):
    file: File = eqx.field(static=True)

    @classmethod
    def of(cls, array: np.ndarray) -> "OnDisk":
        operator = cls(File(array))
        weakref.finalize(operator, id, array)  # holds the array for as long as the operator lives
        return operator

    def __reduce__(self) -> tuple[Any, ...]:
        """With its entries, as a `numpy.memmap` is pickled."""
        return jax.numpy.asarray, (self.file.entries(),)

    @property
    def shape(self) -> tuple[int, int]:
        return self.file.shape[0], self.file.shape[1]

    def _mv(self, x: Point) -> Rows:
        return self._block_mv(0, x)

    def _rmv(self, y: Rows) -> Point:
        return self._block_rmv(0, self.shape[1], y)

    def _block_mv(self, start: Count | int, step: Block) -> Rows:
        def stream(start: int, step: np.ndarray, total: np.ndarray) -> None:
            for rows, columns, tile in self.file.tiles(start, step.shape[-1]):
                total[..., rows] += step[..., columns] @ tile.T

        return _on_host(stream, start, step, self.shape[0])

    def _block_rmv(self, start: Count | int, width: int, y: Rows, power: int = 1) -> Block:
        def stream(start: int, y: np.ndarray, total: np.ndarray) -> None:
            for rows, columns, tile in self.file.tiles(start, width):
                total[..., columns] += y[..., rows] @ (
                    tile if power == 1 else np.square(tile, dtype=y.dtype)
                )

        return _on_host(stream, start, y, width)

    def _squared_norms(self, weights: Rows) -> Point:
        return self._block_rmv(0, self.shape[1], weights, power=2)


def _on_host(stream: Callable[..., None], start: Count | int, vector: Array, size: int) -> Array:
    dtype = vector.dtype

    # Bytes cross the boundary, because callback threads do not see a local `jax.enable_x64`.
    def call(start: np.ndarray, raw: np.ndarray) -> np.ndarray:
        starts, vectors = np.asarray(start), np.array(raw).view(dtype)[..., 0]
        batch = np.broadcast_shapes(starts.shape, vectors.shape[:-1])
        total = np.zeros((*batch, size), dtype)
        with np.errstate(all="ignore"):  # non-finite data gets a status from the solver
            if starts.size == 1:  # one pass over the file serves a whole batch
                stream(starts.item(), vectors, total)
            else:
                vectors = np.broadcast_to(vectors, (*batch, vectors.shape[-1]))
                for i in np.ndindex(batch):
                    stream(np.broadcast_to(starts, batch)[i], vectors[i], total[i])
        return total[..., None].view(np.uint8)

    result = jax.ShapeDtypeStruct((size, dtype.itemsize), np.uint8)
    raw = jax.lax.bitcast_convert_type(vector, np.uint8)
    start = jax.numpy.asarray(start, np.int32)
    raw = jax.pure_callback(call, result, start, raw, vmap_method="expand_dims")
    return jax.lax.bitcast_convert_type(raw, dtype)
