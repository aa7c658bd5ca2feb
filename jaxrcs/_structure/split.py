"""Read `f(x) = Σⱼ Hⱼ((M x + c)ⱼ) + Σᵢ gᵢ(xᵢ) + constant` off a program, where it has that form."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.types import Flag, Rows, Scalar
from .._terms import Terms
from ..operators import Operator
from .affine import Stacked, count_rows, is_dense
from .cache import Cut
from .entrywise import Formula, Placement
from .flow import Flow, downstream, locate
from .parts import Part, combine
from .program import Var
from .rules import COMPARISONS, RESHAPES

_UNIFORM = RESHAPES | {"reduce_sum", "add", "sub", "neg", "mul", "div", "convert_element_type"}
_KEEPING = _UNIFORM | {"dot_general", "concatenate", "stack", "transpose"}
# Times the usual row, from which one is scaled down: beyond what the luck of two probes makes of
# equal rows. Where one table could serve all rows, a table each costs time, and must be needed.
_OVERSIZED, _HARMFUL = 32, 1e4


class NoSplit(Exception):
    """The program does not have the form. The message says where it departs from it."""


class Split(NamedTuple):
    M: Operator
    c: Rows
    H: Terms
    g: Terms
    constant: Scalar


class Splitting:
    """The plan for a `Split` of one scalar output.

    The *head* is the linear end of the program, which weights and sums. Its inputs, the *leaves*,
    must each be an elementwise function of one affine value.
    """

    def __init__(self, flow: Flow, output: Var) -> None:
        self.flow, self.output = flow, output
        self.leaves = self._find_leaves()
        self.head = flow.between(self.leaves, [output])
        # Bounds get a formula of their own, and so keep their closed form beside any other term.
        groups: dict[tuple[Var, bool], list[Var]] = {}
        for leaf in self.leaves:
            root = flow.root[leaf]
            is_bound = root in flow.views and self._is_stepwise(leaf)
            groups.setdefault((root, is_bound), []).append(leaf)
        self.separable = [
            (Formula(flow, root, ends), Placement(flow.coordinates[root], flow.size))
            for (root, _), ends in groups.items()
            if root in flow.views
        ]
        formulas = [
            Formula(flow, self._last_affine(root, ends), ends)
            for (root, _), ends in groups.items()
            if root not in flow.views
        ]
        self.cut = Cut(flow, [formula.start for formula in formulas], sums=False)
        self.shape = count_rows(self.cut), flow.size
        self.is_dense = is_dense(self.cut)
        edges = np.cumsum([0, *(flow.avals[formula.start].size for formula in formulas)])
        self.rows = [
            (formula, Placement(np.arange(edges[i], edges[i + 1]), self.shape[0]))
            for i, formula in enumerate(formulas)
        ]
        for formula, _ in self.rows + self.separable:
            for eqn in formula.eqns:
                if eqn.op == "stop_gradient":
                    raise NoSplit(f"{locate(eqn)} gives a term slopes that are not its own")

    @functools.cached_property
    def _shares_table(self) -> bool:
        return len(self.rows) < 2 and all(self._is_uniform(e) for f, _ in self.rows for e in f.ends)

    def is_even(self, data: Sequence[Any]) -> Flag:
        """Whether `bind` may take it that the rows are `even`."""
        if not self._shares_table:
            return jnp.array(True)
        return (Stacked(self.cut.bind(data)).balancing(_HARMFUL) == 1).all()

    def bind(self, data: Sequence[Any], even: bool = False) -> Split:
        """Rows that share a table of knots and slopes keep it if they are known to be `even`."""
        flow = self.flow

        def head(leaves: dict[Var, Array]) -> Scalar:
            return jnp.asarray(flow.evaluate(data, [self.output], leaves)[0], flow.dtype)

        constant, pull = jax.vjp(head, {leaf: jnp.zeros(*flow.avals[leaf]) for leaf in self.leaves})
        (weights,) = pull(jnp.ones_like(constant))
        # NaN passes a weight of zero, and stops where an entry is dropped.
        traces = functools.cache(lambda: pull(jnp.full_like(constant, jnp.nan))[0])

        def part(formula: Formula, placement: Placement, unit: Array | None) -> Part:
            flat = [weights[end].ravel().astype(flow.dtype) for end in formula.ends]
            flat = [
                weight[0] if self._is_uniform(end) else placement.pick(weight)
                for weight, end in zip(flat, formula.ends, strict=True)
            ]
            inside = None if placement.whole else placement.find()[1]
            kept = None
            if not all(map(self._keeps_all, formula.ends)):
                kept = [placement.pick(jnp.isnan(traces()[end]).ravel()) for end in formula.ends]
                kept = kept if inside is None else [each & inside for each in kept]
            return Part(formula.bind(data).pick(placement), flat, inside, kept, unit)

        def terms(planned: list[tuple[Formula, Placement]], unit: Array | None = None) -> Terms:
            parts = [part(*each, unit) for each in planned]
            return combine(parts, [placement for _, placement in planned], flow.dtype)

        cached = self.cut.bind(data)
        M = Stacked(cached)
        if self.rows and not (even and self._shares_table):
            M = Stacked(cached, M.balancing(_HARMFUL if self._shares_table else _OVERSIZED))
        c = M.rows(cached.read(jnp.zeros(flow.size, flow.dtype)))
        H, g = terms(self.rows, M.divisors), terms(self.separable)
        return Split(M.formed() if self.is_dense else M, c, H, g, constant)

    def _find_leaves(self) -> list[Var]:
        """Walk back through linear equations: to the nonlinear values, then to linear terms."""
        flow = self.flow
        leaves: list[Var] = []
        for _ in range(2):  # the second pass knows which affine values the terms read
            roots = {flow.root[leaf] for leaf in leaves if leaf not in flow.affine}
            wanted, leaves = {self.output} & flow.varying, []
            for eqn in reversed(flow.eqns):
                for var in (var for var in eqn.outs if var in wanted):
                    joins = var in flow.affine and flow.root[var] in roots
                    if flow.is_linear(eqn) and not joins and self._passes(eqn.ins):
                        wanted.update(flow.operands(eqn))
                    elif var in flow.root:
                        leaves.append(var)
                    else:
                        raise NoSplit(self._culprit(var))
            leaves += {flow.x} & wanted
        return leaves[::-1]

    def _passes(self, ins: Sequence[Var]) -> bool:
        """Only floats can be leaves, so the head stops short of a cast from a comparison."""
        varying = (self.flow.avals[var] for var in ins if var in self.flow.varying)
        return all(jnp.issubdtype(aval.dtype, jnp.inexact) for aval in varying)

    def _culprit(self, var: Var) -> str:
        flow = self.flow
        eqn = next(e for e in flow.between([], [var]) if not flow.root.keys() >= set(e.outs))
        if flow.is_linear(eqn):
            return f"a nonlinear value passes through {locate(eqn)} and is then used nonlinearly"
        if flow.is_entrywise(eqn):
            return f"{locate(eqn)} combines different affine images of x nonlinearly"
        return f"{locate(eqn)} is neither linear nor elementwise"

    def _last_affine(self, root: Var, ends: Sequence[Var]) -> Var:
        """The last affine value on every path from `root` to `ends`: usually the residual."""
        flow = self.flow
        for eqn in reversed(flow.between([root], ends)):
            var = eqn.outs[0]
            used = (v for each in flow.between([var, root], ends) for v in each.ins)
            if var in flow.affine and root not in {*used, *ends}:
                return var
        return root

    def _is_stepwise(self, leaf: Var) -> bool:
        """Whether `leaf` depends on `x` only through comparisons."""
        root = self.flow.root[leaf]
        others = (eqn for eqn in self.flow.between([root], [leaf]) if eqn.op not in COMPARISONS)
        return leaf != root and all(leaf not in eqn.outs for eqn in downstream(root, others))

    def _keeps_all(self, leaf: Var) -> bool:
        """Whether every entry of `leaf` is sure to reach the output."""
        return all(eqn.op in _KEEPING for eqn in downstream(leaf, self.head))

    def _is_uniform(self, leaf: Var) -> bool:
        """Whether the head gives all entries of `leaf` one weight."""
        flow = self.flow
        for eqn in downstream(leaf, self.head):
            factors = flow.data_of([eqn]) if eqn.op in ("mul", "div") else []
            if eqn.op not in _UNIFORM or any(
                flow.avals[flow.unbroadcast(v)].size > 1 for v in factors
            ):
                return False
        return True
