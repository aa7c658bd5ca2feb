"""Squares, powers and roots. The root of a sum of powers is a norm."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._base.groups import Regular
from ..programs.program import Eqn, Var
from ..programs.rules import PICKING
from ..terms.guards import Root
from ..terms.kinks import is_square
from . import atoms, forms, logarithms, products
from .context import ABOVE, BELOW, Context, require_side
from .facts import NotConvex, of
from .monomials import monomial
from .sums import Sum

Exponent = Var | None  # None is a half


def square(context: Context, eqn: Eqn, side: int) -> Var:
    require_side(eqn, side, ABOVE)
    base = eqn.ins[0]
    return context.emit(atoms.square, context.signed(base), context.unit(base, eqn.outs[0], 2.0))


def integer_power(context: Context, eqn: Eqn, side: int) -> Var:
    (base,), (var,), p, emit = eqn.ins, eqn.outs, eqn.params["y"], context.emit
    if p == 2:
        return square(context, eqn, side)
    if p == 0:
        return emit(lambda: jnp.ones(*context.flow.avals[base]))
    require_side(eqn, side, ABOVE)
    if p < 0 and logarithms.is_product(context.flow, base):
        return logarithms.by_logarithm(context, var)
    unit = context.unit(base, var, float(p))
    if p == -1:
        return emit(atoms.inverse, context.positive(base, eqn), unit)
    if p < 0:
        return emit(
            lambda a, unit: atoms.negative_power(a, p, unit), context.positive(base, eqn), unit
        )
    if p % 2:
        context.require_positive(base, eqn)
    signed = context.signed(base)
    if p == 4:
        return emit(
            lambda a, unit: unit**2 * atoms.square(atoms.square_over(a, unit), unit), signed, unit
        )
    return emit(lambda a, unit: atoms.power(a, p, unit), context.size(signed), unit)


def power(context: Context, eqn: Eqn, side: int) -> Var:
    """`sqrt`, or a power whose exponent is data."""
    base, (var,), emit = eqn.ins[0], eqn.outs, context.emit
    p = eqn.ins[1] if eqn.op == "pow" else None
    if p is None or context.know(lambda p: (p > 0) & (p < 1), p):
        if side == ABOVE:
            context.stable[var] = context.size(root(context, base, p, eqn))
            return context.stable[var]
        if logarithms.is_product(context.flow, base):
            return monomial(context, eqn)
        lower = context.within_domain(context.bound(base, BELOW), var)
        if _is_half(context, p):
            return emit(atoms.sqrt, lower, context.unit(base, var, 0.5))
        return emit(atoms.concave_power, lower, p, context.unit(base, var, p))
    is_fraction = context.know(lambda p: p % 1 != 0, p)  # then it is NaN below zero
    is_negative = context.know(lambda p: p < 0, p)
    if not (is_negative or context.know(lambda p: p >= 1, p)):
        raise NotConvex.at(eqn, "has exponents that are traced, or that lie on both sides of 1")
    require_side(eqn, side, ABOVE)
    if is_negative and logarithms.is_product(context.flow, base):
        return logarithms.by_logarithm(context, var)
    unit = context.unit(base, var, p)
    if is_negative:
        lower = context.bound(base, BELOW) if is_fraction else context.positive(base, eqn)
        return emit(atoms.negative_power, context.within_domain(lower, var), p, unit)
    if context.signs.has(base, 1) or context.know(lambda p: p % 2 == 0, p):
        return emit(atoms.power, context.size(context.signed(base)), p, unit)
    if context.is_curved(base) or not is_fraction:
        raise NotConvex.at(eqn, "is of a value that may be negative; take its jnp.abs or its hinge")
    return emit(atoms.power, context.within_domain(base, var), p, unit)


def guarded_root(context: Context, eqn: Eqn, side: int) -> Var | None:
    """`where`s that keep the root's derivative from NaN at zero, if that is what `eqn` is."""
    guarded = Root(context.flow, eqn.outs[0])
    if guarded.squares is None or not context.facts.presume(lambda data: guarded.least(data)[1]):
        return None
    require_side(eqn, side, ABOVE)
    norm, shape = root(context, guarded.squares, None, eqn), context.flow.avals[eqn.outs[0]].shape
    return context.graph.emit_with_data(
        lambda data, a: atoms.greatest(a, guarded.least(data)[0]).reshape(shape), context.size(norm)
    )


def root(context: Context, var: Var, q: Exponent, outer: Eqn) -> Var:
    """A value whose size lies above `var ** q`, for `0 < q < 1`."""
    flow, emit = context.flow, context.emit
    exponent = [] if q is None else [flow.unbroadcast(q)]
    if var not in flow.varying:
        return emit(lambda a, q=0.5: jnp.maximum(a, 0) ** q, var, *exponent)
    if not context.is_curved(var) or any(flow.avals[each].size > 1 for each in exponent):
        raise NotConvex.at(outer, "is concave, in a place that needs a convex value")
    eqn = flow.producer[var]
    if is_square(eqn) or eqn.op in ("integer_pow", "pow"):
        return _root_of_power(context, eqn, q, outer)
    if eqn.op in ("max", "reduce_max"):
        sizes = [context.size(root(context, each, q, outer)) for each in eqn.ins]
        axes = tuple(eqn.params.get("axes", ()))
        found = emit(
            atoms.greatest if eqn.op == "max" else lambda a: atoms.greatest_along(a, axes), *sizes
        )
    elif _is_half(context, q) and forms.is_form(flow, var):
        found = forms.root(context, var, outer)
    elif eqn.op in PICKING and len(eqn.ins) == 1 and len(eqn.outs) == 1:
        inner = root(context, eqn.ins[0], q, outer)
        (found,) = context.graph.again(eqn, [inner])
        context.sizes.update([found] if inner in context.sizes else [])
        return found
    elif flow.is_linear(eqn):
        found = _norm(context, Sum(context, var), q, outer)
    elif eqn.op == "exp":
        found = emit(lambda a, q=0.5: atoms.exp(q * a), context.bound(eqn.ins[0], ABOVE), *exponent)
    elif eqn.op == "mul" and (scaled := products.as_square(context, eqn)) is not None:
        return emit(lambda w, a: _rooted(w, 0.5) * a, *scaled) if q is None else _refuse(outer)
    else:
        return _refuse(outer)
    context.sizes.add(found)
    return found


def _refuse(outer: Eqn) -> Var:
    raise NotConvex.at(outer, "is of no sum of powers, so it is no norm")


def _is_half(context: Context, q: Exponent) -> bool:
    return q is None or context.know(lambda q: q == 0.5, q)


def _root_of_power(context: Context, eqn: Eqn, q: Exponent, outer: Eqn) -> Var:
    """`(aʳ) ** q` is `|a| ** (r q)`."""
    base, whole = eqn.ins[0], eqn.params.get("y", 2) if eqn.op != "pow" else 1
    factors = [each for each in (eqn.ins[1] if eqn.op == "pow" else None, q) if each is not None]
    is_even = whole % 2 == 0 or (eqn.op == "pow" and context.know(lambda r: r % 2 == 0, eqn.ins[1]))
    if not (is_even or context.signs.has(base, 1)):
        return _refuse(outer)

    def total(*factors: Array) -> Any:
        return (
            whole * (0.5 if q is None else 1) * jnp.prod(jnp.array([1.0, *map(jnp.max, factors)]))
        )

    def is_even_throughout(*factors: Array) -> Array:
        return jnp.array([a.min() == a.max() for a in factors], bool).all()

    signs = context.signs
    if (whole, factors) == (2, []):
        return context.signed(base)
    if context.know(
        lambda *a: is_even_throughout(*a) & signs.is_rounding(total(*a) - 1, total(*a)), *factors
    ):
        return context.signed(base)
    if not context.know(lambda *a: is_even_throughout(*a) & (total(*a) > 1), *factors):
        return _refuse(outer)
    size, unit = context.size(context.signed(base)), context.unit(base, eqn.outs[0])
    found = context.emit(lambda a, unit, *f: atoms.power(a, total(*f), unit), size, unit, *factors)
    context.sizes.add(found)
    return found


def _norm(context: Context, total: Sum, q: Exponent, outer: Eqn) -> Var:
    total.require_positive()
    is_round, bind = _is_half(context, q), total.binder()
    roots = [root(context, leaf, q, outer) for leaf in total.leaves]
    roots = roots if is_round else list(map(context.size, roots))

    def norm(data: Sequence[Any], *roots: Array) -> Array:
        found = bind(data, roots)
        if total.has_constant:
            found = found.with_one_each(jnp.ones_like(found.constant), found.constant)
        exponent: Any = 0.5 if is_round else of(context.flow, jnp.max, [q])(data)
        entries, groups = _rooted(found.weights, exponent) * found.entries, found.groups()
        if not is_round:
            return atoms.norm(entries, 1 / exponent, groups).reshape(total.aval.shape)
        if isinstance(groups, Regular) and groups.before * groups.after == 2:
            pairs = entries.reshape(groups.before, -1, groups.after).swapaxes(1, 2).reshape(2, -1)
            return atoms.modulus(*pairs).reshape(total.aval.shape)
        return atoms.norm2(entries, groups).reshape(total.aval.shape)

    return context.graph.emit_with_data(norm, *roots)


def _rooted(weights: Array, exponent: Any) -> Array:
    """With no NaN in the derivative at zero."""
    return jnp.where(weights > 0, jnp.where(weights > 0, weights, 1) ** exponent, 0)
