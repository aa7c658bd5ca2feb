"""Which terms sit on kinks at a solution, and the conditions that keep the solution optimal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.types import Flag, Scalar
from .._base.weights import Weights
from .._model.terms import Norms, Terms

_ALIGNED = 0.35  # as a power of eps, the largest angle between a group and its multiplier


class Side(NamedTuple):
    """The rows, or the entries of x, at the solution.

    `pins` projects onto the moves that would leave a kink: for a maximum, those that break a tie.
    """

    t: Array
    multiplier: Array
    pins: Weights
    curvature: Weights

    @classmethod
    def of(cls, terms: Terms, t: Array, y: Array, sigma: Array, margin: Array) -> "Side":
        prox = terms.prox(t, y, sigma)
        pins = terms.weights((prox.scaling == sigma).astype(t.dtype), prox.u)
        curvature = terms.weights(terms.curvature(prox.u), prox.u)
        return cls(prox.u, prox.y, pins, curvature).released(terms, margin)

    @property
    def on_kink(self) -> Array:
        return self.pins.diagonal > 0

    def pinned(self, vector: Array) -> Array:
        return self.pins.mix(vector, 0.0)

    def flat(self, vector: Array) -> Array:
        """Its part along the moves to which the terms offer no resistance."""
        curved = Weights(
            (self.curvature.diagonal != 0).astype(vector.dtype), self.curvature.rank_ones
        )
        return curved.mix(jnp.zeros_like(vector), self.pins.mix(jnp.zeros_like(vector), vector))

    def scaling(self, terms: Terms, on_kinks: Array) -> Weights:
        elsewhere = jnp.maximum(self.curvature.diagonal, 0)
        return terms.weights(jnp.where(self.on_kink, on_kinks, elsewhere), self.t)

    def misfit(self, t: Array) -> Array:
        """The condition at `t`, less the multiplier that a term off its kink has been given."""
        return self.response(t - self.t)

    def response(self, dt: Array) -> Array:
        """What a move `dt` does to `condition`."""
        return self.pins.mix(dt, self.curvature.times(dt))

    def corrected(self, terms: Terms, t: Array, dy: Array) -> "Side":
        """Near its kink, the least move changes the curvature of a norm."""
        t, curvature = self.pins.mix(self.t, t), self.curvature
        if terms.has(Norms):
            diagonal = jnp.where(terms.is_joint(t), terms.curvature(t), curvature.diagonal)
            curvature = terms.weights(diagonal, t)
        return Side(t, self.multiplier + dy, self.pins, curvature)

    def released(self, terms: Terms, margin: Array) -> "Side":
        """A multiplier within `margin` of the end of its kink's slopes holds nothing in place."""
        held = self.on_kink & ~terms.is_loose(self.t, self.multiplier, margin)
        return self._replace(pins=terms.weights(held.astype(self.t.dtype), self.t))

    def holds(self, terms: Terms, t: Array, sigma: Array, error: Array) -> Flag:
        """Whether each multiplier is a slope of its term at `t`, as a prox step would show.

        That step is too soft to show that a short group points the wrong way.
        """
        holds = (abs(terms.prox(t, self.multiplier, sigma).y - self.multiplier) <= error).all()
        for norms, placement in terms.find(Norms):
            own, y, on_kink = map(placement.gather, (self.t, self.multiplier, self.on_kink))
            allowed = jnp.finfo(t.dtype).eps ** _ALIGNED * norms.weight
            holds &= (on_kink | (abs(norms.slope(own) - y) <= allowed)).all()
        return holds

    def is_at_edge(self, terms: Terms, sigma: Array, band: Array) -> Array:
        return terms.is_at_edge(self.t, self.multiplier, sigma, band, self.on_kink)

    def condition(self, terms: Terms, t: Array) -> Array:
        """The distance from the kink, or else the slope."""
        t = self._moving(t)
        return self.pins.mix(t - terms.kink(self.t), terms.slope_for(t, self.multiplier))

    def lagrangian(self, terms: Terms, t: Array) -> Scalar:
        """Its derivative in the data is the value's."""
        at = jnp.where(self.on_kink, terms.kink(self.t), self.t)
        return (terms.value(at) + self.multiplier * (self._moving(t) - at)).sum()

    def _moving(self, t: Array) -> Array:
        """The solution's own position, with the derivative of `t`."""
        return self.t + (t - jax.lax.stop_gradient(t))
