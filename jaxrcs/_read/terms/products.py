"""The leaves of f that multiply two affine values. Together they are its quadratic term."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.node import Node, static
from ..._base.types import Point, Scalar
from ..programs import program
from ..programs.flow import Flow, downstream, locate
from ..programs.program import Var
from .head import Head


class ProductsPlan:
    """Attributes:
    places: those in the data on which the term depends.
    widest: the size of the largest value on the way to the leaves.
    densest: that of the largest dense matrix.
    """

    def __init__(self, head: Head, leaves: Sequence[Var]) -> None:
        flow = head.flow
        self.flow, self.leaves, self.eqns = flow, leaves, flow.between([], leaves)
        self.inputs = flow.data_of(self.eqns)
        self.widest = max(flow.size, *(flow.avals[eqn.outs[0]].size for eqn in self.eqns))
        matrices = flow.data_of(eqn for eqn in self.eqns if eqn.op == "dot_general")
        self.densest = max((flow.avals[var].size for var in matrices), default=0)
        # Of the head, only the factors count: the rest is added to the leaves.
        weighting = [eqn for leaf in leaves for eqn in downstream(leaf, head.eqns)]
        factors = flow.data_of(eqn for eqn in weighting if eqn.op not in ("add", "sub"))
        self.places = flow.places_behind([*self.inputs, *factors])
        self.where = locate(flow.producer[leaves[0]])

    def bind(self, data: Sequence[Any], weights: Mapping[Var, Array]) -> "Products":
        inputs = [jnp.asarray(value) for value in self.flow.evaluate(data, self.inputs)]
        return Products(self, inputs, [weights[leaf] for leaf in self.leaves])


class Products(Node):
    plan: ProductsPlan = static()
    inputs: list[Array]
    weights: list[Array]

    def value(self, x: Point) -> Scalar:
        plan = self.plan
        known = {plan.flow.x: x, **dict(zip(plan.inputs, self.inputs, strict=True))}
        pairs = zip(self.weights, program.run(plan.eqns, known, plan.leaves), strict=True)
        return jnp.asarray(sum(jnp.real(weight * leaf).sum() for weight, leaf in pairs), x.dtype)

    def slope(self, x: Point) -> Point:
        return jax.grad(self.value)(x)


def find_products(head: Head) -> ProductsPlan | None:
    """Squares of entries of x join them, as `a² + a b + b²` is convex only as a whole."""
    flow, leaves = head.flow, head.leaves

    products = [leaf for leaf in leaves if is_product(flow, leaf)]
    crossed = [leaf for leaf in products if leaf not in flow.root]
    squares = [leaf for leaf in products if flow.root.get(leaf) in flow.picks]
    return ProductsPlan(head, crossed + squares) if crossed else None


def is_product(flow: Flow, var: Var) -> bool:
    """Of two affine values."""
    eqn = flow.producer.get(var)
    if eqn is None or eqn.op not in ("mul", "dot_general", "integer_pow", "square"):
        return False
    return eqn.params.get("y", 2) == 2 and flow.affine.issuperset(eqn.ins)
