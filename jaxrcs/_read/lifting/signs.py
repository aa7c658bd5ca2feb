"""The signs of values: by their formulas, by the data, and by the constraints."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.control import irregular
from ...operators._stored import Stored
from ..programs.flow import Flow
from ..programs.program import Eqn, Var
from ..programs.rules import PICKING, PRODUCT
from ..terms.kinks import is_square
from .facts import Facts, of

GREATEST = frozenset(["max", "reduce_max", "cummax", "scatter-max"])
LEAST = frozenset(["min", "reduce_min", "cummin", "scatter-min"])
_ADDING = frozenset(
    [*PICKING, *"add add_any convert_element_type cumsum reduce_sum reduce_window_sum".split()]
) | {"scatter-add", "integer_pow"}
_WEIGHTING = frozenset(["mul", "div", "dot_general", "conv_general_dilated", PRODUCT])
_NEVER_NEGATIVE = frozenset(["abs", "exp", "sqrt", "logistic", "svd"])
_KEEPING = frozenset(["reduce_prod", "pow", "integer_pow", "mul", "div"])
_ROUNDINGS = 8

Inequality = tuple[Var, Var]  # the small side, and the large one


class Signs:
    """`others` may know of more values that have a sign."""

    def __init__(self, flow: Flow, facts: Facts, stated: Sequence[Inequality]) -> None:
        self.flow, self.facts, self.stated = flow, facts, stated
        self.others: Callable[[Var, int], bool] = lambda var, sign: False
        self.has = functools.cache(self._has)
        self.of_weight = functools.cache(self._of_weight)

    def coefficients(self, eqn: Eqn) -> list[int | None] | None:
        """The sign with which a linear `eqn` takes each input, or None for an index or a weight.
        None if it has no such signs."""
        flow = self.flow
        carried = [1 if flow.avals[var].is_real else None for var in eqn.ins]
        if eqn.op in _ADDING:
            return carried
        if eqn.op in ("neg", "sub", "scatter-sub"):
            return [*carried[:-1], -1]
        if eqn.op not in _WEIGHTING:
            return None
        if eqn.op == PRODUCT and not isinstance(eqn.params["tree"].unflatten(eqn.ins[1:]), Stored):
            return None
        weights = [var for var in flow.data_of([eqn]) if flow.avals[var].is_real]
        sign = self.of_weight(weights[0], eqn.op in ("mul", "div")) if len(weights) == 1 else None
        return [sign if var in flow.varying else None for var in eqn.ins] if sign else None

    def are_equal(self, a: Var, b: Var) -> bool:
        """Whether two values are one. An affine one may be spelt out twice."""
        flow = self.flow
        if a == b or flow.avals[a] != flow.avals[b] or not {a, b} <= flow.affine:
            return a == b

        def agree(data: Sequence[Any]) -> Array:
            first, second = (jnp.stack(affine_parts(flow, data, var)) for var in (a, b))
            return self.is_rounding(first - second, first)

        return self.facts.presume(agree)

    def is_rounding(self, error: Array, size: Array) -> Array:
        return abs(error) <= _ROUNDINGS * self.flow.data_eps * abs(size).max()

    def _of_weight(self, var: Var, is_entrywise: bool) -> int | None:
        """A traced weight is presumed to be positive. A traced matrix seldom is."""
        flow = self.flow
        for sign in (1, -1):
            test = functools.partial(_has_sign, sign)
            if is_entrywise or len(flow.avals[var].shape) < 2:
                if self.facts.presume(of(flow, test, [var])):
                    return sign
            elif self.facts.know(flow, test, var):
                return sign
        return None

    def _has(self, var: Var, sign: int) -> bool:
        """Whether `sign × var ≥ 0` wherever the constraints hold."""
        flow = self.flow
        if var not in flow.varying:
            return self.facts.know(flow, lambda a: ~(sign * a < 0), flow.unbroadcast(var))
        if self._is_stated(var, sign) if var in flow.affine else self._is_limited(var, sign):
            return True
        eqn = flow.producer.get(var)
        return eqn is not None and (self._follows(eqn, sign) or self.others(var, sign))

    def _follows(self, eqn: Eqn, sign: int) -> bool:
        flow = self.flow
        values = [var for var in eqn.ins if flow.avals[var].is_real]
        if flow.is_linear(eqn):
            if sign > 0 and eqn.op == "sub" and self._dominates(*eqn.ins):
                return True
            signs = self.coefficients(eqn)
            pairs = zip(eqn.ins, signs or (), strict=False)
            return bool(signs) and all(self.has(var, sign * own) for var, own in pairs if own)
        if eqn.op in GREATEST | LEAST:
            if eqn.op.startswith("scatter"):  # an entry that keeps its infinity spoils f anyway
                values = [
                    var for var in values if var in flow.varying or not self._is_infinite(var)
                ]
            is_enough = (eqn.op in GREATEST) == (sign > 0) and not eqn.op.startswith("scatter")
            return (any if is_enough else all)(self.has(var, sign) for var in values)
        if eqn.op in ("sort", "top_k"):
            return all(self.has(var, sign) for var in values)
        if eqn.op in _NEVER_NEGATIVE or is_square(eqn) or eqn.params.get("y", 1) % 2 == 0:
            return sign > 0
        if eqn.op == "pow" and self.facts.know(flow, lambda p: p % 1 != 0, *flow.data_of([eqn])):
            return sign > 0
        bases = values[:1] if eqn.op == "pow" else values
        return sign > 0 and eqn.op in _KEEPING and all(self.has(var, 1) for var in bases)

    def _is_infinite(self, var: Var) -> bool:
        return self.facts.know(self.flow, jnp.isinf, self.flow.unbroadcast(var))

    def _dominates(self, large: Var, small: Var) -> bool:
        """As a running maximum does its argument, and a maximum the minimum."""

        def argument(var: Var, ops: frozenset[str]) -> Var:
            eqn = self.flow.producer.get(var)
            return eqn.ins[0] if eqn and eqn.op in ops and len(eqn.ins) == 1 else var

        return argument(large, GREATEST) == argument(small, LEAST)

    def _is_limited(self, var: Var, sign: int) -> bool:
        """Whether a constraint compares this very value with data of that sign."""
        limits = (limit for limit, other in (pair[::sign] for pair in self.stated) if other == var)
        return any(limit not in self.flow.varying and self.has(limit, sign) for limit in limits)

    def _is_stated(self, var: Var, sign: int) -> bool:
        """Whether `sign × var` exceeds the slack of a constraint by a constant, or is made of
        entries of x that are bounded so."""
        flow = self.flow

        def exceeds(small: Var, large: Var, data: Sequence[Any]) -> Array:
            low, high, own = (affine_parts(flow, data, each) for each in (small, large, var))
            offset, move = (
                sign * a.ravel() - (c - b).ravel() for a, b, c in zip(own, low, high, strict=True)
            )
            return self.is_rounding(move, own[1]) & (
                (offset >= 0) | self.is_rounding(offset, own[0])
            )

        for pair in self.stated:
            shape = jnp.broadcast_shapes(*(flow.avals[each].shape for each in pair))
            fits = flow.affine.issuperset(flow.varying.intersection(pair))
            fits = fits and shape == flow.avals[var].shape
            if fits and self.facts.presume(functools.partial(exceeds, *pair)):
                return True
        return var in flow.views and self._is_bounded(var, sign)

    def _is_bounded(self, var: Var, sign: int) -> bool:
        flow, left = self.flow, set(self.flow.coordinates[var].ravel().tolist())
        for limit, view in (pair[::sign] for pair in self.stated):
            if view in flow.views and limit not in flow.varying:
                entries = flow.coordinates[view].ravel().tolist()
                test = of(flow, functools.partial(_has_sign, sign), [limit])
                if not left.isdisjoint(entries) and self.facts.presume(test):
                    left.difference_update(entries)
        return not left


def affine_parts(flow: Flow, data: Sequence[Any], var: Var) -> tuple[Array, Array]:
    """An affine value at the origin, and its change along one direction. Two that agree in both
    are the same, but for a coincidence."""

    def value(x: Array) -> Array:
        return jnp.asarray(flow.evaluate(data, [var], {flow.x: x})[0])

    origin = jnp.zeros(flow.size, flow.dtype)
    return jax.jvp(value, (origin,), (irregular(origin),))


def _has_sign(sign: int, array: Array) -> Array:
    return sign * array >= 0
