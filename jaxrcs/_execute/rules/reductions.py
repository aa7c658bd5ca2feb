"""Reductions, running reductions and sorts."""

from typing import Any

import numpy as np

from ..jaxprs import opened
from .table import Function, Nested, operand, result, rule

_UFUNCS: dict[str, np.ufunc] = {
    **{"sum": np.add, "add": np.add, "prod": np.multiply, "mul": np.multiply},
    **{"max": np.maximum, "min": np.minimum},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor},
}


@rule(*(f"reduce_{name}" for name in ("sum", "prod", "and", "or", "xor", "max", "min")))
def _reduce(eqn: Any, nested: Nested) -> Function | None:
    ufunc, dtype = _UFUNCS[eqn.primitive.name.removeprefix("reduce_")], result(eqn).dtype
    axes, reduce = tuple(map(int, eqn.params["axes"])), ufunc.reduce
    if ufunc.identity is not None:
        return lambda a: reduce(a, axes, dtype)
    if dtype.kind == "c":
        return None
    initial = _extremes(dtype)[ufunc is np.minimum]
    return lambda a: reduce(a, axes, initial=initial)


def _extremes(dtype: np.dtype) -> tuple[Any, Any]:
    if dtype.kind in "iu":
        return np.iinfo(dtype).min, np.iinfo(dtype).max
    return (False, True) if dtype.kind == "b" else (-np.inf, np.inf)


@rule("reduce")
def _reduce_together(eqn: Any, nested: Nested) -> Function | None:
    """Only where each operand is reduced by itself, with one of the usual operations."""
    jaxpr, count = opened(eqn.params["jaxpr"])[0], len(eqn.outvars)
    makers = {id(each.outvars[0]): each for each in jaxpr.eqns}
    ufuncs = []
    for i, var in enumerate(jaxpr.outvars):
        maker = makers.get(id(var))
        if not maker or maker.primitive.name not in _UFUNCS or var.aval.dtype.kind == "c":
            return None
        if set(map(id, maker.invars)) != set(map(id, jaxpr.invars[i::count])):
            return None
        ufuncs.append(_UFUNCS[maker.primitive.name])
    axes = tuple(eqn.params["dimensions"])
    return lambda *values: [
        ufunc.reduce(a, axes, a.dtype, initial=first)
        for ufunc, a, first in zip(ufuncs, values[:count], values[count:], strict=True)
    ]


@rule("argmax", "argmin")
def _position(eqn: Any, nested: Nested) -> Function:
    (axis,), dtype, name = eqn.params["axes"], result(eqn).dtype, eqn.primitive.name
    return lambda a: getattr(a, name)(axis).astype(dtype)


@rule("cumsum", "cumprod", "cummax", "cummin")
def _accumulate(eqn: Any, nested: Nested) -> Function:
    accumulate = _UFUNCS[eqn.primitive.name.removeprefix("cum")].accumulate
    axis, dtype = eqn.params["axis"], result(eqn).dtype
    if eqn.params["reverse"]:
        return lambda a: np.flip(accumulate(np.flip(a, axis), axis, dtype), axis)
    return lambda a: accumulate(a, axis, dtype)


@rule("sort")
def _sort(eqn: Any, nested: Nested) -> Function | None:
    axis, keys = eqn.params["dimension"], eqn.params["num_keys"]
    if any(atom.aval.dtype.kind == "c" for atom in eqn.invars[:keys]):
        return None
    if len(eqn.invars) == 1:
        return lambda a: [np.sort(a, axis, stable=eqn.params["is_stable"])]

    def sort(*arrays: Any) -> list[Any]:
        order = np.lexsort(arrays[:keys][::-1], axis)
        return [np.take_along_axis(a, order, axis) for a in arrays]

    return sort


@rule("top_k")
def _top_k(eqn: Any, nested: Nested) -> Function:
    """Floats are in the order of their bits: −0 is below 0, and NaN beyond the inf of its sign."""
    axis, dtype = eqn.params["axis"], operand(eqn).dtype

    def top(a: Any) -> list[Any]:
        rank = a
        if dtype.kind == "f":
            bits = a.view(f"i{dtype.itemsize}")
            rank = np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)
        order = np.argsort(~rank, axis, stable=True).take(np.arange(eqn.params["k"]), axis)
        return [np.take_along_axis(a, order, axis), order.astype(result(eqn, 1).dtype)]

    return top
