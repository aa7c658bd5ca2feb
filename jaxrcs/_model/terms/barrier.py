"""All the terms on one vector, as an interior point sees them: ramps, and cones for the 2-norms.

A constraint is a ramp with no upper end, or none at all. The entries of a maximum are ramps whose
knot is a common level; it drops out of the Newton system, and leaves their multipliers a fixed sum.
Joint terms use the first row of the arrays of an `Inside`.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.control import ratio, select
from ..._base.placement import Placement
from ..._base.types import Flag, Scalar
from ..._base.weights import Ease, Weights
from .base import Terms
from .cones import Cones, Ray
from .constraints import Constraints
from .joint import Joint
from .largest import Largest
from .norms import Norms
from .piecewise import Piecewise
from .ramps import Inside, Ramps, count_ramps

_MOST_LOST = 0.25  # one half is the mirror image of the other, for `abs`


class Aims(NamedTuple):
    """The prices that a step aims at."""

    ramps: tuple[Array, Array]
    cones: list[Ray]


def count_rows(terms: Terms) -> int:
    """Of the arrays of an `Inside`."""
    assert isinstance(terms.elementwise, Piecewise)
    return max(count_ramps(terms.elementwise), terms.has(Joint))


class Barrier(NamedTuple):
    terms: Terms
    ramps: Ramps

    @classmethod
    def of(cls, terms: Terms) -> "Barrier":
        assert isinstance(terms.elementwise, Piecewise)
        ramps = Ramps.of(terms.elementwise)
        for joint, placement in terms.find(Joint):
            shape = count_rows(terms), placement.length
            tables = [jnp.broadcast_to(a if len(a) else a.sum(), shape) for a in ramps[:5]]
            if isinstance(joint, Largest | Constraints):
                tables[:2] = _put(placement, tuple(tables[:2]), joint.ends())
            ramps = Ramps._make([*tables, *ramps[5:]])
        return cls(terms, ramps)

    @property
    def is_curved(self) -> bool:
        assert isinstance(self.terms.elementwise, Piecewise)
        return self.terms.elementwise.quadratic is not None or self.terms.has(Norms)

    def count_ends(self, entries: int) -> Scalar:
        return sum((c.count_ends() for c, _ in self._cones()), self.ramps.count_ends(entries))

    def slope(self, t: Array, point: Inside) -> Array:
        return self.ramps.slope(t, point)

    def enter(self, t: Array, y: Array, margin: Scalar, share: Scalar, scale: Array) -> Inside:
        """A `margin` would spoil the sum of a maximum's multipliers, so they go a `share` of the
        way to being equal instead."""
        margins = margin
        for joint, placement in self.terms.find(Largest):
            own, inside = placement.gather(t), joint.clip(placement.gather(y))
            t = placement.put(t, own - joint.level(own))
            y = placement.put(y, inside + share * (joint.centre() - inside))
            margins = placement.put(margins, jnp.full_like(own, jnp.finfo(t.dtype).eps))
        point = self.ramps.enter(t, y, margins, scale)
        for cones, placement in self._cones():
            entered = cones.enter(placement.gather(t), placement.gather(y), margin)
            point = _put(placement, point, entered)
        return point

    def rein(self, point: Inside, most: Scalar, mu: Scalar) -> Inside:
        """A maximum goes without where that would take much of its multipliers' sum."""
        reined = self.ramps.rein(point, most, mu)
        for joint, placement in self.terms.find(Largest):
            before, after = (_own(placement, each) for each in (point, reined))
            lost = abs(joint.deficit(after.Y)) > _MOST_LOST * joint.groups.total(before.room_low)
            reined = _put(placement, reined, select(lost, before, after))
        for _, placement in self._cones():
            reined = _put(placement, reined, _own(placement, point))
        return reined

    def centre(self, point: Inside, mu: Scalar) -> Inside:
        centred = self.ramps.centre(point, mu)
        for cones, placement in self._cones():
            centred = _put(placement, centred, cones.centre(_own(placement, point), mu))
        return centred

    def stiffness(self, point: Inside, most: Array) -> Array:
        """For each ramp, and for each cone before it is eased."""
        found = self.ramps.stiffness(point, most)
        for cones, placement in self._cones():
            own = cones.stiffness(_own(placement, point))[0]
            found = jnp.minimum(_put(placement, found, own), most)
        return found

    def weights(self, point: Inside, diagonal: Array) -> Weights:
        level = self.terms.weights(diagonal, diagonal).eases
        eases = [e for e in level if all(e.placement is not p for _, p in self._cones())]
        for cones, placement in self._cones():
            eased = cones.stiffness(_own(placement, point))[1:]
            eases.append(Ease(placement, cones.norms.groups, *eased))
        return Weights(diagonal, tuple(eases))

    def levelled(self, t: Array, y: Array, diagonal: Array) -> tuple[Array, Array | float]:
        """`t` less the level of each maximum, and the change of `y` that restores their sums."""
        drift: Any = 0.0
        for joint, placement in self.terms.find(Largest):
            own, total = placement.gather(t), joint.groups.total
            shares = ratio(placement.gather(diagonal), total(placement.gather(diagonal)))
            t = placement.put(t, own - total(shares * own))
            drift = placement.put(drift, shares * joint.deficit(placement.gather(y)))
        return t, drift

    def aims(self, point: Inside, mu: Scalar, last: Inside, wary: Flag) -> Aims:
        """The prices that would put each end at `mu`, less the second-order error of `last`.

        That correction can make the steps cycle, so a `wary` step goes without.
        """
        trust = jnp.where(wary, 0, 1)
        cones = [c.aims(_own(p, point), mu, _own(p, last), trust) for c, p in self._cones()]
        return Aims(self.ramps.aims(point, mu, last, trust), cones)

    def pull(self, t: Array, point: Inside, aims: Aims) -> Array:
        """`ΔY = stiffness × (pull + Δt)`, with the eases of `weights`."""
        pull = self.ramps.pull(t, point, aims.ramps)
        for (_, placement), aim in zip(self._cones(), aims.cones, strict=True):
            pull = _put(placement, pull, placement.gather(t) - aim.tail)
        return pull

    def step(self, point: Inside, aims: Aims, dY: Array) -> Inside:
        step = self.ramps.step(point, aims.ramps, dY)
        for (cones, placement), aim in zip(self._cones(), aims.cones, strict=True):
            step = _put(
                placement, step, cones.step(_own(placement, point), aim, _own(placement, dY))
            )
        return step

    def rates(self, point: Inside, step: Inside) -> Array:
        """The reciprocals of how far the prices, and the multipliers, can go and stay inside."""
        _, *falls = (-ratio(change, now) for change, now in zip(step, point, strict=True))
        each, found = (jnp.maximum(*falls[2:]), jnp.maximum(*falls[:2])), []
        for cones, placement in self._cones():
            each = _put(placement, each, (0.0, 0.0))
            found.append(jnp.stack(cones.rates(_own(placement, point), _own(placement, step))))
        return functools.reduce(jnp.maximum, found, jnp.stack([a.max(initial=0) for a in each]))

    def _cones(self) -> Iterator[tuple[Cones, Placement]]:
        return ((Cones(norms), placement) for norms, placement in self.terms.find(Norms))


def _own(placement: Placement, tables: Any) -> Any:
    return jax.tree.map(lambda table: placement.gather(table[0]), tables)


def _put(placement: Placement, tables: Any, values: Any) -> Any:
    def put(table: Array, own: Array) -> Array:
        return jnp.concatenate([placement.put(table[0], own)[None], table[1:]])

    return jax.tree.map(put, tables, values)
