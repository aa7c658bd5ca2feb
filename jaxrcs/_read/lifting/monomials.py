"""Products of powers whose exponents add up to 1 at most, such as the geometric mean."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..programs.program import Eqn, Var
from . import atoms
from .context import BELOW, Context
from .facts import NotConvex
from .sums import Sum, Summands


def monomial(context: Context, eqn: Eqn, side: int = BELOW) -> Var:
    """A bound from below, or from above if the product has a negative factor."""
    flow, aval = context.flow, context.flow.avals[eqn.outs[0]]
    bases: list[Var] = []
    bind = _factors(context, eqn.outs[0], bases, eqn)

    def rest(data: Sequence[Any]) -> tuple[Array, Array]:
        found = bind(data, [jnp.ones(*flow.avals[var]) for var in bases])
        has_signs = (found.weights >= 0).all() & (side * BELOW * found.constant >= 0).all()
        return 1 - found.groups().sum(found.weights), has_signs

    def is_none(data: Sequence[Any]) -> Array:
        return is_rounding(rest(data)[0], jnp.ones(()))

    is_rounding = context.signs.is_rounding
    if not context.facts.presume(
        lambda data: rest(data)[1] & (is_none(data) | (rest(data)[0] > 0))
    ):
        raise NotConvex.at(
            eqn, "is a product of powers whose exponents are negative or add up to over 1"
        )
    is_mean = context.facts.presume(is_none)

    def mean(data: Sequence[Any], *values: Array) -> Array:
        found = bind(data, values)
        if not is_mean:
            found = found.with_one_each(jnp.ones_like(found.constant), rest(data)[0].clip(0))
        value = atoms.geometric_mean(found.entries, found.weights, found.groups())
        return (found.constant * value).reshape(aval.shape)

    return context.graph.emit_with_data(mean, *(context.bound(var, BELOW) for var in bases))


_Factors = Callable[[Sequence[Any], Sequence[Array]], Summands]


def _factors(
    context: Context, var: Var, bases: list[Var], outer: Eqn, is_rooted: bool = False
) -> _Factors:
    """From the data and the values of the `bases`, which it adds to, to the factors of `var`. Their
    weights are exponents, and their constant is a factor. Under a root, no base is negative."""
    flow, aval, first = context.flow, context.flow.avals[var], len(bases)
    eqn = flow.producer[var] if context.is_curved(var) else None

    def flat(data: Sequence[Any], var: Var) -> Array:
        return jnp.broadcast_to(flow.evaluate(data, [var])[0], aval.shape).ravel()

    if eqn and eqn.op == "exp":
        total = Sum(context, eqn.ins[0])
        makers, bind = [flow.producer.get(leaf) for leaf in total.leaves], total.binder()
        if not all(each and each.op == "log" for each in makers):
            raise NotConvex.at(eqn, "is convex, in a place that needs a concave value")
        bases += [each.ins[0] for each in makers if each]

        def of_logarithms(data: Sequence[Any], values: Sequence[Array]) -> Summands:
            found = bind(data, values[first : first + len(makers)])
            return found._replace(constant=jnp.exp(found.constant))

        return of_logarithms
    if eqn and eqn.op in ("sqrt", "pow"):
        is_root = eqn.op == "sqrt" or context.know(lambda p: p % 1 != 0, eqn.ins[1])
        inner = _factors(context, eqn.ins[0], bases, outer, is_root)

        def of_power(data: Sequence[Any], values: Sequence[Array]) -> Summands:
            found = inner(data, values)
            p = flat(data, eqn.ins[1]) if eqn.op == "pow" else jnp.full_like(found.constant, 0.5)
            return found._replace(
                weights=found.weights * found.groups().spread(p), constant=found.constant**p
            )

        return of_power
    if eqn and eqn.op == "neg" and not is_rooted:
        inner = _factors(context, eqn.ins[0], bases, outer)

        def negated(data: Sequence[Any], values: Sequence[Array]) -> Summands:
            found = inner(data, values)
            return found._replace(constant=-found.constant)

        return negated
    if eqn and eqn.op == "mul":
        parts = [_factors(context, each, bases, outer) for each in eqn.ins if each in flow.varying]

        def of_product(data: Sequence[Any], values: Sequence[Array]) -> Summands:
            found = [part(data, values) for part in parts]
            entries, weights, labels, constants = zip(*found, strict=True)
            join = (
                np.concatenate
                if all(isinstance(each, np.ndarray) for each in labels)
                else jnp.concatenate
            )
            constant: Any = math.prod(
                [*constants, *(flat(data, each) for each in flow.data_of([eqn]))]
            )
            return Summands(
                jnp.concatenate(entries), jnp.concatenate(weights), join(labels), constant
            )

        return of_product
    if eqn and eqn.op == "reduce_prod":
        inner, axes = _factors(context, eqn.ins[0], bases, outer), tuple(eqn.params["axes"])
        shape = flow.avals[eqn.ins[0]].shape
        results = np.expand_dims(np.arange(aval.size, dtype=np.int32).reshape(aval.shape), axes)
        results = np.broadcast_to(results, shape).ravel()

        def of_all(data: Sequence[Any], values: Sequence[Array]) -> Summands:
            found = inner(data, values)
            labels = (results if isinstance(found.labels, np.ndarray) else jnp.asarray(results))[
                found.labels
            ]
            return found._replace(
                labels=labels, constant=found.constant.reshape(shape).prod(axes).ravel()
            )

        return of_all
    if not is_rooted:
        context.require_positive(var, outer)
    bases.append(var)
    ones, labels = np.ones(aval.size, aval.dtype), np.arange(aval.size, dtype=np.int32)
    return lambda data, values: Summands(
        values[first].ravel(), jnp.asarray(ones), labels, jnp.asarray(ones)
    )
