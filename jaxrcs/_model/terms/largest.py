"""The maximum of each group, or the sum of its k largest entries."""

import jax.numpy as jnp
from jax import Array, lax

from ..._base.control import ratio
from ..._base.node import static
from ..._base.ordering import bisect, kth_largest
from ..._base.tracing import traced_once
from .base import Prox
from .joint import ROUNDINGS, Joint


class Largest(Joint):
    """`low Σ t + width × (the sum of the k largest)`, where k need not be whole.

    Its multipliers are `low + width q`, with `0 ≤ q ≤ 1` and `Σ q = k`. Given the level of the
    k-th largest entry, it is a hinge in each entry. Entries that are not `present` count as −inf.
    The groups are of one size, and follow one another.
    """

    present: Array
    low: Array  # this and the next have a value for each entry, and k one for each group
    width: Array
    k: Array
    is_maximum: bool = static()  # that k is 1

    @traced_once
    def level(self, t: Array) -> Array:
        """For each entry, the k-th largest of its group."""
        groups, t = self.groups, jnp.where(self.present, lax.stop_gradient(t), -jnp.inf)
        level = (
            groups.max(t) if self.is_maximum else kth_largest(t.reshape(groups.count, -1), self.k)
        )
        return groups.spread(jnp.where(level == -jnp.inf, 0, level))

    @traced_once
    def value(self, t: Array) -> Array:
        """XLA may compute `t` twice, a bit apart. In this form a missed tie does no harm."""
        level = self.level(t)
        return self.slope(t) * (t - level) + self.centre() * level

    def height(self, t: Array) -> Array:
        return abs(self.slope(t) * t)

    @traced_once
    def slope(self, t: Array) -> Array:
        """Entries that tie at the level share what the larger ones leave of k."""
        level, total = self.level(t), self.groups.total
        above, tied = ((self.present & each).astype(t.dtype) for each in (t > level, t == level))
        share = ratio(self.groups.spread(self.k) - total(above), total(tied))
        return self.low + self.width * (above + tied * share)

    def slope_for(self, t: Array, y: Array) -> Array:
        return self.slope(lax.stop_gradient(y))

    def prox(self, t: Array, y: Array, sigma: Array) -> Prox:
        excess = self._excess(y + sigma * (t - self.level(t)))
        new, tied = self._clipped(excess), self._is_inside(excess)
        u = t + (y - new) / sigma
        return Prox(jnp.where(self.present, u, t), new, jnp.where(tied, sigma, jnp.zeros_like(t)))

    def gap(self, t: Array, y: Array) -> Array:
        """Each entry's hinge at the level has a gap of its own, if the multipliers add up."""
        eps, total, slope = ROUNDINGS * jnp.finfo(t.dtype).eps, self.groups.total, self.slope(t)
        deficit = self.deficit(y)
        fits = (abs(deficit) <= 4 * eps * total(abs(y) + abs(self.low))) & (y >= self.low)
        fits &= y <= self.low + self.width * self.present * (1 + eps)
        return jnp.where(fits, abs((slope - y) * (t - self.level(t))), jnp.inf)

    def slopes(self, like: Array) -> tuple[Array, Array]:
        return self.low, self.low + self.width * self.present

    def slopes_around(self, t: Array, error: Array) -> tuple[Array, Array]:
        slope = self.slope(t)
        return jnp.where(abs(t - self.level(t)) <= 2 * abs(error), self.low, slope), slope

    def clip(self, y: Array) -> Array:
        """Inside the box, with what the sum then lacks taken from those that have room."""
        low, high = self.slopes(y)
        y = y.clip(low, high)
        deficit, total = self.deficit(y), self.groups.total
        free = jnp.minimum(y - low, high - y)
        room = jnp.where(deficit > 0, high - y, y - low)
        room = jnp.where(total(free) >= abs(deficit), free, room)
        return (y + deficit * ratio(room, total(room))).clip(low, high)

    def deficit(self, y: Array) -> Array:
        """For each entry, what the multipliers of its group lack of their sum."""
        return self.width * self.groups.spread(self.k) - self.groups.total(y - self.low)

    def ends(self) -> tuple[Array, Array]:
        """Of each multiplier's range, without the upper one where the sum implies it."""
        low, high = self.slopes(self.low)
        return low, jnp.where((self.groups.spread(self.k) <= 1) & (high > low), jnp.inf, high)

    def room(self, y: Array) -> Array:
        low, high = self.ends()
        return jnp.minimum(y - low, high - y)

    def centre(self) -> Array:
        present = self.present.astype(self.low.dtype)
        share = ratio(self.groups.spread(self.k), self.groups.total(present))
        return self.low + self.width * present * share

    def easy_direction(self, diagonal: Array, t: Array) -> Array:
        return jnp.sqrt(diagonal)

    def is_at_edge(self, t: Array, y: Array, sigma: Array, band: Array, on_kink: Array) -> Array:
        """A tie takes two."""
        near = (
            self.present & (self.width > 0) & (self.room(y) + sigma * abs(t - self.level(t)) < band)
        )
        return near & (self.groups.total((near | on_kink).astype(jnp.int32)) > 1)

    def _excess(self, a: Array) -> Array:
        """`a − low`, less the shift of each group that makes the clipped entries add up."""
        groups, a = self.groups, a - self.low

        def is_past(shift: Array) -> Array:
            kept = jnp.where(self.present, (a - groups.spread(shift)).clip(0, self.width), 0)
            return groups.sum(kept) < self.k * groups.max(self.width)

        far = jnp.full(groups.count, jnp.finfo(a.dtype).max, a.dtype)
        top = groups.max(jnp.where(self.present, a, -far[0]))
        return a - groups.spread(bisect(is_past, -far, top)[0])

    def _clipped(self, excess: Array) -> Array:
        return self.low + jnp.where(self.present, excess.clip(0, self.width), 0)

    def _is_inside(self, excess: Array) -> Array:
        low, high = self.ends()
        return (excess > 0) & (excess < high - low) & (high > low)
