"""Products of values that move with x: weighted squares, and entropies."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..programs.program import Eqn, Var
from . import atoms, logarithms
from .context import BELOW, Context, require_side
from .facts import NotConvex
from .monomials import monomial

Factor = Callable[[Sequence[Any]], Any]  # of the data


class Scaled(NamedTuple):
    """A value as data times a `core`. The sign of the data is None if it is not known."""

    core: Var
    factor: Factor
    sign: int | None


class Entropy(NamedTuple):
    """`factor × (a log(b) + a × offset)`, where `b` is `numerator / denominator`; None is 1."""

    a: Scaled
    numerator: Var | None
    denominator: Var | None
    offset: Factor


def scaled(context: Context, var: Var) -> Scaled:
    flow, steps, sign = context.flow, [], 1
    while (eqn := flow.producer.get(var)) and eqn.op in ("neg", "mul", "div"):
        if not (flow.is_linear(eqn) and flow.is_entrywise(eqn)):
            break
        signs = [each for each in context.signs.coefficients(eqn) or [0] if each is not None]
        steps.append(eqn)
        (var,), sign = flow.operands(eqn), sign * signs[0]
    core, top = var, steps[0].outs[0] if steps else var
    return Scaled(
        core,
        lambda data: flow.evaluate(data, [top], {core: jnp.ones(*flow.avals[core])})[0],
        sign or None,
    )


def as_square(context: Context, eqn: Eqn) -> tuple[Var, Var] | None:
    """For `w * a * a` with `w ≥ 0`: the weight, and a value as large as `a`."""
    a, b = (scaled(context, var) for var in eqn.ins)
    if not (a.sign and a.sign == b.sign and context.signs.are_equal(a.core, b.core)):
        return None
    weight = context.graph.emit_with_data(_both_factors(a, b))
    return weight, context.signed(a.core)


def product(context: Context, eqn: Eqn, side: int) -> Var:
    a, b = (scaled(context, var) for var in eqn.ins)
    if a.sign and b.sign and context.signs.are_equal(a.core, b.core):
        require_side(eqn, side, a.sign * b.sign)
        return context.graph.emit_with_data(
            lambda data, t, unit: _both_factors(a, b)(data) * atoms.square(t, unit),
            context.signed(a.core),
            context.unit(a.core, eqn.outs[0], 2.0),
        )
    if (found := _as_entropy(context, eqn)) is not None:
        return _relative_entropy(context, found, eqn, side)
    if side * (a.sign or 1) * (b.sign or 1) == BELOW:
        return monomial(context, eqn, side)
    if context.flow.affine.issuperset(eqn.ins):
        raise NotConvex.at(eqn, "multiplies two values that depend on x")
    return logarithms.by_logarithm(context, eqn.outs[0])


def difference_of_entropies(context: Context, eqn: Eqn, side: int) -> Var | None:
    """`a log a − a log b`, if that is what `eqn` is."""
    flow = context.flow
    makers = [flow.producer[var] for var in eqn.ins if context.is_curved(var)]
    if len(makers) < 2 or any(each.op != "mul" or flow.is_linear(each) for each in makers):
        return None
    first, second = (_as_entropy(context, each) for each in makers)
    if (
        first is None
        or second is None
        or first.denominator is not None
        or second.denominator is not None
    ):
        return None
    if not context.signs.are_equal(first.a.core, second.a.core):
        return None
    if not context.facts.presume(lambda data: first.a.factor(data) == second.a.factor(data)):
        return None
    both = Entropy(
        first.a, first.numerator, second.numerator, lambda d: first.offset(d) - second.offset(d)
    )
    return _relative_entropy(context, both, eqn, side)


def _as_entropy(context: Context, eqn: Eqn) -> Entropy | None:
    for linear, curved in (eqn.ins, eqn.ins[::-1]):
        if linear in context.flow.affine and context.is_curved(curved):
            a, b = scaled(context, linear), scaled(context, curved)
            if a.sign and b.sign and (parts := _log_ratio(context, b.core)):
                return Entropy(Scaled(a.core, _both_factors(a, b), a.sign * b.sign), *parts)
    return None


def _both_factors(a: Scaled, b: Scaled) -> Factor:
    return lambda data: a.factor(data) * b.factor(data)


def _log_ratio(context: Context, var: Var) -> tuple[Var | None, Var | None, Factor] | None:
    """`var` as the logarithm of one value, less that of another, plus data."""
    flow, eqn = context.flow, context.flow.producer.get(var)
    if var not in flow.varying:
        return None, None, lambda data: flow.evaluate(data, [var])[0]
    if eqn is not None and eqn.op == "log":
        inner = flow.producer.get(eqn.ins[0])
        is_ratio = inner is not None and inner.op == "div" and not flow.is_linear(inner)
        pair = inner.ins if inner and is_ratio else (eqn.ins[0], None)
        return pair[0], pair[1], lambda data: 0.0
    if eqn is None or eqn.op not in ("add", "sub"):
        return None
    left, right = (_log_ratio(context, each) for each in eqn.ins)
    if left is None or right is None:
        return None
    sign = -1 if eqn.op == "sub" else 1
    pairs = list(zip(left[:2], right[:2][::sign], strict=True))
    if any(None not in pair for pair in pairs):
        return None
    top, bottom = (second if first is None else first for first, second in pairs)
    return top, bottom, lambda data: left[2](data) + sign * right[2](data)


def _relative_entropy(context: Context, found: Entropy, eqn: Eqn, side: int) -> Var:
    (a, factor, sign), flow, (result,) = found.a, context.flow, eqn.outs
    for direction in 1, -1:
        own, other = (found.numerator, found.denominator)[::direction]
        multiple = scaled(context, own) if own in flow.affine else None
        if multiple and multiple.sign == 1 and context.signs.are_equal(multiple.core, a):
            require_side(eqn, side, direction * (sign or 1))
            break
    else:
        raise NotConvex.at(eqn, "multiplies two values that depend on x")
    if (
        any(each.op == "div" and set(each.ins) == {own, other} for each in flow.eqns)
        and other in flow.varying
    ):
        context.require_positive(a, eqn)  # the ratio is positive where both are negative, too
    b = (
        context.unit(a, result)
        if other is None
        else context.within_domain(context.bound(other, BELOW), result)
    )

    def entropy(data: Sequence[Any], a: Array, inside: Array, b: Array) -> Array:
        assert multiple is not None
        scale = multiple.factor(data) * (b if other is None else 1)
        value = atoms.relative_entropy(inside, b) + a * jnp.log(scale)
        return factor(data) * (direction * value + a * found.offset(data))

    return context.graph.emit_with_data(entropy, a, context.within_domain(a, result), b)
