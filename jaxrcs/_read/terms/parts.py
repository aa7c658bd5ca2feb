"""Add up the elementwise terms that act on one vector."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.node import Node
from ..._base.placement import Placement
from ..._model.terms import Numerical, Piecewise, Terms
from ..programs.flow import Flow
from . import convexity, curves
from .entrywise import Entrywise


class Part(Node):
    """`Σₖ weights[k] × function(unit × t)[k]`, on the entries of `t` that are `inside`.

    Where f drops entries of an output, as by `where` or indexing, `kept[k]` marks the others.
    That is more than a weight of zero: a dropped entry may be NaN or inf.
    """

    function: Entrywise
    weights: list[Array]
    inside: Array | None
    kept: list[Array] | None
    unit: Array | None

    def __call__(self, t: Array) -> Array:
        t = t if self.unit is None else self.unit * t

        def outputs(used: Array | None) -> list[Array]:
            if used is None:
                return self.function(t)
            # The other entries must not send NaN into a derivative.
            values = self.function(jnp.where(used, t, jax.lax.stop_gradient(t)))
            return [jnp.where(used, value, 0) for value in values]

        if self.kept is None:
            values = outputs(self.inside)
        else:
            values = [outputs(used)[k] for k, used in enumerate(self.kept)]
        terms = [w * value for w, value in zip(self.weights, values, strict=True)]
        return sum(terms[1:], terms[0])

    def curve(self, dtype: Any) -> curves.Curve:
        t = curves.identity(dtype)
        t = t if self.unit is None else curves.multiply(curves.constant(self.unit, dtype), t)
        ends = self.function.curves(t)
        if self.kept is not None:
            ends = list(map(curves.mask, ends, self.kept))
        weights = (curves.constant(weight, dtype) for weight in self.weights)
        total = functools.reduce(curves.add, map(curves.multiply, weights, ends))
        return total if self.inside is None else curves.mask(total, self.inside)

    def is_provably_convex(self) -> Array:
        function, found = self.function, jnp.array(True)
        ends = function.run(convexity.AFFINE, function.parameters, convexity.rule)
        for end, weight in zip(ends, self.weights, strict=True):
            found &= jnp.all(convexity.times(end, weight).convex)
        return found


class _Slots:
    """The knots of a sum of parts. Parts on different entries share a slot, so that the number of
    slots follows the knots of one entry and not the number of parts."""

    def __init__(self) -> None:
        self.knots: list[Array] = []
        self._taken: list[np.ndarray] = []

    def add(self, knots: Sequence[Array], part: Part, placement: Placement) -> None:
        entries = placement.coordinates
        free = [k for k, taken in enumerate(self._taken) if not taken[entries].any()]
        free += range(len(self.knots), curves.MOST_KNOTS)
        if len(knots) > len(free):
            raise curves.NotPiecewise
        for k, knot in zip(free, knots, strict=False):
            if k == len(self.knots):
                self.knots.append(jnp.full((1, 1), jnp.inf, knot.dtype))
                self._taken.append(np.zeros(placement.length, bool))
            inside = part.inside
            self.knots[k] = knot if inside is None else jnp.where(inside[None], knot, self.knots[k])
            self._taken[k][entries] = True

    @property
    def most_of_an_entry(self) -> int:
        return int(np.max(sum(self._taken)))


def combine(parts: Sequence[Part], placements: Sequence[Placement], flow: Flow) -> Terms:
    """Closed forms if all parts are piecewise quadratic, and numerical ones for the rest."""
    dtype = flow.dtype
    found, slots = [curves.constant(jnp.zeros((), dtype), dtype)], _Slots()
    closed, others = [], []
    for part, placement in zip(parts, placements, strict=True):
        try:
            curve = part.curve(dtype)
            slots.add(curve.knots, part, placement)
        except curves.NotPiecewise:
            others.append(part)
        else:
            found.append(curve)
            closed.append(part)
    table = curves.tabulate(curves.total(found, slots.knots), slots.most_of_an_entry, dtype)
    piecewise = Piecewise.build(closed, *table, flow.data_eps)
    if not others:
        return piecewise
    return Numerical(others, piecewise, jnp.array([p.is_provably_convex() for p in others]).all())
