"""Exponentials and logarithms. That of a product is a sum, and that of a sum a `logsumexp`."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._base.groups import Regular
from ..programs.flow import Flow
from ..programs.program import Eqn, Var
from ..programs.rules import PICKING, RESHAPES
from ..terms.kinks import is_square
from . import atoms, determinants
from .context import ABOVE, BELOW, Context, require_side
from .facts import NotConvex
from .sums import Sum

_PRODUCTS = frozenset(["exp", "logistic", "mul", "div", "reduce_prod"])


def log(context: Context, eqn: Eqn, side: int) -> Var:
    flow, (argument,), (var,) = context.flow, eqn.ins, eqn.outs
    if (found := determinants.log_of_determinant(context, argument, side)) is not None:
        return found
    if side == BELOW and not (is_product(flow, argument) or _complement(context, argument)):
        return context.emit(
            atoms.log,
            context.within_domain(context.bound(argument, BELOW), var),
            context.unit(argument, var),
        )
    context.stable[var] = log_of(context, argument, side, eqn)
    return context.stable[var]


def by_logarithm(context: Context, var: Var) -> Var:
    """A bound from above, on a value whose logarithm is convex."""
    return context.emit(atoms.exp, log_of(context, var, ABOVE, context.flow.producer[var]))


def is_product(flow: Flow, var: Var) -> bool:
    """Whether it is made of factors that move with x, however it is arranged or scaled."""
    while var not in flow.affine and (eqn := flow.producer[var]):
        if not (flow.is_linear(eqn) or eqn.op == "abs"):
            return eqn.op in _PRODUCTS and not is_square(eqn)
        if eqn.op not in {*PICKING, "mul", "div", "abs"} or len(flow.operands(eqn)) > 1:
            break
        (var,) = flow.operands(eqn)
    return False


def log_of(context: Context, var: Var, side: int, outer: Eqn) -> Var:
    """A bound on the logarithm of a value that must be known not to be negative."""
    flow, emit = context.flow, context.emit
    if var not in flow.varying:
        if context.signs.of_weight(var, True) != 1:
            raise NotConvex.at(outer, "is of a product with a negative factor")
        return emit(jnp.log, var)
    eqn = flow.producer.get(var) if context.is_curved(var) else None
    op = eqn.op if eqn else None

    def inner(i: int, sign: int = 1) -> Var:
        assert eqn is not None
        return log_of(context, eqn.ins[i], sign * side, outer)

    if eqn is None:
        pass
    elif op == "exp":
        return context.bound(eqn.ins[0], side)
    elif op == "logistic" or _complement(context, var):
        require_side(outer, side, BELOW)
        sign = -1 if op == "logistic" else 1
        argument = flow.producer[var if sign < 0 else eqn.ins[1]].ins[0]
        return emit(lambda a: -_softplus(sign * a), context.bound(argument, sign))
    elif op in ("mul", "div"):
        return emit(
            jnp.add if op == "mul" else jnp.subtract, inner(0), inner(1, 1 if op == "mul" else -1)
        )
    elif op == "reduce_prod":
        return emit(lambda a: a.sum(tuple(eqn.params["axes"])), inner(0))
    elif op in ("sqrt", "square", "integer_pow"):
        p = eqn.params.get("y", 2 if op == "square" else 0.5)
        return emit(lambda a: p * a, inner(0, 1 if p > 0 else -1))
    elif op == "pow" and (of_exponent := context.signs.of_weight(eqn.ins[1], True)):
        return emit(jnp.multiply, eqn.ins[1], inner(0, of_exponent))
    elif op == "abs" and context.signs.has(eqn.ins[0], 1):
        return inner(0)
    elif op in PICKING and len(eqn.outs) == 1 and (side == ABOVE or is_product(flow, var)):
        carried = range(len(eqn.ins))[PICKING[eqn.op]]
        if all(eqn.ins[i] in flow.varying for i in carried) or side == BELOW:
            ins = [inner(i) if i in carried else each for i, each in enumerate(eqn.ins)]
            return context.graph.again(eqn, ins)[0]
    if side == BELOW:
        return emit(atoms.log, context.positive(var, outer), context.unit(var, var))
    if eqn is None or not flow.is_linear(eqn):
        raise NotConvex.at(outer, "is of no sum of exponentials, so it is not convex")
    return _log_of_sum(context, Sum(context, var), outer)


def is_at_least_one(context: Context, var: Var) -> bool:
    """As a sum is, if none of its parts is negative and one is the exponential of such a value."""
    flow, has = context.flow, context.signs.has
    if not context.is_curved(var):
        return context.know(lambda a: a >= 1, var)
    eqn = flow.producer[var]
    if eqn.op == "exp":
        return has(eqn.ins[0], 1)
    is_sum = eqn.op in {"add", "reduce_sum", "abs", *RESHAPES} and all(
        has(each, 1) for each in eqn.ins
    )
    return is_sum and any(is_at_least_one(context, each) for each in eqn.ins)


def _complement(context: Context, var: Var) -> bool:
    """Whether it is `1 − sigmoid(a)`."""
    eqn = context.flow.producer.get(var)
    if eqn is None or eqn.op != "sub" or not context.is_curved(eqn.ins[1]):
        return False
    is_sigmoid = context.flow.producer[eqn.ins[1]].op == "logistic"
    return is_sigmoid and context.know(lambda a: a == 1, eqn.ins[0])


def _log_of_sum(context: Context, total: Sum, outer: Eqn) -> Var:
    total.require_positive()
    flow, bind = context.flow, total.binder()
    logs = [log_of(context, leaf, ABOVE, outer) for leaf in total.leaves]
    makers = [flow.producer[leaf] for leaf in total.leaves]

    def is_masked(data: Sequence[Any], eqn: Eqn) -> Array:
        """By an exponent of −inf."""
        if eqn.op != "exp":
            return jnp.array(False)
        return flow.evaluate(data, eqn.ins, flow.zero_products(eqn.ins))[0] == -jnp.inf

    def logsumexp(data: Sequence[Any], *logs: Array) -> Array:
        found, masked = bind(data, logs), bind(data, [is_masked(data, e) for e in makers]).entries
        found = found._replace(weights=jnp.where(masked, 0, found.weights))
        if total.has_constant:
            found = found.with_one_each(jnp.zeros_like(found.constant), found.constant)
        present = found.weights > 0
        entries = found.entries + jnp.log(jnp.where(present, found.weights, 1))
        return atoms.logsumexp(entries, present, found.groups()).reshape(total.aval.shape)

    return context.graph.emit_with_data(logsumexp, *logs)


def _softplus(a: Array) -> Array:
    entries, groups = jnp.append(a, jnp.zeros_like(a)), Regular(a.size, 2, 1)
    return atoms.logsumexp(entries, jnp.ones(entries.shape, bool), groups).reshape(a.shape)
