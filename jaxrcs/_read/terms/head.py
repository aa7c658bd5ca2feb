"""The linear end of a computation, which weights and sums what comes before it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..programs.flow import Flow, downstream
from ..programs.program import Var
from ..programs.rules import RESHAPES

_UNIFORM = RESHAPES | {"reduce_sum", "add", "sub", "neg", "mul", "div", "convert_element_type"}
_KEEPING = _UNIFORM | {"dot_general", "concatenate", "stack", "transpose"}


class NoSplit(Exception):
    """The program does not have the form. The message says where it departs from it."""


class Head:
    """`output` as a linear function of its `leaves`: nonlinear values, and linear terms."""

    def __init__(self, flow: Flow, output: Var) -> None:
        self.flow, self.output = flow, output
        self.leaves = self._find_leaves()
        self.eqns = flow.between(self.leaves, [output])

    def linearise(self, data: Sequence[Any]) -> tuple[Array, Callable[[Array], dict[Var, Array]]]:
        """The output where all leaves are zero, and the pullback to them."""
        flow = self.flow

        def head(leaves: dict[Var, Array]) -> Array:
            return jnp.asarray(flow.evaluate(data, [self.output], leaves)[0], flow.dtype)

        constant, pull = jax.vjp(head, {leaf: jnp.zeros(*flow.avals[leaf]) for leaf in self.leaves})
        return constant, lambda cotangent: pull(cotangent)[0]

    def keeps_all(self, leaf: Var) -> bool:
        """Whether every entry of `leaf` is sure to reach the output."""
        return all(eqn.op in _KEEPING for eqn in downstream(leaf, self.eqns))

    def is_uniform(self, leaf: Var, also: Sequence[str] = ()) -> bool:
        """Whether all entries of `leaf` get one weight. The ops `also` are known to keep that."""
        flow = self.flow
        for eqn in downstream(leaf, self.eqns):
            factors = flow.data_of([eqn]) if eqn.op in ("mul", "div") else []
            if eqn.op not in {*_UNIFORM, *also} or any(
                flow.avals[flow.unbroadcast(v)].size > 1 for v in factors
            ):
                return False
        return True

    def _find_leaves(self) -> list[Var]:
        """Walk back through linear equations: to the nonlinear values, then to linear terms."""
        flow = self.flow
        leaves: list[Var] = []
        for _ in range(2):  # the second pass knows which affine values the terms read
            roots = {flow.root.get(leaf) for leaf in leaves if leaf not in flow.affine}
            wanted, leaves = {self.output} & flow.varying, []
            for eqn in reversed(flow.eqns):
                for var in (var for var in eqn.outs if var in wanted):
                    joins = var in flow.affine and flow.root[var] in roots
                    if flow.is_linear(eqn) and not joins and self._passes(eqn.ins):
                        wanted.update(flow.operands(eqn))
                    else:
                        leaves.append(var)
            leaves += {flow.x} & wanted
        return leaves[::-1]

    def _passes(self, ins: Sequence[Var]) -> bool:
        """Only floats can be leaves, so the head stops short of a cast from a comparison."""
        varying = (self.flow.avals[var] for var in ins if var in self.flow.varying)
        return all(jnp.issubdtype(aval.dtype, jnp.inexact) for aval in varying)
