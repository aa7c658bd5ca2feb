"""Which terms sit on kinks at a solution, and the conditions that keep the solution optimal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.control import finite
from .._base.types import Flag, Scalar
from .._terms import Terms, around

# As a power of eps, of a kink's own range of slopes: one heavy row must not blur all the others.
_MOST_MARGIN = 0.4


class Side(NamedTuple):
    """The rows, or the entries of x, at the solution."""

    t: Array
    multiplier: Array
    on_kink: Array
    curvature: Array

    @classmethod
    def of(cls, terms: Terms, t: Array, y: Array, sigma: Array, margin: Array) -> "Side":
        prox = terms.prox(t, y, sigma)
        curvature = finite(jax.grad(lambda t: terms.slope(t).sum())(prox.u))
        return cls(prox.u, prox.y, prox.stiffness == sigma, curvature).released(terms, margin)

    @property
    def is_flat(self) -> Array:
        """Whether a term offers no resistance to a move."""
        return ~self.on_kink & (self.curvature == 0)

    def misfit(self, t: Array) -> Array:
        """The condition at `t`, less the multiplier that a term off its kink has been given."""
        return self.response(t - self.t)

    def response(self, dt: Array) -> Array:
        """What a move `dt` does to `condition`."""
        return jnp.where(self.on_kink, dt, self.curvature * dt)

    def corrected(self, t: Array, dy: Array) -> "Side":
        return self._replace(t=jnp.where(self.on_kink, self.t, t), multiplier=self.multiplier + dy)

    def released(self, terms: Terms, margin: Array) -> "Side":
        """A multiplier within `margin` of the end of its kink's slopes holds nothing in place."""
        low, high = map(terms.slope, around(self.t))
        margin = jnp.fmin(margin, jnp.finfo(self.t.dtype).eps ** _MOST_MARGIN * abs(high - low))
        loose = (self.multiplier - margin < low) | (self.multiplier + margin > high)
        return self._replace(on_kink=self.on_kink & ~loose)

    def holds(self, terms: Terms, t: Array, sigma: Array, error: Array) -> Flag:
        """Whether each multiplier is a slope of its term at `t`, as a prox step would show."""
        return (abs(terms.prox(t, self.multiplier, sigma).y - self.multiplier) <= error).all()

    def is_at_edge(self, terms: Terms, sigma: Array, band: Array) -> Array:
        """Whether a shift of its multiplier by `band` would pin a term, or free it."""

        def pinned(sign: Scalar) -> Array:
            return terms.prox(self.t, self.multiplier + sign * band, sigma).stiffness == sigma

        return (jax.vmap(pinned)(jnp.array([-1, 1], self.t.dtype)) != self.on_kink[None]).any(0)

    def condition(self, terms: Terms, t: Array) -> Array:
        """The distance from the kink, or else the slope."""
        t = self._moving(t)
        return jnp.where(self.on_kink, t - terms.kink(self.t), terms.slope(t))

    def lagrangian(self, terms: Terms, t: Array) -> Scalar:
        """Its derivative in the data is the value's."""
        at = jnp.where(self.on_kink, terms.kink(self.t), self.t)
        return (terms.value(at) + self.multiplier * (self._moving(t) - at)).sum()

    def _moving(self, t: Array) -> Array:
        """The solution's own position, with the derivative of `t`."""
        return self.t + (t - jax.lax.stop_gradient(t))
