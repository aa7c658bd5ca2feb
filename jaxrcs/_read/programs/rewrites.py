"""Bring the many spellings of one thing to a single form, as equations are read."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...operators import as_operator
from ...operators._disk import mapping_of
from ...operators._sparse import Sparse
from .program import Aval, Eqn, Var
from .rules import is_elementwise, is_reshape


class Graph(Protocol):
    avals: dict[Var, Aval]
    data: dict[Var, Any]
    varying: set[Var]
    rewritten: bool
    producer: dict[Var, Eqn]

    def call(self, function: Callable[..., Array], ins: Sequence[Var], source: Any) -> list[Var]:
        """Append the equations of `function(*ins)`."""


def rewrite(graph: Graph, eqn: Eqn, outs: Sequence[Aval], verbatim: bool) -> Eqn | Sequence[Var]:
    """The equation to append, or the variables that stand for its outputs.

    If `verbatim`, the arithmetic stays as the user wrote it.
    """
    unchanged = [graph.avals[var] for var in eqn.ins] == list(outs)
    if unchanged and (is_reshape(eqn) or eqn.op == "convert_element_type"):
        return eqn.ins
    if graph.varying.isdisjoint(eqn.ins):
        return eqn
    if eqn.op == "dot_general" and (result := _stream(graph, eqn)) is not None:
        return result
    rule = None if verbatim else _REWRITES.get(eqn.op)
    result = rule(graph, eqn) if rule else None
    if result is not None and [graph.avals[var] for var in result] == list(outs):
        graph.rewritten = True
        return result
    if not is_elementwise(eqn):
        return eqn

    def widen(var: Var) -> Var:
        if var not in graph.varying or graph.avals[var].shape == outs[0].shape:
            return var
        return graph.call(lambda v: jnp.broadcast_to(v, outs[0].shape), [var], eqn.source)[0]

    # A custom rule was traced for the shapes that it has.
    return eqn if eqn.primitive is None else eqn._replace(ins=tuple(map(widen, eqn.ins)))


def hypot(a: Array, b: Array) -> Array:
    """JAX's own guards against overflow hide that it is a norm. The one here is against NaN."""
    a, b = jnp.broadcast_arrays(a, b)
    squares = a * a + b * b
    return jnp.sqrt(jnp.maximum(squares, jnp.finfo(jnp.result_type(squares, 0.0)).tiny))


def _power(graph: Graph, eqn: Eqn) -> Sequence[Var] | None:
    """`t ** 2.0` is `t ** 2`."""
    producer = graph.producer.get(eqn.ins[1])
    exponent = producer.params.get("value") if producer else graph.data.get(eqn.ins[1])
    if isinstance(exponent, int | np.ndarray) and np.ndim(exponent) == 0 and exponent in (1, 2):
        return graph.call(lambda t: lax.integer_pow(t, int(exponent)), eqn.ins[:1], eqn.source)
    return None


def _square(graph: Graph, eqn: Eqn) -> Sequence[Var] | None:
    """`norm(x) ** 2` is a sum of squares, and has a gradient at zero."""
    producer = graph.producer.get(eqn.ins[0])
    if eqn.params.get("y", 2) != 2 or len(set(eqn.ins)) > 1 or not producer:
        return None
    inner = graph.producer.get(producer.ins[0]) if producer.op == "sqrt" else None
    return producer.ins if inner and inner.op == "reduce_sum" else None


def _abs(graph: Graph, eqn: Eqn) -> Sequence[Var] | None:
    """A real root is its own size, as in the 1-norm of some 2-norms."""
    producer = graph.producer.get(eqn.ins[0])
    return (
        eqn.ins if producer and producer.op == "sqrt" and graph.avals[eqn.ins[0]].is_real else None
    )


def _where(graph: Graph, eqn: Eqn) -> Sequence[Var] | None:
    """`where(a > b, a, b)` is `maximum(a, b)`."""
    test, cases = graph.producer.get(eqn.ins[0]), eqn.ins[1:]
    if not test or test.op not in ("gt", "ge", "lt", "le") or set(test.ins) != set(cases):
        return None
    if not graph.varying.issuperset(cases):
        return None
    greater = (test.op in ("gt", "ge")) == (test.ins[0] == cases[1])
    return graph.call(lax.max if greater else lax.min, cases, eqn.source)


def _dot(graph: Graph, eqn: Eqn) -> Sequence[Var] | None:
    """An inner product is a sum."""
    contracted, batch = eqn.params["dimension_numbers"]
    a, b = (graph.avals[var] for var in eqn.ins)
    paired = tuple(contracted[0]) == tuple(contracted[1]) and tuple(batch[0]) == tuple(batch[1])
    no_free = len(contracted[0]) + len(batch[0]) == len(a.shape)
    if a == b and paired and no_free and list(batch[0]) == sorted(batch[0]):
        dtype = eqn.params["preferred_element_type"] or a.dtype

        def summed(a: Array, b: Array) -> Array:
            return (a.astype(dtype) * b.astype(dtype)).sum(tuple(contracted[0]), dtype)

        return graph.call(summed, eqn.ins, eqn.source)
    return None


def _stream(graph: Graph, eqn: Eqn) -> Sequence[Var] | None:
    """A product with a mapped file reads it piece by piece."""
    contracted = eqn.params["dimension_numbers"][0]
    for side, (matrix, vector) in enumerate([eqn.ins, eqn.ins[::-1]]):
        array: Any = graph.data.get(matrix)
        if mapping_of(array) and np.ndim(array) == 2 and len(graph.avals[vector].shape) == 1:
            A = as_operator(array if contracted[side][0] == 1 else np.transpose(array))
            return graph.call(A.__matmul__, [vector], eqn.source)
    return None


def _sparse_dot(graph: Graph, eqn: Eqn) -> Sequence[Var] | None:
    """A BCOO matrix times a vector is a product with our own sparse operator."""
    values, indices, vector = (graph.avals[var].shape for var in eqn.ins)
    (contracted, _), batch = eqn.params["dimension_numbers"]
    if len(values) != 1 or indices[1:] != (2,) or len(vector) != 1 or batch[0] or not contracted:
        return None
    if not all(graph.avals[var].is_real for var in eqn.ins[::2]):
        return None
    flip = 1 if contracted[0] == 1 else -1
    shape = tuple(eqn.params["lhs_spinfo"].shape)[::flip]

    def product(values: Array, indices: Array, x: Array) -> Array:
        return Sparse.from_entries(values, indices[:, ::flip], shape) @ x

    return graph.call(product, eqn.ins, eqn.source)


def _compressed_dot(graph: Graph, eqn: Eqn) -> Sequence[Var] | None:
    """And so is a BCSR matrix times a vector."""
    (contracted, _), batch = eqn.params["dimension_numbers"]
    avals = [graph.avals[var] for var in eqn.ins]
    if any(len(aval.shape) != 1 for aval in avals) or batch[0] or tuple(contracted) != (1,):
        return None
    if not (avals[0].is_real and avals[3].is_real):
        return None
    shape = tuple(eqn.params["lhs_spinfo"].shape)

    def product(values: Array, columns: Array, starts: Array, x: Array) -> Array:
        each = jnp.arange(columns.size, dtype=starts.dtype)
        rows = jnp.searchsorted(starts, each, "right").astype(columns.dtype) - 1
        return Sparse.from_entries(values, jnp.stack([rows, columns], 1), shape) @ x

    return graph.call(product, eqn.ins, eqn.source)


def _sum(graph: Graph, eqn: Eqn) -> Sequence[Var] | None:
    """`(A * x).sum(1)` is `A @ x`, and a sum of partial sums is one sum."""
    axes, producer = sorted(eqn.params["axes"]), graph.producer.get(eqn.ins[0])
    full = graph.avals[eqn.ins[0]]
    if producer and producer.op == "reduce_sum" and len(axes) == len(full.shape):
        return graph.call(jnp.sum, producer.ins, eqn.source)
    if not producer or producer.op != "mul" or len(axes) == len(full.shape):
        return None
    matrix, spread = sorted(producer.ins, key=graph.varying.__contains__)
    if matrix in graph.varying or graph.avals[matrix] != full:
        return None
    kept = list(range(len(full.shape)))
    while (step := graph.producer.get(spread)) and step.op == "broadcast_in_dim":
        spread, kept = step.ins[0], [kept[i] for i in step.params["broadcast_dimensions"]]
    shape = graph.avals[spread].shape
    wide = [axis for axis, size in zip(kept, shape, strict=True) if size > 1]
    if wide != [axis for axis in axes if full.shape[axis] > 1]:
        return None

    def product(A: Array, x: Array) -> Array:
        x = x.reshape([full.shape[axis] for axis in axes])
        return jnp.tensordot(A, x, (axes, list(range(len(axes)))))

    return graph.call(product, [matrix, spread], eqn.source)


def _broadcast(graph: Graph, eqn: Eqn) -> Sequence[Var] | None:
    """One that also permutes the axes is a transpose first: JAX's reverse mode misses the order."""
    axes, shape = eqn.params["broadcast_dimensions"], eqn.params["shape"]
    if is_reshape(eqn):
        return None

    def ordered(a: Array) -> Array:
        return lax.broadcast_in_dim(a.transpose(np.argsort(axes)), shape, sorted(axes))

    return graph.call(ordered, eqn.ins, eqn.source)


_REWRITES: dict[str, Callable[[Graph, Eqn], Sequence[Var] | None]] = {
    "broadcast_in_dim": _broadcast,
    "abs": _abs,
    "select_n": _where,
    "pow": _power,
    "integer_pow": _square,
    "square": _square,
    "mul": _square,
    "dot_general": _dot,
    "bcoo_dot_general": _sparse_dot,
    "bcsr_dot_general": _compressed_dot,
    "reduce_sum": _sum,
}
