"""A sparse symmetric matrix: its order of elimination, its LDLᵀ factor, and solves with that."""

import ctypes
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import library
from .primitive import Shapes, Twin, call


class Triangle(NamedTuple):
    """The upper triangle by columns, in the order of elimination. Each ends on the diagonal.

    Entry `k` is `values[sources[k]]`. The values begin with the diagonal, in the caller's order, so
    the source of a diagonal entry tells which line it is. Entries after the last column are unused.
    """

    sources: Array
    indices: Array
    starts: Array


def factor(values: Array, triangle: Triangle, columns: int, fill: int) -> Array:
    """Of a matrix whose first `columns` lines are positive semidefinite, and whose others meet only
    those. It is in float64 whatever the `values` are, and only `solve` can read it."""
    words = jax.ShapeDtypeStruct((3 * (triangle.starts.size + fill) - 1,), jnp.int32)
    return call("factor", _nothing, [values, *triangle], [words], columns)[0]


def is_definite(factored: Array) -> Array:
    """Whether the first block was, with no more of a shift than rounding needs. Where the
    factorisation cannot run, that is not known, and the answer is no."""
    return factored[-1] == 1


def solve(
    twin: Twin, b: Array, values: Array, triangle: Triangle, factored: Array, refinements: int
) -> Array:
    """The `twin` gets the matrix, and must do without the factor."""
    return call("solve", twin, [b, factored, values, *triangle], [b], refinements)[0]


def _nothing(shapes: Shapes, columns: int, *matrix: Array) -> list[Array]:
    return [jnp.zeros(shapes[0].shape, shapes[0].dtype)]


def minimum_degree(graph: Any) -> np.ndarray:
    """An order that keeps the factor sparse, for a symmetric scipy pattern with a full diagonal."""
    order = np.empty(graph.shape[0], np.int32)
    if not _on_host("order", graph, order, 0):
        raise MemoryError("Out of memory while ordering a sparse matrix.")
    return order


def count_fill(upper: Any, most: int) -> np.ndarray | None:
    """The entries in each column of the factor of a scipy triangle, unless they exceed `most`."""
    counts = np.empty(upper.shape[0], np.int32)
    return counts if _on_host("count_fill", upper, counts, most) else None


def _on_host(name: str, pattern: Any, result: np.ndarray, option: int) -> bool:
    arrays = [np.ascontiguousarray(each, np.int32) for each in (pattern.indptr, pattern.indices)]
    pointers = (ctypes.c_void_p(each.ctypes.data) for each in (*arrays, result))
    function = library.loaded()[library.target(name)]
    return bool(function(ctypes.c_int64(result.size), *pointers, ctypes.c_int64(option)))
