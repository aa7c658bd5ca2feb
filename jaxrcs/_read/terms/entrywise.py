"""Elementwise parts of a program, cut out so that they can run on any selection of entries."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.blocks import Window
from ..._base.node import Node, static
from ..._base.placement import Placement
from ..programs import program
from ..programs.flow import Flow
from ..programs.program import Apply, Eqn, Var, apply_flat
from . import curves


class Formula:
    """The equations from one value to elementwise functions of it."""

    def __init__(self, flow: Flow, start: Var, ends: Sequence[Var]) -> None:
        self.flow, self.start, self.ends = flow, start, tuple(ends)
        self.parameters: dict[tuple[Var, tuple[int, ...]], None] = {}
        self.eqns = [
            eqn._replace(ins=tuple(self._name(var, eqn) for var in eqn.ins))
            for eqn in flow.between([start], ends)
        ]

    @classmethod
    def of(cls, flow: Flow, ends: Sequence[Var]) -> "Formula":
        """From the last affine value on every path to `ends`: usually the residual."""
        root = flow.root[ends[0]]
        for eqn in reversed(flow.between([root], ends)):
            var = eqn.outs[0]
            used = (v for each in flow.between([var, root], ends) for v in each.ins)
            if var in flow.affine and root not in {*used, *ends}:
                return cls(flow, var, ends)
        return cls(flow, root, ends)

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
        return [value.astype(t.dtype) for value in self.run(inner, self.parameters, apply_flat)]

    def run(self, t: Any, parameters: Sequence[Any], rule: Apply) -> list[Any]:
        formula = self.formula
        known = dict(zip((formula.start, *formula.parameters), (t, *parameters), strict=True))
        return program.run(formula.eqns, known, formula.ends, rule)

    def curves(self, t: curves.Curve) -> list[curves.Curve]:
        parameters = [curves.constant(each, t.dtype) for each in self.parameters]
        return self.run(t, parameters, curves.rule)

    def pick(self, placement: Placement, window: Window | None = None) -> "Entrywise":
        return Entrywise(self.formula, [placement.pick(each, window) for each in self.parameters])
