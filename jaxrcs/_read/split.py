"""Read `f(x) = Σⱼ Hⱼ((M x + c)ⱼ) + Σᵢ gᵢ(xᵢ) + xᵀP x / 2` off a program that has that form.

A term acts on one entry of its vector, or on a group of them.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.placement import Placement
from .._base.types import Flag
from .._model import Split
from .._model.terms import Numerical, Piecewise, Terms
from .._reduce.balance import HARMFUL, OVERSIZED, balancing, is_even, levelled
from ..operators import Operator
from .programs.flow import Flow, downstream, locate
from .programs.program import Var
from .programs.rules import COMPARISONS
from .rows import forming
from .rows.affine import Stacked
from .rows.cache import Cut
from .rows.inner import InnerPlan
from .terms.comparisons import Box, Comparison
from .terms.entrywise import Formula
from .terms.head import Head, NoSplit
from .terms.joints import Joints, read_joint
from .terms.norms import NuclearNorm
from .terms.parts import Part, combine
from .terms.products import find_products
from .terms.reading import Reading

Planned = list[tuple[Formula, Placement]]
Tables = Sequence[Piecewise | None]


class Splitting:
    """The plan for a `Split` of one scalar output, and of the `comparisons` that constrain it.

    Each leaf of the output's head must be elementwise in one affine value, or a joint term. The
    rows of the elementwise ones come first.
    """

    reads_products = True

    def __init__(self, flow: Flow, output: Var, comparisons: Sequence[Any] = ()) -> None:
        self.flow, self.head = flow, Head(flow, output)
        for each in comparisons:
            if not each.is_linear:
                raise NoSplit(f"the constraint {each.where} is not linear")
        self.bounds = [each for each in comparisons if each.is_bound]
        self.products = find_products(self.head) if self.reads_products else None
        taken = self.products.leaves if self.products else ()
        leaves = [leaf for leaf in self.head.leaves if leaf not in taken]
        self.readings = [read_joint(self.head, leaf) for leaf in leaves if leaf not in flow.root]
        # Bounds get a formula of their own, and so keep their closed form beside any other term.
        groups: dict[tuple[Var, bool], list[Var]] = {}
        for leaf in (leaf for leaf in leaves if leaf in flow.root):
            root = flow.root[leaf]
            groups.setdefault((root, root in flow.views and self._is_stepwise(leaf)), []).append(
                leaf
            )
        direct, own = self._share_out_x([key for key in groups if key[0] in flow.views])
        self.separable: Planned = [
            (Formula(flow, key[0], groups[key]), Placement(flow.coordinates[key[0]], flow.size))
            for key in direct
        ]
        self.on_entries = Joints(own)
        self.on_entries.place([each.coordinates for each in self.on_entries.readings], flow.size)

        formulas = [Formula.of(flow, ends) for key, ends in groups.items() if key not in direct]
        others = [*self.readings, *comparisons]
        self.on_rows = Joints([each for each in others if each not in (*own, *self.bounds)])
        self.starts = tuple(formula.start for formula in formulas)
        targets = [var for each in self.on_rows.readings for var in each.targets]
        self.cut = Cut(flow, list(dict.fromkeys([*self.starts, *targets])), sums=False)
        sizes = [flow.avals[var].size for var in self.starts]
        edges = np.cumsum([0, *sizes, *(each.size for each in self.on_rows.readings)])
        spans = list(map(np.arange, edges[:-1], edges[1:]))
        self.shape = max(1, int(edges[-1])), flow.size
        self.is_dense = forming.is_dense(self.cut, self.shape[0])
        self.is_sparse = not self.on_rows.size and forming.is_sparse(self.cut, self.shape[0])
        self.rows: Planned = [
            (formula, Placement(span, self.shape[0]))
            for formula, span in zip(formulas, spans, strict=False)
        ]
        self.spans = dict(zip(self.on_rows.readings, spans[len(formulas) :], strict=True))
        self.on_rows.place(list(self.spans.values()), self.shape[0])
        for formula, _ in self.rows + self.separable:
            for eqn in formula.eqns:
                if eqn.op == "stop_gradient":
                    raise NoSplit(f"{locate(eqn)} falsifies the slopes of a term; take it out of f")

    @property
    def is_stored(self) -> bool:
        """Whether M is formed, as one dense or sparse matrix."""
        return self.is_dense or self.is_sparse

    def describe(self, rows: str) -> dict[str, str]:
        """Lines for `explain`, given what to call the `rows`."""
        joints = dict.fromkeys(f"{each.name} ({each.where})" for each in self.readings)
        if self.products:
            joints[f"a quadratic form ({self.products.where})"] = None
        rows = rows if self.shape[0] > 1 else rows.replace("rows", "row")
        lines = {"terms": "; ".join([f"{self.shape[0]:,} {rows}", *joints])}
        bounds = sum(each.size for each in self.bounds)
        others = sum(each.size for each in self.spans if isinstance(each, Comparison))
        if others + bounds:
            lines["constraints"] = f"{others:,} rows, {bounds:,} bounds"
        return lines

    def _share_out_x(self, keys: list[tuple[Var, bool]]) -> tuple[list[Any], list[Reading]]:
        """The elementwise terms and the joint ones that go into g. The rest get rows.

        A joint term must have its entries to itself. Bounds come first, as they must hold exactly.
        Then come nuclear norms, whose low rank nothing else could restore.
        """
        flow, taken = self.flow, np.zeros(self.flow.size, bool)
        for each in self.bounds:
            taken[slice(None) if each.coordinates is None else each.coordinates] = True
        own: list[Reading] = []

        def offer(readings: Sequence[Reading]) -> None:
            for each in readings:
                if each.coordinates is not None and not taken[each.coordinates].any():
                    own.append(each)
                    taken[each.coordinates] = True

        for root, is_bound in keys:
            taken[flow.coordinates[root]] |= is_bound
        bounded = taken.copy()
        offer([each for each in self.readings if isinstance(each, NuclearNorm)])
        nuclear = taken & ~bounded
        direct = [key for key in keys if not nuclear[flow.coordinates[key[0]]].any()]
        for root, _ in direct:
            taken[flow.coordinates[root]] = True
        offer(self.readings)
        return direct, own

    @functools.cached_property
    def inner(self) -> InnerPlan:
        return InnerPlan(self.flow, self.starts, self.cut.targets, self.shape[0])

    @functools.cached_property
    def picked_rows(self) -> Placement | None:
        """The rows of joint terms that each read one entry of x, and so can make it zero."""
        spans = [
            span
            for each, span in self.spans.items()
            if each in self.readings and self.flow.picks.issuperset(each.targets)
            if not isinstance(each, NuclearNorm)
        ]
        return Placement(np.concatenate(spans), self.shape[0]) if spans else None

    def soundness(self, data: Sequence[Any]) -> Array:
        """For each of the `readings`, whether it is convex."""
        constant, pull = self.head.linearise(data)
        weights = pull(jnp.ones_like(constant))
        return jnp.array([each.bind(data, weights[each.leaf]).sound for each in self.readings])

    def is_hard(self, data: Sequence[Any]) -> Flag:
        """Whether the rows' terms are neither piecewise quadratic nor known to be convex."""
        terms = self.terms(data, self.rows)
        return ~terms.proven if isinstance(terms, Numerical) else jnp.array(False)

    @functools.cached_property
    def shares_table(self) -> bool:
        uniform = all(self.head.is_uniform(end) for f, _ in self.rows for end in f.ends)
        return len(self.rows) < 2 and uniform and not self.on_rows.size

    def is_even(self, data: Sequence[Any]) -> Flag:
        """Whether `bind` may take it that the rows are `even`."""
        if not self.shares_table:
            return jnp.array(True)
        M = Stacked(self.cut.bind(data, blocks=False), self.starts, [], self.shape[0])
        return is_even(M, self.flow.dtype)

    def bind(
        self,
        data: Sequence[Any],
        even: bool = False,
        of_rows: Sequence[Any] | None = None,
        form: Callable[[Stacked], Operator] | None = None,
        tables: Tables = (None, None),
    ) -> Split:
        """Rows that share a table of knots and slopes keep it if they are known to be `even`.

        `of_rows` stands for the data in the affine values, and in the constraints on them. `form`
        makes a matrix of the rows, in place of the usual way. `tables` are those of H and g, if
        they are known.
        """
        flow, of_rows = self.flow, data if of_rows is None else of_rows
        constant, pull = self.head.linearise(data)
        weights = pull(jnp.ones_like(constant))
        found = self.on_rows.bind(data, weights, of_rows)
        cached = self.cut.bind(of_rows, blocks=not (self.is_stored or form))
        M = Stacked(cached, self.starts, [each.arrange for each in found.values()], self.shape[0])
        if self.on_rows.size:
            ones = jnp.ones(self.shape[0], flow.dtype)
            M = M.divided(
                levelled(M, flow.dtype, self.on_rows.beside(combine([], [], flow), found, ones))
            )
        elif self.rows and not (even and self.shares_table):
            M = M.divided(balancing(M, flow.dtype, HARMFUL if self.shares_table else OVERSIZED))
        c = M.rows(cached.at_origin())
        H = self.terms(data, self.rows, M.divisors, table=tables[0])
        H = H if M.divisors is None else self.on_rows.beside(H, found, M.divisors)
        g = self._on_entries(data, weights, of_rows, tables[1])
        form = form or (forming.formed if self.is_stored else None)
        P = self.products and self.products.bind(of_rows, weights)
        return Split(form(M) if form else M, c, H, g, constant, P)

    def _on_entries(
        self, data: Sequence[Any], weights: Any, of_rows: Sequence[Any], table: Piecewise | None
    ) -> Terms:
        g = self.terms(data, self.separable, box=self.box(data), table=table)
        found = self.on_entries.bind(data, weights, of_rows)
        return self.on_entries.beside(g, found, jnp.ones(self.flow.size, self.flow.dtype))

    def box(self, data: Sequence[Any]) -> Box | None:
        limits = [each.limits(data) for each in self.bounds]
        return Box.of(limits, self.flow.size) if limits else None

    def terms(
        self,
        data: Sequence[Any],
        planned: Planned,
        unit: Any = None,
        box: Box | None = None,
        table: Piecewise | None = None,
    ) -> Terms:
        """The elementwise terms on one vector, whose entries have been divided by `unit`."""
        flow, head = self.flow, self.head
        constant, pull = head.linearise(data)
        weights = pull(jnp.ones_like(constant))
        # NaN passes a weight of zero, and stops where an entry is dropped.
        traces = functools.cache(lambda: pull(jnp.full_like(constant, jnp.nan)))

        def part(formula: Formula, placement: Placement) -> Part:
            flat = [weights[end].ravel().astype(flow.dtype) for end in formula.ends]
            flat = [
                weight[0] if head.is_uniform(end) else placement.pick(weight)
                for weight, end in zip(flat, formula.ends, strict=True)
            ]
            inside = None if placement.whole else placement.find()[1]
            kept = None
            if not all(map(head.keeps_all, formula.ends)):
                kept = [placement.pick(jnp.isnan(traces()[end]).ravel()) for end in formula.ends]
                kept = kept if inside is None else [each & inside for each in kept]
            return Part(formula.bind(data).pick(placement), flat, inside, kept, unit)

        parts: list[Any] = [part(*each) for each in planned]
        placements = [placement for _, placement in planned]
        if box is not None:
            parts, placements = [box, *parts], [Placement.everywhere(flow.size), *placements]
        if table is None:
            return combine(parts, placements, flow)
        return dataclasses.replace(
            table if unit is None or not parts else table.scaled(unit), functions=parts
        )

    def _is_stepwise(self, leaf: Var) -> bool:
        """Whether `leaf` depends on `x` only through comparisons."""
        root = self.flow.root[leaf]
        others = (eqn for eqn in self.flow.between([root], [leaf]) if eqn.op not in COMPARISONS)
        return leaf != root and all(leaf not in eqn.outs for eqn in downstream(root, others))
