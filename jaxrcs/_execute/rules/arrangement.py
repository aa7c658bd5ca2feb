"""Primitives that make arrays, or move entries to places that are known in advance."""

import math
from typing import Any

import numpy as np

from .table import Function, Nested, operand, result, rule

_COPIED = 1 << 12  # entries, up to which a copy is quicker to make than a view that repeats


@rule("broadcast_in_dim")
def _broadcast(eqn: Any, nested: Nested) -> Function:
    shape, axes = result(eqn).shape, eqn.params["broadcast_dimensions"]
    sizes = dict(zip(axes, operand(eqn).shape, strict=True))
    aligned, order = [sizes.get(axis, 1) for axis in range(len(shape))], np.argsort(axes).tolist()
    is_large = math.prod(shape) > _COPIED

    def broadcast(a: Any) -> Any:
        if sizes:
            a = a.transpose(order).reshape(aligned)
        if a.shape == shape:
            return a
        if is_large:
            return np.broadcast_to(a, shape)
        found = np.empty(shape, a.dtype)
        found[...] = a
        return found

    return broadcast


@rule("reshape", "squeeze")
def _reshape(eqn: Any, nested: Nested) -> Function:
    shape = result(eqn).shape
    if eqn.primitive.name == "reshape" and (order := eqn.params["dimensions"]):
        return lambda a: a.transpose(order).reshape(shape)
    return (lambda a: a.reshape(shape)) if shape else lambda a: a.reshape(())[()]


@rule("transpose")
def _transpose(eqn: Any, nested: Nested) -> Function:
    order = eqn.params["permutation"]
    return lambda a: a.transpose(order)


@rule("rev")
def _reverse(eqn: Any, nested: Nested) -> Function:
    return lambda a: np.flip(a, tuple(eqn.params["dimensions"]))


@rule("slice")
def _slice(eqn: Any, nested: Nested) -> Function:
    starts, limits = eqn.params["start_indices"], eqn.params["limit_indices"]
    index = tuple(map(slice, starts, limits, eqn.params["strides"] or [1] * len(starts)))
    return lambda a: a[index]


@rule("concatenate")
def _concatenate(eqn: Any, nested: Nested) -> Function:
    axis = eqn.params["dimension"]
    return lambda *parts: np.concatenate(parts, axis)


@rule("stack")
def _stack(eqn: Any, nested: Nested) -> Function:
    axis = eqn.params["axis"]
    return lambda *parts: np.stack(parts, axis) if axis else np.array(parts)


@rule("split")
def _split(eqn: Any, nested: Nested) -> Function:
    edges, before = np.cumsum([0, *eqn.params["sizes"]]), [slice(None)] * eqn.params["axis"]
    indices = [(*before, part) for part in map(slice, edges[:-1], edges[1:])]
    return lambda a: [a[index] for index in indices]


@rule("unstack")
def _unstack(eqn: Any, nested: Nested) -> Function:
    axis = eqn.params["axis"]
    return lambda a: list(np.moveaxis(a, axis, 0) if axis else a)


@rule("tile")
def _tile(eqn: Any, nested: Nested) -> Function:
    return lambda a: np.tile(a, eqn.params["reps"])


@rule("pad")
def _pad(eqn: Any, nested: Nested) -> Function:
    """Negative padding cuts entries off, after the rest is done."""
    padded, inside, kept = [], [], []
    for size, (low, high, gap) in zip(
        operand(eqn).shape, eqn.params["padding_config"], strict=True
    ):
        first, spread = max(low, 0), size + gap * max(size - 1, 0)
        padded.append(first + spread + max(high, 0))
        inside.append(slice(first, first + spread, gap + 1))
        kept.append(slice(first - low, first + spread + high))

    def pad(a: Any, filler: Any) -> Any:
        found = np.full(padded, filler)
        found[tuple(inside)] = a
        return found[tuple(kept)]

    return pad


@rule("iota")
def _iota(eqn: Any, nested: Nested) -> Function:
    shape, axis = result(eqn).shape, eqn.params["dimension"]
    along = [size if i == axis else 1 for i, size in enumerate(shape)]
    dtype = result(eqn).dtype
    return lambda: np.broadcast_to(np.arange(shape[axis]).astype(dtype).reshape(along), shape)


@rule("empty", "empty2")
def _empty(eqn: Any, nested: Nested) -> Function | None:
    shape, dtype = result(eqn).shape, result(eqn).dtype
    return (lambda: np.zeros(shape, dtype)) if isinstance(dtype, np.dtype) else None
