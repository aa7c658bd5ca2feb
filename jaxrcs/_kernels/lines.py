"""Products with the lines of a matrix; its Gram matrices; its copies, scaled or transposed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .library import threads
from .primitive import Shapes, call

_DENSE_SPEEDUP = 4  # of reading a dense entry, over a sparse one


class Lines(NamedTuple):
    """Sparse rows, or columns. Line `j` has the entries `starts[j] : starts[j + 1]`.

    Entries after the last line are zeros. The compiled loops have no use for `owners`, the line of
    each entry, so it may be left out.
    """

    values: Array
    indices: Array
    starts: Array
    owners: Array | None = None

    def lines_of_entries(self) -> Array:
        if self.owners is not None:
            return self.owners
        starts = lax.optimization_barrier(self.starts)  # XLA takes seconds to fold a constant's sum
        firsts = jnp.zeros_like(self.indices).at[starts[1:-1]].add(1, mode="drop")
        return jnp.cumsum(firsts, dtype=firsts.dtype)


def arrays(lines: Array | Lines, dtype: Any) -> list[Array]:
    """The arguments of a loop. Dense lines are the rows of an array."""
    values, *indices = lines if isinstance(lines, Lines) else [lines]
    return [values.astype(dtype), *(index for index in indices if index is not None)]


def dots(lines: Array | Lines, v: Array, squared: bool = False) -> Array:
    """The inner product of `v` with each line, or with the squares of its entries."""
    given = arrays(lines, v.dtype)
    count = lines.starts.size - 1 if isinstance(lines, Lines) else len(lines)
    loop = ("squared_dots", _squared_dots) if squared else ("dots", _dots)
    result = jax.ShapeDtypeStruct((count,), v.dtype)
    return call(*loop, [v, *given], [result], threads(_work(given)))[0]


def combine(lines: Array | Lines, factors: Array, length: int, squared: bool = False) -> Array:
    """The sum of the lines, or of their squares, each times its factor."""
    given = arrays(lines, factors.dtype)
    loop = ("squared_combine", _squared_combine) if squared else ("combine", _combine)
    result = jax.ShapeDtypeStruct((length,), factors.dtype)
    return call(*loop, [factors, *given], [result], threads(_work(given) - length))[0]


def sparse_gram(lines: Lines, weights: Array, length: int) -> Array:
    """The sum of each line's outer product with itself, times its weight."""
    result = jax.ShapeDtypeStruct((length, length), weights.dtype)
    return call("gram", _gram, [weights, *arrays(lines, weights.dtype)], [result], length)[0]


def inner_products(lines: Array, weights: Array) -> Array:
    """Of each dense line with each other, weighted."""
    result = jax.ShapeDtypeStruct((len(lines),) * 2, weights.dtype)
    given, work = arrays(lines, weights.dtype), lines.size * len(lines) // (2 * _DENSE_SPEEDUP)
    return call("inner_products", _inner_products, [weights, *given], [result], threads(work))[0]


def scaled(lines: Array | Lines, factors: Array) -> Array:
    """The values, each times the factor of its line."""
    given = arrays(lines, factors.dtype)
    return call("scale", _scale, [factors, *given], given[:1], threads(_work(given)))[0]


def transpose(lines: Lines, length: int) -> Lines:
    """The same matrix by columns, if `lines` are its rows, or the reverse."""
    starts = jax.ShapeDtypeStruct((length + 1,), jnp.int32)
    given = arrays(lines, lines.values.dtype)
    results = lines.values, lines.indices, starts, lines.indices
    return Lines(*call("transpose", _transpose, given, results, 1))


def transpose_dense(lines: Array) -> Array:
    result = jax.ShapeDtypeStruct(lines.shape[::-1], lines.dtype)
    return call("transpose", _transpose_dense, [lines], [result], threads(lines.size))[0]


def transposed(lines: Array) -> Array:
    """By XLA, which makes two or three copies for a bare transpose, and fewer for a gather."""
    return lines.T.at[jnp.arange(lines.shape[1])].get(mode="promise_in_bounds")


def take(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add(array: Array, index: Array, terms: Array) -> Array:
    return array.at[index].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def _work(given: list[Array]) -> int:
    return given[0].size // (1 if given[1:] else _DENSE_SPEEDUP)


def _dots(shapes: Shapes, threads: int, v: Array, values: Array, *rest: Array) -> list[Array]:
    if not rest:
        return [jnp.matmul(values, v, precision="highest")]
    lines = Lines(values, *rest)
    return [_product(shapes[0], lines.lines_of_entries(), values, lines.indices, v)]


def _combine(shapes: Shapes, threads: int, v: Array, values: Array, *rest: Array) -> list[Array]:
    if not rest:
        return [jnp.matmul(v, values, precision="highest")]
    lines = Lines(values, *rest)
    return [_product(shapes[0], lines.indices, values, lines.lines_of_entries(), v)]


def _squared_dots(
    shapes: Shapes, threads: int, v: Array, values: Array, *rest: Array
) -> list[Array]:
    if not rest:  # a sum is fused with the squares, where a product would need a copy
        return [(values**2 * v[None]).sum(1)]
    return _dots(shapes, threads, v, values**2, *rest)


def _squared_combine(
    shapes: Shapes, threads: int, v: Array, values: Array, *rest: Array
) -> list[Array]:
    if not rest:
        return [(values**2 * v[:, None]).sum(0)]
    return _combine(shapes, threads, v, values**2, *rest)


def _gram(shapes: Shapes, length: int, weights: Array, *given: Array) -> list[Array]:
    (values, indices, *_), owners = given, Lines(*given).lines_of_entries()

    def row(unit: Array) -> Array:
        factors = weights * _product(weights, owners, values, indices, unit)
        return _product(unit, indices, values, owners, factors)

    return [lax.map(row, jnp.eye(length, dtype=weights.dtype))]


def _inner_products(shapes: Shapes, threads: int, weights: Array, lines: Array) -> list[Array]:
    return [jnp.matmul(lines * weights[None], lines.T, precision="highest")]


def _scale(shapes: Shapes, threads: int, v: Array, values: Array, *rest: Array) -> list[Array]:
    if not rest:
        return [values * v[:, None]]
    return [values * take(v, Lines(values, *rest).lines_of_entries()) if v.size else values]


def _product(result: Any, to: Array, values: Array, source: Array, v: Array) -> Array:
    zeros = jnp.zeros(result.shape, result.dtype)
    return add(zeros, to, values * take(v, source)) if v.size and zeros.size else zeros


def _transpose_dense(shapes: Shapes, threads: int, lines: Array) -> list[Array]:
    return [transposed(lines)]


def _transpose(shapes: Shapes, threads: int, *given: Array) -> list[Array]:
    lines, length = Lines(*given), shapes[2].size - 1
    used = jnp.arange(lines.values.size, dtype=jnp.int32) < lines.starts[-1]
    entries = jnp.where(used, lines.indices, length), lines.lines_of_entries() * used, lines.values
    places, owners, values = lax.sort(entries, num_keys=1, is_stable=True)
    starts = jnp.searchsorted(places, jnp.arange(length + 1, dtype=jnp.int32))
    return [values, owners, starts.astype(jnp.int32), jnp.minimum(places, length - 1)]
