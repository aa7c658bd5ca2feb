"""The lifted program, and the ways between it and the user's."""

import enum
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.node import Node, static
from ..._base.types import Flag, Point
from ..programs import program
from ..programs.flow import Flow
from ..programs.program import Aval, Eqn, Var
from ..programs.rules import CONE
from ..terms.comparisons import Comparison
from ..terms.head import Head, NoSplit
from ..terms.joints import read_joint
from ..terms.kinks import KINKS
from ..terms.products import find_products
from . import loops, tables
from .context import ABOVE, BELOW
from .facts import Fact, Facts, NotConvex, all_hold
from .graph import Graph
from .guards import unguarded
from .lifter import Lifter
from .marks import GIVEN, UNKNOWN, in_cones
from .signs import Inequality, Signs
from .spelling import respelt


class Form(enum.Enum):
    CONDENSED = enum.auto()  # convex, with each loop as a linear map
    BANDED = enum.auto()  # convex, with unknowns for the states of long loops
    SMOOTH = enum.auto()  # only the kinks of the constraints are lifted


class Route(NamedTuple):
    """The comparisons that stand for one of the user's, whose limit has the zeros `shift` added."""

    parts: Sequence[Var]
    shift: Var | None = None


class Lifting:
    """Raises `NotConvex`.

    Attributes:
        program: its argument is x, then the new unknowns. Its outputs are f and the comparisons.
        routes: for each of the user's comparisons.
        masked: the comparisons in which an infinite entry is none.
        has_states: whether some of the unknowns are those of a loop.
        presumed: what was taken on trust of traced data.
    """

    def __init__(
        self,
        flow: Flow,
        value: Var,
        comparisons: Sequence[Comparison],
        facts: Facts,
        form: Form,
    ) -> None:
        self.is_smooth = is_smooth = form == Form.SMOOTH
        self.size, count = flow.size, len(comparisons)
        flow = Flow(Graph(flow).program(flow.x, [value, *(each.leaf for each in comparisons)]))
        flow = respelt(flow, only_kinks=is_smooth)
        if not is_smooth:
            tests = _tests(flow)
            flow = unguarded(flow, facts, Signs(flow, facts, _stated(tests)), tests)
        value, tests = flow.program.outs[0], _tests(flow)
        terms = set() if is_smooth else _terms(flow, value, facts)
        lifter = Lifter(flow, facts, _stated(tests), is_smooth, terms)
        value = value if is_smooth else lifter.bound(value, ABOVE, is_in_objective=True)
        routes = [_route(lifter, eqn) for eqn in tests]
        lifter.answer_all()
        self.has_states = form == Form.BANDED and loops.add_states(lifter.graph)
        self.routes = dict(zip(comparisons, routes[:count], strict=True))
        self.masked = lifter.masked
        self.presumed: list[Fact] = [fact for fact in facts.seen if fact.is_presumed]
        self._finish(lifter, value, [part for route in routes for part in route.parts])

    def _finish(self, lifter: Lifter, value: Var, parts: list[Var]) -> None:
        graph, flow = lifter.graph, lifter.flow
        eqns = graph.needed([value, *parts])
        unknowns = [eqn for eqn in eqns if eqn.op == UNKNOWN]
        givens = [eqn for eqn in eqns if eqn.op == GIVEN]
        conditions = list(dict.fromkeys([*parts, *(var for eqn in givens for var in eqn.ins[1:])]))
        conditions = _with_cones_joined(graph, conditions)
        plain = {eqn.outs[0]: eqn.ins[0] for eqn in givens}

        def joined(*values: Array) -> Point:
            return jnp.concatenate([a.ravel().astype(flow.dtype) for a in values])

        exact = plain | lifter.stable | {eqn.outs[0]: eqn.ins[0] for eqn in unknowns}
        tight = graph.emit(joined, flow.x, *(eqn.outs[0] for eqn in unknowns))
        self._tight = Flow(graph.program(flow.x, [tight, *lifter.rounded_roots.values()], exact))
        self._roots = list(lifter.rounded_roots)

        old = [flow.x, *(eqn.outs[0] for eqn in unknowns)]
        avals = [graph.avals[var] for var in old]
        edges = np.cumsum([0, *(aval.size for aval in avals)]).tolist()

        def parted(z: Point) -> list[Array]:
            pairs = zip(itertools.pairwise(edges), avals, strict=True)
            return [z[i:j].reshape(aval.shape).astype(aval.dtype) for (i, j), aval in pairs]

        z = graph.promise(Aval((edges[-1],), flow.dtype))
        new = dict(zip(old, graph.call(parted, [z], None), strict=True))
        self.program = graph.program(z, [value, *conditions], plain | new)
        self.unknowns = {new[var] for var in old[1:]}

    def bind_tight(self, data: Sequence[Any]) -> "Tight":
        flow = self._tight
        inputs = flow.data_of(flow.between([], flow.program.outs[:1]))
        return Tight(flow, tuple(inputs), list(map(jnp.asarray, flow.evaluate(data, inputs))))

    def rounded_forms(self, data: Sequence[Any], x: Point) -> dict[Var, Array]:
        """Values of the user's program, in place of those that only the data's rounding decides."""
        flow = self._tight
        found = flow.evaluate(data, flow.program.outs[1:], {flow.x: x})
        return dict(zip(self._roots, found, strict=True))

    def is_sound(self, data: Sequence[Any]) -> Flag:
        return all_hold(self.presumed, data)


class Tight(Node):
    """From a point to the one whose new unknowns have the values that they stand for."""

    flow: Flow = static()
    names: tuple[Var, ...] = static()
    inputs: list[Array]

    def __call__(self, z: Point) -> Point:
        flow = self.flow
        known = {flow.x: z[: flow.size], **dict(zip(self.names, self.inputs, strict=True))}
        return program.run(flow.eqns, known, flow.program.outs[:1])[0]


def _with_cones_joined(graph: Graph, conditions: Sequence[Var]) -> list[Var]:
    """The comparisons, and then one condition for all the cones of each kind and size."""
    kinds: dict[tuple[Any, int], list[Var]] = {}
    for eqn in (graph.producer[var] for var in conditions if graph.producer[var].op == CONE):
        kinds.setdefault((eqn.params["kind"], graph.avals[eqn.ins[0]].shape[0]), []).append(
            eqn.ins[0]
        )
    return [var for var in conditions if graph.producer[var].op != CONE] + [
        graph.emit(lambda *rows, kind=kind: in_cones(jnp.concatenate(rows, 1), kind), *parts)
        for (kind, _), parts in kinds.items()
    ]


def _tests(flow: Flow) -> list[Eqn]:
    return [flow.producer[var] for var in flow.program.outs[1:]]


def _sides(eqn: Eqn) -> Inequality:
    small, large = eqn.ins[::-1] if eqn.op in ("ge", "gt") else eqn.ins
    return small, large


def _stated(tests: Sequence[Eqn]) -> list[Inequality]:
    return [*map(_sides, tests), *((eqn.ins[1], eqn.ins[0]) for eqn in tests if eqn.op == "eq")]


def _terms(flow: Flow, value: Var, facts: Facts) -> set[Var]:
    """The leaves of f that need no new unknowns. The recipe sees to it that the elementwise ones
    and the products are convex, since they may be so only together."""
    head = Head(flow, value)
    products = find_products(head)
    found = set(products.leaves if products else ())
    for leaf in head.leaves:
        if leaf in flow.affine or leaf in found:
            continue
        if leaf in flow.root:
            found.update(
                [leaf] if tables.is_piecewise_quadratic(flow, flow.root[leaf], leaf) else []
            )
            continue
        try:
            reading = read_joint(head, leaf)
        except NoSplit:
            continue
        if reading.takes_newton and facts.presume(functools.partial(_is_sound, head, reading)):
            found.add(leaf)
    return found


def _is_sound(head: Head, reading: Any, data: Sequence[Any]) -> Flag:
    constant, pull = head.linearise(data)
    return reading.bind(data, pull(jnp.ones_like(constant))[reading.leaf]).sound


def _of_same_units(flow: Flow, var: Var) -> set[Var]:
    """The values that `var` is made of by sums and maxima."""
    found = {var}
    for eqn in reversed(flow.between(flow.affine, [var])):
        if not found.isdisjoint(eqn.outs) and (flow.is_linear(eqn) or eqn.op in KINKS):
            found.update(flow.operands(eqn))
    return found


def _route(lifter: Lifter, eqn: Eqn) -> Route:
    graph, (small, large) = lifter.graph, _sides(eqn)
    if not any(map(lifter.is_curved, eqn.ins)) or (eqn.op == "eq" and lifter.is_smooth):
        return Route(eqn.outs)
    if eqn.op == "eq":
        raise NotConvex.at(eqn, "equates values that are not linear in x")
    graph.source = eqn.source
    var, side, other = (small, ABOVE, large) if lifter.is_curved(small) else (large, BELOW, small)
    if other not in lifter.flow.varying:
        lifter.limits |= dict.fromkeys(_of_same_units(lifter.flow, var), other)
    shift = graph.own_zeros(graph.avals[var])
    limit = lifter.emit(lambda a, shift: side * a + shift, lifter.bound(other, -side), shift)
    is_even = graph.avals[lifter.flow.unbroadcast(other)].size == 1
    return Route(lifter.maxima.at_most(var, side, limit, is_even), shift)
