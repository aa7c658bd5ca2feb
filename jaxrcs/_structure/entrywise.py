"""Elementwise parts of a program, cut out so that they can run on any selection of entries."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.blocks import Window
from .._base.node import Node, static
from . import program
from .flow import Flow
from .program import CUSTOM, Apply, Eqn, Var
from .rules import RESHAPES


class Placement:
    """Where the entries of a value lie in a longer vector."""

    def __init__(self, coordinates: np.ndarray, length: int) -> None:
        self.coordinates = coordinates = np.ravel(coordinates)
        self.size, self.length, self.first = coordinates.size, length, int(coordinates[0])
        self.contiguous = bool((np.diff(coordinates) == 1).all())
        self.whole = self.contiguous and self.size == length

    def find(self, window: Window | None = None) -> tuple[Array, Array]:
        """For each entry of the window (or vector): its position here, and whether it has one."""
        if self.contiguous:
            start, width = (window.start, window.width) if window else (0, self.length)
            position = jnp.arange(width, dtype=jnp.int32) + (start - self.first)
        else:
            table = np.full(self.length, -1, np.int32)
            table[self.coordinates] = np.arange(self.size)
            position = window.read(jnp.asarray(table)) if window else jnp.asarray(table)
        if self.whole:
            return position, jnp.ones(position.shape, bool)
        return position.clip(0, self.size - 1), (position >= 0) & (position < self.size)

    def gather(self, vector: Array) -> Array:
        if self.contiguous:
            return vector[self.first : self.first + self.size]
        return vector[self.coordinates]

    def scatter(self, values: Array) -> Array:
        """The long vector that holds `values` here, and zeros elsewhere."""
        if self.contiguous:
            return jnp.pad(values, (self.first, self.length - self.first - self.size))
        return jnp.zeros(self.length, values.dtype).at[self.coordinates].set(values)

    def pick(self, values: Array, window: Window | None = None) -> Array:
        """A scalar as it is, or per-entry `values` lined up with the window (or vector)."""
        if values.ndim == 0 or (self.whole and window is None):
            return values
        return values.at[self.find(window)[0]].get(mode="promise_in_bounds")


class Formula:
    """The equations from one value to elementwise functions of it."""

    def __init__(self, flow: Flow, start: Var, ends: Sequence[Var]) -> None:
        self.flow, self.start, self.ends = flow, start, tuple(ends)
        self.parameters: dict[tuple[Var, tuple[int, ...]], None] = {}
        self.eqns = [
            eqn._replace(ins=tuple(self._name(var, eqn) for var in eqn.ins))
            for eqn in flow.between([start], ends)
        ]

    def _name(self, var: Var, eqn: Eqn) -> Var:
        if var in self.flow.varying:
            return var
        name = self.flow.unbroadcast(var), self.flow.avals[eqn.outs[0]].shape
        self.parameters[name] = None
        return name

    def bind(self, data: Sequence[Any]) -> "Entrywise":
        values = self.flow.evaluate(data, [var for var, _ in self.parameters])
        flat = [
            jnp.reshape(value, ())
            if np.size(value) == 1
            else jnp.broadcast_to(value, shape).ravel()
            for value, (_, shape) in zip(values, self.parameters, strict=True)
        ]
        return Entrywise(self, flat)


class Entrywise(Node):
    """A formula with its parameters, each a scalar or a value per entry."""

    formula: Formula = static()
    parameters: list[Array]

    def __call__(self, t: Array) -> list[Array]:
        formula = self.formula
        inner = t.astype(formula.flow.avals[formula.start].dtype)
        return [value.astype(t.dtype) for value in self.run(inner, self.parameters, _apply_flat)]

    def run(self, t: Any, parameters: Sequence[Any], rule: Apply) -> list[Any]:
        formula = self.formula
        known = dict(zip((formula.start, *formula.parameters), (t, *parameters), strict=True))
        return program.run(formula.eqns, known, formula.ends, rule)

    def pick(self, placement: Placement, window: Window | None = None) -> "Entrywise":
        return Entrywise(self.formula, [placement.pick(each, window) for each in self.parameters])


def _apply_flat(eqn: Eqn, values: Sequence[Any]) -> Sequence[Any]:
    if eqn.op in RESHAPES:
        return values
    shape = jnp.broadcast_shapes(*map(jnp.shape, values))
    values = [jnp.broadcast_to(value, shape) for value in values]
    if eqn.op in CUSTOM:
        return CUSTOM[eqn.op](eqn, values, _apply_flat)
    return program.apply(eqn, values)
