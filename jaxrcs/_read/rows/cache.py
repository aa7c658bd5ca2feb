"""A program cut in two: cached sources, and the tail that turns them into its outputs."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._base.blocks import Window
from ..._base.node import Node, static
from ..._base.types import Block, Point
from ..programs import program
from ..programs.flow import Flow, downstream
from ..programs.program import Apply, Eqn, Var
from ..programs.rules import PRODUCT, REARRANGING
from .sources import Product, ProductPlan, Source, SumPlan, find_sources

Cache = list[Array]


class Cut:
    """The sources of `targets`, and the tail between them."""

    def __init__(self, flow: Flow, targets: Sequence[Var], sums: bool) -> None:
        self.flow, self.targets = flow, tuple(targets)
        self.plans = find_sources(flow, targets, sums)
        self.tail = flow.between([plan.var for plan in self.plans], targets)
        self.data = flow.data_of(self.tail, *targets)
        self.products = [plan for plan in self.plans if isinstance(plan, ProductPlan)]
        self.sums = [plan for plan in self.plans if isinstance(plan, SumPlan)]
        self.direct = [plan for plan in self.plans if plan not in self.products + self.sums]
        self.source_cost = sum(plan.cost for plan in self.plans)
        self.tail_cost = max(map(self.cost, self.tail), default=1)

    def cost(self, eqn: Eqn) -> int:
        """About how many numbers `eqn` touches."""
        sizes = [self.flow.avals[var].size for var in (*eqn.ins, *eqn.outs)]
        if eqn.op == PRODUCT and not eqn.ins[1:]:  # the matrix is on disk
            return sizes[0] * sizes[1]
        return max(sizes)

    def is_one_to_one(self, source: Var) -> bool:
        """Whether each entry of `source` reaches one entry of one target, and no other."""
        eqns = downstream(source, self.tail)
        reached = {source, *(var for eqn in eqns for var in eqn.outs)}
        single = sum(target in reached for target in self.targets) == 1
        return single and all(map(self.flow.is_entrywise, eqns))

    def bottleneck(self) -> Eqn | None:
        """The equation that makes a block step cost about a full evaluation, if there is one."""
        largest = max((plan.aval.size for plan in self.products), default=0)
        direct = {plan.var for plan in self.direct if plan.aval.size > 1}
        origin: dict[Var, Eqn] = {}  # for values that use x directly, the equation that first did
        for eqn in self.tail:
            firsts = [
                eqn if v in direct else origin[v] for v in eqn.ins if v in direct or v in origin
            ]
            origin.update({var: firsts[0] for var in eqn.outs if firsts})
            light = self.flow.is_entrywise(eqn) or eqn.op in REARRANGING
            heavy = self.cost(eqn) > 4 * largest
            if (firsts and (heavy or not light)) or (heavy and not light):
                return firsts[0] if firsts else eqn
        return None

    def bind(self, data: Sequence[Any], blocks: bool = True) -> "Cached":
        """Matrices are copied, if they must be, to suit products with `blocks`."""
        sources = [plan.bind(data) for plan in self.plans]
        sources = [s.by_columns() if blocks and isinstance(s, Product) else s for s in sources]
        return Cached(self, sources, [jnp.asarray(v) for v in self.flow.evaluate(data, self.data)])


class Cached(Node):
    cut: Cut = static()
    sources: list[Source]
    data: list[Array]

    def read(self, x: Point) -> Cache:
        return [source.read(x) for source in self.sources]

    def at_origin(self) -> Cache:
        """`read` at zero, without the products that give zero."""
        origin = jnp.zeros(self.cut.flow.size, self.cut.flow.dtype)
        return [
            zeros if isinstance(source, Product) and source.shift is None else source.read(origin)
            for source, zeros in zip(self.sources, self.zeros(), strict=True)
        ]

    def zeros(self) -> Cache:
        return [jnp.zeros(plan.shape, plan.aval.dtype) for plan in self.cut.plans]

    def tail(self, cache: Cache, rule: Apply = program.apply) -> list[Array]:
        cut = self.cut
        known = dict(zip(cut.data, self.data, strict=True))
        known.update((p.var, p.present(value)) for p, value in zip(cut.plans, cache, strict=True))
        return program.run(cut.tail, known, cut.targets, rule)

    def update(self, cache: Cache, window: Window, old: Block, new: Block) -> Cache:
        pairs = zip(self.sources, cache, strict=True)
        return [source.update(value, window, old, new) for source, value in pairs]

    def pull(self, window: Window, old: Block, zeta: Cache) -> Block:
        pairs = zip(self.sources, zeta, strict=True)
        return sum((source.pull(window, old, z) for source, z in pairs), jnp.zeros_like(old))

    def pull_all(self, x: Point, zeta: Cache) -> Point:
        return self.pull(Window(jnp.int32(0), x.size, None), x, zeta)
