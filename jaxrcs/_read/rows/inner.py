"""The rows of a problem as a smooth function of `x`, and the ways to differentiate it."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.node import Node, static
from ..._base.types import Point, Rows, Scalar
from ..._execute.jaxprs import EQUINOX_LOOP
from ..programs import program
from ..programs.calls import nested_ops
from ..programs.flow import Flow
from ..programs.program import Apply, Eqn, Var
from ..programs.rules import PICKING
from ..terms.kinks import KINKS, kinks_under
from ..terms.reading import Arrange

_EXACT = frozenset([*PICKING, "neg", "abs", "max", "min", "real", "imag", "conj", "complex"])
_MIXER = 0x9E3779B1  # odd, with bits in no pattern: its multiples hash their index


class InnerPlan:
    """The equations from `x` to the `targets` that the rows are made of.

    Attributes:
        forward, reverse: which modes of autodiff it has.
        twice: whether its derivative can be differentiated.
        is_batched: whether `vmap` can be trusted with it.
        kinks: the equations in it that are not smooth.
        cost: about how many numbers it touches.
        widest: the size of its largest value.
    """

    def __init__(
        self, flow: Flow, starts: Sequence[Var], targets: Sequence[Var], rows: int
    ) -> None:
        self.flow, self.starts, self.targets, self.rows = flow, starts, targets, rows
        self.eqns = flow.between([], targets)
        self.inputs = flow.data_of(self.eqns, *targets)
        ops = {op for eqn in self.eqns for op in (eqn.op, *nested_ops(eqn.params))}
        self.forward = not any(op.startswith("custom_vjp") for op in ops)
        self.reverse = not self.forward or "while" not in ops
        # Equinox calls back only to raise errors.
        foreign = EQUINOX_LOOP not in ops and any("callback" in op or "ffi" in op for op in ops)
        self.twice, self.is_batched = self.forward and not foreign, not foreign
        loops = (eqn for eqn in self.eqns if eqn.op == "scan")
        self.kinks = kinks_under(flow, targets)
        self.kinks += [e for e in loops if KINKS.intersection(nested_ops(e.params)) - {"select_n"}]
        sizes = [[flow.avals[var].size for var in (*e.ins, *e.outs)] for e in self.eqns]
        self.cost = rows + sum(map(max, sizes))
        self.widest = max([rows, flow.size, *(flow.avals[e.outs[0]].size for e in self.eqns)])

    def bind(self, data: Sequence[Any], arrangements: list[Arrange]) -> "Inner":
        inputs = [jnp.asarray(value) for value in self.flow.evaluate(data, self.inputs)]
        return Inner(self, inputs, arrangements)


class Inner(Node):
    plan: InnerPlan = static()
    inputs: list[Array]
    arrangements: list[Arrange]

    def __call__(self, x: Point, rule: Apply = program.apply) -> Rows:
        plan = self.plan
        known = {plan.flow.x: x, **dict(zip(plan.inputs, self.inputs, strict=True))}
        values = program.run(plan.eqns, known, plan.targets, rule)
        targets = dict(zip(plan.targets, values, strict=True))
        parts = [targets[var].ravel().astype(x.dtype) for var in plan.starts]
        parts += [arrange(targets) for arrange in self.arrangements]
        return jnp.concatenate(parts) if parts else jnp.zeros(1, x.dtype)

    def rounding(self, x: Point) -> Rows:
        """What the rows make of one rounding, with an irregular sign, in each of their operations.

        That shows the cancellations that neither their values nor their Jacobian do.
        """
        order = {eqn.outs: i for i, eqn in enumerate(self.plan.eqns)}

        def disturbed(amount: Scalar, seed: Array) -> Rows:
            def rule(eqn: Eqn, values: Sequence[Any]) -> Sequence[Any]:
                outs = program.apply(eqn, values)
                if eqn.op in _EXACT:
                    return outs
                return [_rounded(out, amount, seed + 2 * order[eqn.outs]) for out in outs]

            return self(x, rule)

        def sample(seed: Array) -> Rows:
            zero = jnp.zeros((), x.dtype)
            return jax.jvp(lambda amount: disturbed(amount, seed), (zero,), (zero + 1,))[1]

        return abs(jax.vmap(sample)(jnp.arange(2, dtype=jnp.uint32))).max(0)


def _rounded(value: Array, amount: Scalar, seed: Array) -> Array:
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return value
    info, mixer = jnp.finfo(value.dtype), jnp.uint32(_MIXER)
    bits = (jnp.arange(value.size, dtype=jnp.uint32) + (seed + 1) * mixer) * mixer
    bits = ((bits ^ (bits >> 15)) * mixer).reshape(value.shape)
    error = bits.astype(jnp.int32).astype(info.dtype) * (float(info.eps) / 2**31)
    size = jax.lax.stop_gradient(jnp.where(jnp.isfinite(value), value, 0))
    return value + amount.astype(info.dtype) * error * size
