"""Answer each question by the rule for the equation behind it."""

from collections.abc import Callable, Sequence, Set

import jax.numpy as jnp

from ..programs.flow import Flow
from ..programs.program import CUSTOM, Eqn, Var
from ..terms.kinks import is_square
from ..terms.products import is_product
from . import atoms, determinants, forms, logarithms, powers, products, ranks, tables
from .context import ABOVE, BELOW, Context, Question, require_side
from .facts import Facts, NotConvex
from .maxima import Maxima
from .monomials import monomial
from .signs import GREATEST, LEAST, Inequality

_PRODUCTS = "products"  # in place of a leaf, for any number of them


class Lifter(Context):
    """`terms` are the leaves of f that the model takes as they are."""

    def __init__(
        self,
        flow: Flow,
        facts: Facts,
        stated: Sequence[Inequality],
        is_smooth: bool,
        terms: Set[Var],
    ) -> None:
        super().__init__(flow, facts, stated, is_smooth)
        self.maxima, self.terms = Maxima(self), terms
        self.signs.others = self._has_sign
        self._leaves, self._of_terms = _leaves(flow, terms)

    def answer_all(self) -> None:
        while self.open:
            question = self.open.pop()
            self.graph.source = self.flow.producer[question.var].source
            try:
                found = self._answer(question)
            except NotConvex:
                if not self.is_smooth:
                    raise
                found = question.var
            self.graph.aliases[self.promises[question]] = found

    def _answer(self, question: Question) -> Var:
        (var, side, is_in_objective), flow = question, self.flow
        eqn = flow.producer[var]
        if is_in_objective and var in self._of_terms:
            return var
        if not flow.avals[var].is_real:
            raise NotConvex.at(eqn, "is not linear in x, and not real")
        has_terms = is_in_objective and flow.is_linear(eqn)
        has_own_rule = has_terms or is_square(eqn) or eqn.op in ("max", "min")
        if not has_own_rule and (found := tables.tabulated(self, var, side)) is not None:
            return found
        if (found := self._as_a_whole(var, side, has_terms)) is not None:
            return found
        if flow.is_linear(eqn):
            return self._linear(eqn, question)
        if ranks.is_of_spectrum(flow, eqn):
            return ranks.extreme_of_spectrum(self, eqn, side)
        is_real = flow.avals[eqn.ins[0]].is_real
        if eqn.op in GREATEST | LEAST or (eqn.op == "abs" and is_real):
            return self.maxima.extreme(eqn, side)
        if self.is_smooth:
            return var
        if eqn.op in CUSTOM:
            return determinants.slogdet(self, var, side)
        return _RULES.get(eqn.op, _no_rule)(self, eqn, side)

    def _as_a_whole(self, var: Var, side: int, has_terms: bool) -> Var | None:
        """Linear functions that are convex although their parts are not."""
        flow, eqn, leaf = self.flow, self.flow.producer[var], self._leaves.get(var)
        if leaf is not None and leaf != _PRODUCTS:
            return ranks.linear_in_ranks(self, var, leaf, side)
        if self.is_smooth:
            return None
        joins = eqn.op in ("reduce_sum", "dot_general") or sum(map(self.is_curved, eqn.ins)) != 1
        if (
            leaf == _PRODUCTS
            and joins
            and any(e.outs[0] not in flow.root for e in self._products(var))
        ):
            return forms.form(self, var, side)
        if eqn.op == "sub":
            return products.difference_of_entropies(self, eqn, side)
        return determinants.sum_of_logarithms(self, eqn, side) if eqn.op == "reduce_sum" else None

    def _products(self, var: Var) -> list[Eqn]:
        return [e for e in self.flow.between(self.flow.affine, [var]) if not self.flow.is_linear(e)]

    def _linear(self, eqn: Eqn, question: Question) -> Var:
        signs = self.signs.coefficients(eqn)
        if signs is None:
            cause = (
                "weights a value that curves in x by numbers of both signs, or by a traced matrix"
            )
            raise NotConvex.at(eqn, cause)
        ins = [
            self.bound(var, sign * question.side, question.is_in_objective) if sign else var
            for var, sign in zip(eqn.ins, signs, strict=True)
        ]
        return self.graph.again(eqn, ins)[eqn.outs.index(question.var)]

    def _has_sign(self, var: Var, sign: int) -> bool:
        if self.is_smooth or not self.is_curved(var):
            return False
        if self._leaves.get(var) == _PRODUCTS and sign > 0:
            return forms.is_never_negative(self, var)
        eqn = self.flow.producer[var]
        if eqn.op == "log" and sign > 0:
            return logarithms.is_at_least_one(self, eqn.ins[0])
        return tables.has_sign(self, var, sign)


def _leaves(flow: Flow, terms: Set[Var]) -> tuple[dict[Var, Var], set[Var]]:
    """For the values that are linear in x and in one ranked value, or in products, that leaf. And
    the values that are linear in x and in `terms`."""
    leaves: dict[Var, Var] = {}
    of_terms = set(terms)
    for eqn in flow.eqns:
        curved = [var for var in flow.operands(eqn) if var not in flow.affine]
        if flow.is_linear(eqn) and curved:
            of_terms.update(eqn.outs if of_terms.issuperset(curved) else ())
            first, *others = {leaves.get(var) for var in curved}
            leaves.update({} if others or first is None else dict.fromkeys(eqn.outs, first))
        elif flow.operands(eqn) and not flow.is_linear(eqn):
            leaves.update({var: var for var in eqn.outs if ranks.is_ranked(flow, var)})
            leaves.update({var: _PRODUCTS for var in eqn.outs if is_product(flow, var)})
    return leaves, of_terms


def _exp(context: Context, eqn: Eqn, side: int) -> Var:
    if side == BELOW:
        return monomial(context, eqn)
    return context.emit(atoms.exp, context.bound(eqn.ins[0], ABOVE))


def _modulus(context: Context, eqn: Eqn, side: int) -> Var:
    require_side(eqn, side, ABOVE)
    if context.is_curved(eqn.ins[0]):
        raise NotConvex.at(eqn, "is of a complex value that is not linear in x")
    return context.emit(lambda z: atoms.modulus(z.real, z.imag), eqn.ins[0])


def _product(context: Context, eqn: Eqn, side: int) -> Var:
    return (powers.square if is_square(eqn) else products.product)(context, eqn, side)


def _quotient(context: Context, eqn: Eqn, side: int) -> Var:
    """Data over a concave value, a sum of squares over one, or a ratio of exponentials."""
    flow, (top, bottom) = context.flow, eqn.ins
    if top in flow.varying:
        require_side(eqn, side, ABOVE)
        if logarithms.is_product(flow, top) or logarithms.is_product(flow, bottom):
            return logarithms.by_logarithm(context, eqn.outs[0])
        if top in flow.affine:
            raise NotConvex.at(eqn, "divides two values that depend on x")
        root = powers.root(context, top, None, eqn)
        return context.emit(atoms.square_over, root, context.positive(bottom, eqn))
    if (sign := context.signs.of_weight(top, True)) is None:
        raise NotConvex.at(eqn, "has numerators of both signs")
    require_side(eqn, side, sign)
    if logarithms.is_product(flow, bottom):
        inverse = context.emit(
            lambda a: atoms.exp(-a), logarithms.log_of(context, bottom, BELOW, eqn)
        )
    else:
        inverse = context.emit(
            atoms.inverse, context.positive(bottom, eqn), context.unit(bottom, eqn.outs[0], -1.0)
        )
    return context.emit(jnp.multiply, top, inverse)


def _choice(context: Context, eqn: Eqn, side: int) -> Var:
    if (found := powers.guarded_root(context, eqn, side)) is None:
        raise NotConvex.at(eqn, "chooses by x between pieces that are not seen to join convexly")
    return found


def _no_rule(context: Context, eqn: Eqn, side: int) -> Var:
    if ranks.is_ranked(context.flow, eqn.outs[eqn.op == "eigh"]):
        raise NotConvex.at(eqn, "is convex only in sums whose weights rise towards its largest")
    raise NotConvex.at(eqn, "is not known to be convex or concave")


_RULES: dict[str, Callable[[Context, Eqn, int], Var]] = {
    "abs": _modulus,
    "div": _quotient,
    "exp": _exp,
    "integer_pow": powers.integer_power,
    "log": logarithms.log,
    "mul": _product,
    "pow": powers.power,
    "reduce_prod": lambda context, eqn, side: (
        monomial(context, eqn) if side == BELOW else logarithms.by_logarithm(context, eqn.outs[0])
    ),
    "select_n": _choice,
    "sqrt": powers.power,
    "square": powers.square,
}
