"""Piecewise quadratic functions such as Huber's, which are convex only as a whole."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.control import finite, ratio
from ..._base.placement import Placement
from ..._model.cones.ramps import Ramps, Table
from ..._model.terms import Piecewise
from ..programs.flow import Flow
from ..programs.program import Var
from ..smooth import chain
from ..terms import curves
from ..terms.entrywise import Formula
from ..terms.parts import Part, combine
from . import atoms
from .context import Context
from .marks import given, unknown


class Function:
    """`side × var`, as an elementwise function of `start`."""

    def __init__(self, flow: Flow, start: Var, var: Var, side: int) -> None:
        self.flow, self.formula, self.side = flow, Formula(flow, start, [var]), side
        self.start, self.size = start, flow.avals[var].size

    def terms(self, data: Sequence[Any]) -> Piecewise:
        part = Part(
            self.formula.bind(data), [jnp.asarray(self.side, self.flow.dtype)], None, None, None
        )
        terms = combine([part], [Placement.everywhere(self.size)], self.flow)
        assert isinstance(terms, Piecewise)
        return terms

    def ramps(self, data: Sequence[Any]) -> tuple[Table, Ramps]:
        table = Table.of(self.terms(data))
        return table, Ramps.of_table(table, True, self.size)

    def is_convex(self, data: Sequence[Any]) -> Any:
        return self.terms(data).convex

    def pattern(self, data: Sequence[Any]) -> Array:
        """For each ramp and entry: whether it exists, slopes, and lacks each of its two ends."""
        _, ramps = self.ramps(data)
        is_curved = jnp.asarray(ramps.compliance) > 0
        flags = ramps.exists, is_curved, jnp.isinf(ramps.low), jnp.isinf(ramps.high)
        return jnp.stack([each & ramps.exists for each in jnp.broadcast_arrays(*flags)], 1)

    def zeros(self) -> Array:
        return jnp.zeros(self.size, self.flow.dtype)


def is_piecewise_quadratic(flow: Flow, start: Var, var: Var) -> bool:
    formula = Formula(flow, start, [var])
    try:
        jax.eval_shape(
            lambda data: formula.bind(data).curves(curves.identity(flow.dtype))[0].knots,
            flow.shapes(flow.program.consts),
        )
    except curves.NotPiecewise:
        return False
    return True


def convex_function(context: Context, var: Var, side: int) -> Function | None:
    """If `var` joins several branches of one value, and is convex in it: the longest such."""
    flow, starts = context.flow, []
    if len(flow.operands(flow.producer[var])) < 2:
        return None
    for link in chain(flow, var):
        if not (link.piecewise and flow.avals[link.start].is_real):
            break
        starts.append(link.start)
        if link.start in flow.affine:
            break
    for start in reversed(starts):
        if is_piecewise_quadratic(flow, start, var):
            function = Function(flow, start, var, side)
            if context.facts.presume(function.is_convex):
                return function
    return None


def has_sign(context: Context, var: Var, sign: int) -> bool:
    function = convex_function(context, var, sign)

    def is_least_above_zero(data: Sequence[Any]) -> Array:
        assert function is not None
        terms = function.terms(data)
        return terms.value(terms.lowest(function.zeros())) >= 0

    return function is not None and context.facts.presume(is_least_above_zero)


def tabulated(context: Context, var: Var, side: int) -> Var | None:
    """A bound on it, if it is such a function, and of an argument that suits it."""
    function, facts = convex_function(context, var, side), context.facts
    argument = function and _argument(context, function)
    if function is None or argument is None:
        return None
    pattern = facts.peek(function.pattern).any(2)
    is_curved = not facts.presume(lambda data: function.ramps(data)[0].curvature == 0)

    def fits(data: Sequence[Any]) -> Array:
        found = function.pattern(data)
        return (found <= pattern[:, :, None]).all() & (found[:, 2:] == pattern[:, 2:, None]).all()

    if (context.is_smooth and (is_curved or pattern[:, 1].any())) or not facts.presume(fits):
        return None

    def lifted(data: Sequence[Any], t: Array, unit: Array) -> Array:
        terms, (table, ramps), t = function.terms(data), function.ramps(data), t.ravel()
        anchor = terms.project(function.zeros())
        found = terms.value(anchor) + table.level * (t - anchor)
        if is_curved:
            found += table.curvature / 2 * (atoms.square(t, unit) - anchor**2)
        for k in np.flatnonzero(pattern[:, 0]):
            assert ramps.knot is not None and ramps.compliance is not None
            own = ramps.low[k], ramps.high[k], ramps.compliance[k]
            found += _ramp(t - ramps.knot[k], *own, pattern[k], unit) - _height(
                anchor - ramps.knot[k], *own
            )
        return side * found.reshape(context.flow.avals[var].shape)

    return context.graph.emit_with_data(lifted, argument, context.unit(function.start, var, 2.0))


def _argument(context: Context, function: Function) -> Var | None:
    """A curved one needs the function to rise, or to fall, over the values that it takes."""
    start = function.start
    if not context.is_curved(start) or context.is_smooth:
        return start

    def everywhere(sign: int, data: Sequence[Any]) -> Array:
        return sign * function.terms(data).slopes(function.zeros())[sign < 0] >= 0

    def from_zero(sign: int, data: Sequence[Any]) -> Array:
        beside = function.zeros() + sign * float(jnp.finfo(function.flow.dtype).tiny) ** 0.5
        return sign * function.terms(data).slope(beside) >= 0

    for rises, sign in itertools.product((everywhere, from_zero), (1, -1)):
        is_enough = rises is everywhere or context.signs.has(start, sign)
        if is_enough and context.facts.presume(functools.partial(rises, sign)):
            return context.bound(start, sign)
    return None


def _ramp(
    t: Array, low: Array, high: Array, compliance: Array, pattern: np.ndarray, unit: Array
) -> Array:
    """`max y t − compliance y² / 2` over `low ≤ y ≤ high`: a square of some of `t`, and lines of
    the rest."""
    _, slopes, *is_open = pattern
    found = jnp.zeros_like(t)
    if slopes:
        part = jnp.where(
            compliance > 0, unknown(compliance * ratio(t, compliance).clip(low, high)), 0
        )
        found, t = ratio(0.5, compliance) * atoms.square(part, unit), t - part
    lines = [end * t for end, is_wall in zip((low, high), is_open, strict=True) if not is_wall]
    walls = [each for each, is_wall in zip((t >= 0, t <= 0), is_open, strict=True) if is_wall]
    return given(found + (atoms.greatest(*lines) if len(lines) == 2 else sum(lines)), *walls)


def _height(t: Array, low: Array, high: Array, compliance: Array) -> Array:
    y = jnp.where(
        compliance > 0, ratio(t, compliance).clip(low, high), finite(jnp.where(t > 0, high, low))
    )
    return y * (t - compliance * y / 2)
