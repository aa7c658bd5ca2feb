"""Add up the elementwise terms that act on one vector."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._terms import Numerical, Piecewise, Terms
from . import curves
from .entrywise import Entrywise, Placement


class Part(eqx.Module):
    """`Σₖ weights[k] × function(t)[k]`, on the entries of `t` that are `inside`."""

    function: Entrywise
    weights: list[Array]
    inside: Array | None

    def __call__(self, t: Array) -> Array:
        if self.inside is not None:  # other entries must not send NaN into a derivative
            t = jnp.where(self.inside, t, jax.lax.stop_gradient(t))
        terms = [w * value for w, value in zip(self.weights, self.function(t), strict=True)]
        total = sum(terms[1:], terms[0])
        return total if self.inside is None else jnp.where(self.inside, total, 0)

    def curve(self, dtype: Any) -> curves.Curve:
        parameters = [curves.constant(each, dtype) for each in self.function.parameters]
        ends = self.function.run(curves.identity(dtype), parameters, curves.rule)
        weights = (curves.constant(weight, dtype) for weight in self.weights)
        total = functools.reduce(curves.add, map(curves.multiply, weights, ends))
        return total if self.inside is None else curves.restrict(total, self.inside)


def combine(parts: Sequence[Part], placements: Sequence[Placement], dtype: Any) -> Terms:
    """Closed forms if all parts are piecewise quadratic, and numerical ones for the rest."""
    total, closed, others = curves.constant(jnp.zeros((), dtype), dtype), [], []
    knots = np.zeros(placements[0].length if placements else 1, int)
    for part, placement in zip(parts, placements, strict=True):
        try:
            curve = part.curve(dtype)
        except curves.NotPiecewise:
            others.append(part)
            continue
        total = curves.add(total, curve)
        closed.append(part)
        knots[placement.coordinates] += len(curve.knots)
    piecewise = Piecewise.build(closed, *curves.tabulate(total, int(knots.max()), dtype))
    return Numerical(others, piecewise) if others else piecewise
