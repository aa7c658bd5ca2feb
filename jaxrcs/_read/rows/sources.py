"""The values worth caching, each of which can be updated from one block of `x`.

A source has a plan, found once from the program, and a bound form that holds its data. Bound
sources share one interface:

    read(x)                          the cached value
    update(cache, window, old, new)  the same after a block went from `old` to `new`
    pull(window, old, zeta)          the block of the gradient of ⟨zeta, cache⟩
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.blocks import Window
from ..._base.node import Node, static
from ..._base.placement import Placement
from ..._base.types import Block, Point
from ...operators import Operator
from ...operators._dense import Dense
from ...operators._stored import Stored
from ..programs.flow import Flow
from ..programs.program import Eqn, Var
from ..programs.rules import PRODUCT
from ..terms.entrywise import Entrywise, Formula


class Plan:
    """`var` is the value that the cache stands for, and `shape` the shape it is kept in."""

    def __init__(self, flow: Flow, var: Var, coordinates: np.ndarray) -> None:
        self.flow, self.var, self.aval = flow, var, flow.avals[var]
        self.placement = Placement(coordinates, flow.size)
        self.shape: tuple[int, ...] = (self.aval.size,)
        self.cost = self.placement.size

    def bind(self, data: Sequence[Any]) -> "Source":
        return Entries(self)

    def present(self, cache: Array) -> Array:
        """The cache as the program expects it."""
        return cache.reshape(self.aval.shape)


class Entries(Node):
    """Entries of `x` that the rest of the program uses directly, such as an intercept."""

    plan: Plan = static()

    def read(self, x: Point) -> Array:
        return self.plan.placement.gather(x)

    def update(self, cache: Array, window: Window, old: Block, new: Block) -> Array:
        placement = self.plan.placement
        if placement.whole:
            return window.write(cache, new)
        if window.width == placement.length:
            return placement.gather(new)
        position, inside = placement.find(window)
        if placement.size == 1:
            return jnp.where(inside.any(), jnp.where(inside, new, 0).sum(), cache)
        return cache.at[jnp.where(inside, position, placement.size)].set(new, mode="drop")

    def pull(self, window: Window, old: Block, zeta: Array) -> Block:
        placement = self.plan.placement
        return jnp.where(placement.find(window)[1], placement.pick(zeta, window), 0)


class SumPlan(Plan):
    def __init__(self, flow: Flow, eqn: Eqn) -> None:
        view = flow.root[eqn.ins[0]]
        super().__init__(flow, eqn.outs[0], flow.coordinates[view])
        self.formula = Formula(flow, view, eqn.ins)

    def bind(self, data: Sequence[Any]) -> "Sum":
        return Sum(self, self.formula.bind(data))


class Sum(Node):
    """`Σ φ(xᵢ)`: a term that is separable in `x`."""

    plan: Plan = static()
    function: Entrywise

    def read(self, x: Point) -> Array:
        terms = self.function(self.plan.placement.gather(x))[0]
        return terms.sum(keepdims=True).astype(self.plan.aval.dtype)

    def update(self, cache: Array, window: Window, old: Block, new: Block) -> Array:
        function = self.function.pick(self.plan.placement, window)
        change = function(new)[0] - function(old)[0]
        change = jnp.where(self.plan.placement.find(window)[1], change, 0)
        return cache + change.sum().astype(cache.dtype)

    def pull(self, window: Window, old: Block, zeta: Array) -> Block:
        function = self.function.pick(self.plan.placement, window)
        slope = jax.grad(lambda t: function(t)[0].sum())(old)
        return jnp.where(self.plan.placement.find(window)[1], zeta.astype(old.dtype) * slope, 0)


class ProductPlan(Plan):
    """A matrix times entries of `x`, brought to the form `(copies, d) @ (d, n)`."""

    def __init__(self, flow: Flow, eqn: Eqn) -> None:
        self.eqn, self.side = eqn, int(eqn.ins[0] not in flow.varying)
        self.operand = eqn.ins[self.side]
        shape = flow.avals[self.operand].shape
        contracted = (0,) if eqn.op == PRODUCT else eqn.params["dimension_numbers"][0][self.side]
        free = [axis for axis in range(len(shape)) if axis not in contracted]
        self.axes = (*free, *contracted)
        super().__init__(flow, eqn.outs[0], flow.coordinates[self.operand].transpose(self.axes))
        self.copies = math.prod(shape[axis] for axis in free)
        self.shape = (self.copies, self.aval.size // self.copies)
        self.is_simple = self.copies == 1 and self.placement.contiguous
        self.is_dense = eqn.op != PRODUCT
        self.cost = self.placement.size * self.shape[1]
        if self.is_simple:
            self.shape = self.shape[1:]
        if not self.is_dense:
            leaves = [flow.avals[var] for var in eqn.ins[1:]]
            self.blueprint = eqn.params["tree"].unflatten(jax.ShapeDtypeStruct(*a) for a in leaves)
            self.cost = self.blueprint._cost

    def bind(self, data: Sequence[Any]) -> "Product":
        flow, eqn = self.flow, self.eqn
        if self.is_dense:
            # Under the caller's `jit`, data that is closed over may still be numpy's.
            matrix = jnp.asarray(flow.evaluate(data, [eqn.ins[1 - self.side]])[0])
            contracted = eqn.params["dimension_numbers"][0][1 - self.side]
            by_rows = tuple(contracted) == (1,) and matrix.ndim == 2
            if not by_rows:
                matrix = jnp.moveaxis(matrix, tuple(contracted), tuple(range(len(contracted))))
                matrix = matrix.reshape(-1, self.shape[-1])
            operator: Operator = Dense(matrix.astype(self.aval.dtype), by_rows=by_rows)
        else:
            leaves = flow.evaluate(data, eqn.ins[1:])
            operator = eqn.params["tree"].unflatten(map(jnp.asarray, leaves))
        if self.operand in flow.views:
            return Product(self, operator, None, None)

        def operand(x: Point) -> Array:
            (value,) = flow.evaluate(data, [self.operand], {flow.x: x})
            return value.transpose(self.axes).ravel().astype(self.aval.dtype)

        ones = jnp.ones(flow.size, flow.dtype)
        shift, scale = jax.jvp(operand, (jnp.zeros_like(ones),), (ones,))
        return Product(self, operator, scale, shift)

    def present(self, cache: Array) -> Array:
        return super().present(cache.T if self.side else cache)


class Product(Node):
    """`A (scale ∘ x + shift)`: the paper's `s`, updated by `A_i Δx_i`."""

    plan: ProductPlan = static()
    operator: Operator
    scale: Array | None
    shift: Array | None

    def by_columns(self) -> "Product":
        """With the matrix laid out for block steps."""
        if not isinstance(self.operator, Stored):
            return self
        return dataclasses.replace(self, operator=self.operator._laid(by_rows=False))

    def read(self, x: Point) -> Array:
        entries = self.plan.placement.gather(x).astype(self.plan.aval.dtype)
        if self.scale is not None and self.shift is not None:
            entries = self.scale * entries + self.shift
        return self._full(entries)

    def update(self, cache: Array, window: Window, old: Block, new: Block) -> Array:
        plan, placement = self.plan, self.plan.placement
        step = self._scaled((new - old).astype(cache.dtype), window)
        if window.width == placement.length:
            return cache + self._full(placement.gather(step))
        if placement.whole and plan.is_simple:
            return cache + self.operator._block_mv(window.start, step)
        position, inside = placement.find(window)
        step = jnp.where(inside, step, 0)
        if plan.is_simple:
            start, width = self._span(window)
            step = jnp.zeros(width, step.dtype).at[position - start].add(step, mode="clip")
            return cache + self.operator._block_mv(start, step)
        if window.width >= self.operator.shape[1]:
            return cache + self._full(jnp.zeros(placement.size, step.dtype).at[position].add(step))
        copy, columns = self._columns(position)
        return cache.at[copy].add(step[:, None] * columns)

    def pull(self, window: Window, old: Block, zeta: Array) -> Block:
        plan, placement = self.plan, self.plan.placement
        position, inside = placement.find(window)
        if plan.is_simple and window.width == placement.length:
            pulled = placement.scatter(self.operator._rmv(zeta))
        elif placement.whole and plan.is_simple:
            pulled = self.operator._block_rmv(window.start, window.width, zeta)
        elif plan.is_simple:
            start, width = self._span(window)
            pulled = self.operator._block_rmv(start, width, zeta).take(
                position - start, mode="clip"
            )
        elif window.width >= self.operator.shape[1]:
            pulled = jax.vmap(self.operator._rmv)(zeta).ravel()[position]
        else:
            copy, columns = self._columns(position)
            pulled = (zeta[copy] * columns).sum(1)
        return jnp.where(inside, self._scaled(pulled, window), 0).astype(old.dtype)

    def squared_norms(self, weights: Array) -> Array:
        """For each entry of the operand, the weighted squared norm of its column."""
        norms = jax.vmap(self.operator._squared_norms)(jnp.atleast_2d(weights)).ravel()
        return norms if self.scale is None else norms * self.scale**2

    def _full(self, entries: Array) -> Array:
        if self.plan.is_simple:
            return self.operator._mv(entries)
        return jax.vmap(self.operator._mv)(entries.reshape(self.plan.copies, -1))

    def _scaled(self, block: Block, window: Window) -> Block:
        return block if self.scale is None else block * self.plan.placement.pick(self.scale, window)

    def _span(self, window: Window) -> tuple[Array, int]:
        """The operator's columns that cover the window."""
        placement = self.plan.placement
        width = min(window.width, placement.size)
        return (window.start - placement.first).clip(0, placement.size - width), width

    def _columns(self, position: Array) -> tuple[Array, Array]:
        assert isinstance(self.operator, Dense)
        copy, column = jnp.divmod(position, self.operator.shape[1])
        return copy, self.operator.columns[column]


Source = Entries | Sum | Product


def find_sources(flow: Flow, targets: Sequence[Var], sums: bool) -> list[Plan]:
    """Walk back from `targets` to the sources that they are computed from."""
    plans, wanted = [], set(targets) & flow.varying
    for eqn in reversed(flow.eqns):
        reached = [var for var in eqn.outs if var in wanted]
        if not reached:
            continue
        if reached[0] in flow.views:
            plans += [Plan(flow, v, flow.coordinates[v]) for v in reached]
        elif plan := _plan(flow, eqn, sums):
            plans.append(plan)
        else:
            wanted.update(flow.operands(eqn))
    if flow.x in wanted:
        plans.append(Plan(flow, flow.x, flow.coordinates[flow.x]))
    return plans[::-1]


def _plan(flow: Flow, eqn: Eqn, sums: bool) -> Plan | None:
    (operand, *others), out = flow.operands(eqn), flow.avals[eqn.outs[0]]
    if others or not out.is_real:
        return None
    if eqn.op == "reduce_sum" and sums and out.size == 1 and flow.root.get(operand) in flow.views:
        return SumPlan(flow, eqn)
    if operand not in flow.coordinates:
        return None
    if eqn.op == "dot_general" and not eqn.params["dimension_numbers"][1][0]:
        return ProductPlan(flow, eqn)
    if eqn.op == PRODUCT and not eqn.params["transpose"]:
        plan = ProductPlan(flow, eqn)
        return plan if plan.is_simple else None
    return None
