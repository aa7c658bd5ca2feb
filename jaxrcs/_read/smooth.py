"""Cut f at its outermost kinks: outside are terms, and all that is inside counts as smooth."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .programs.flow import Flow
from .programs.program import Eqn, Var
from .programs.rules import COMPARISONS, PICKING, RESHAPES
from .terms.head import Head
from .terms.kinks import ORDERS, is_kink, is_piecewise, is_square, outermost

_ROOTS = frozenset(["sqrt", "pow"])
_GUARDS = _ROOTS | COMPARISONS | RESHAPES | {"max", "select_n"}
_WITHIN_MAXIMA = frozenset(
    [*PICKING, "add", "add_any", "sub", "neg", "mul", "div", "reduce_sum", "convert_element_type"]
)


class _Link(NamedTuple):
    """Elementwise equations from `start`, through which alone the leaf depends on x."""

    start: Var
    kinked: bool
    piecewise: bool
    product: bool  # whether it multiplies two values that depend on x


def smooth_parts(flow: Flow, value: Var, sides: Sequence[Var]) -> Iterator[frozenset[Var]]:
    """Choices of `Flow.smooth`, for f's `value` and the `sides` of its constraints.

    The first gives a maximum all the kinks that lead to it, and the second only its own.
    """
    head = Head(flow, value)
    for deep in (True, False):
        terms = {leaf: _arguments(flow, leaf, deep) for leaf in head.leaves}
        rest = _without_terms(head, {leaf for leaf, found in terms.items() if found is not None})
        arguments = [var for found in terms.values() for var in found or ()]
        inner = flow.between([], [*arguments, *rest, *sides])
        nonlinear = (var for eqn in inner if not flow.is_linear(eqn) for var in eqn.outs)
        yield frozenset([*nonlinear, *rest])


def is_around_smooth(flow: Flow, leaf: Var) -> bool:
    """Of an elementwise `leaf`. Its argument has such a function, or else a cube or more."""
    start = _start(chain(flow, leaf))
    inside = [e for e in flow.between(flow.affine, [start]) if not flow.is_linear(e)]
    return start is not None and (len(inside) > 1 or not all(is_piecewise(flow, e) for e in inside))


def _arguments(flow: Flow, leaf: Var, deep: bool) -> list[Var] | None:
    """What the term `leaf` is a function of. None if it is no term, but a smooth part of f."""
    if leaf in flow.affine:
        return None
    eqn = flow.producer[leaf]
    if (squared := _squared(flow, leaf)) is not None:
        return squared
    links = chain(flow, leaf)
    if eqn.op in ORDERS and not (links and links[0].piecewise):
        return _lines(flow, eqn) if deep else flow.operands(eqn)
    start = _start(links)
    return None if start is None else [start]


def chain(flow: Flow, leaf: Var) -> list[_Link]:
    """From `leaf` inwards, for as long as it is elementwise in one value."""
    wanted, eqns, links = {leaf}, [], []
    for eqn in reversed(flow.eqns):
        if wanted.isdisjoint(eqn.outs):
            continue
        if not flow.is_entrywise(eqn) or eqn.op == "stop_gradient":
            break
        wanted = wanted - {*eqn.outs} | {*flow.operands(eqn)}
        eqns.append(eqn)
        if len(wanted) == 1:
            kinked = any(is_kink(flow, each) for each in eqns)
            piecewise = all(is_piecewise(flow, each) for each in eqns)
            product = any(is_square(e) or (e.op == "mul" and not flow.is_linear(e)) for e in eqns)
            links.append(_Link(next(iter(wanted)), kinked, piecewise, product))
            eqns = []
    return links


def _start(links: list[_Link]) -> Var | None:
    """The argument of the outermost square or kink, or of the last kink that follows on from it.

    A smooth function further out, as in `log1p(r ** 2)`, is part of the term.
    """
    found = None
    for link in links:
        if found is not None and not link.piecewise:
            break
        if link.kinked or (found is None and link.piecewise and link.product):
            found = link.start
    return found


def _lines(flow: Flow, outer: Eqn) -> list[Var]:
    """What a maximum is of, behind all the kinks that it can take in."""
    found, pending, seen = [], flow.operands(outer), set()
    while pending:
        for eqn in outermost(flow, [pending.pop()], _WITHIN_MAXIMA):
            if eqn.outs in seen:
                continue
            seen.add(eqn.outs)
            links = chain(flow, eqn.outs[0])
            if links and links[0].kinked and links[0].piecewise:
                pending.append(links[0].start)
            elif eqn.op in ORDERS - {"sort", "top_k"}:
                pending += flow.operands(eqn)
            else:
                found.append(eqn.outs[0])
    return found


def _squared(flow: Flow, leaf: Var) -> list[Var] | None:
    """The values whose 2-norm `leaf` is, however it is guarded; or the one whose modulus it is."""
    eqn = flow.producer[leaf]
    if eqn.op == "abs" and not flow.avals[eqn.ins[0]].is_real:
        return [eqn.ins[0]]
    found, ends, rooted = {}, [leaf], False
    while ends:
        eqns, ends = list(outermost(flow, ends)), []
        for eqn in eqns:
            if is_square(eqn) or _is_conjugate_product(flow, eqn):
                found[eqn.ins[0]] = eqn
            elif eqn.op in _GUARDS and (eqn.op == "select_n" or len(flow.operands(eqn)) == 1):
                rooted |= eqn.op in _ROOTS
                ends += flow.operands(eqn)
            else:
                return None
    count = sum(flow.avals[var].size * (2 - flow.avals[var].is_real) for var in found)
    if not rooted or count <= flow.avals[leaf].size:
        return None
    return [_past_modulus(flow, var) for var in found]


def _is_conjugate_product(flow: Flow, eqn: Eqn) -> bool:
    makers = [flow.producer.get(var) for var in eqn.ins]
    return eqn.op == "mul" and any(e and e.op == "conj" and e.ins[0] in eqn.ins for e in makers)


def _past_modulus(flow: Flow, var: Var) -> Var:
    eqn = flow.producer.get(var)
    return eqn.ins[0] if eqn and eqn.op == "abs" else var


def _without_terms(head: Head, terms: set[Var]) -> list[Var]:
    """The last real values of the head that no term enters, before a constant is added."""
    flow, mixed = head.flow, set(terms)
    for eqn in head.eqns:
        if not mixed.isdisjoint(eqn.ins):
            mixed.update(eqn.outs)
    read = (var for eqn in head.eqns if eqn.outs[0] in mixed for var in flow.operands(eqn))
    found = []
    for var in {*read, head.output} & flow.varying - mixed - flow.affine:
        while flow.is_linear(eqn := flow.producer[var]) and flow.is_entrywise(eqn):
            if len(flow.operands(eqn)) > 1:
                break
            (var,) = flow.operands(eqn)
        found.append(var)
    return found
