"""Constraints and maxima as ramps, so that interior points take them like any kink.

A constraint is a ramp with no upper end, or none at all. The entries of a maximum are ramps whose
knot is a common level; it drops out of the Newton system, and leaves their multipliers a fixed sum.
"""

import jax.numpy as jnp
from jax import Array

from .._base.control import ratio
from .base import Terms
from .constraints import Constraints
from .joint import Joint
from .largest import Largest
from .piecewise import Piecewise
from .ramps import Ramps, count_ramps


def has_ramps(terms: Terms) -> bool:
    polyhedral = all(isinstance(joint, Constraints | Largest) for joint, _ in terms.find(Joint))
    return polyhedral and isinstance(terms.elementwise, Piecewise)


def ramps_per_entry(terms: Terms) -> int:
    assert isinstance(terms.elementwise, Piecewise)
    return max(count_ramps(terms.elementwise), terms.has(Joint))


def ramps_of(terms: Terms) -> Ramps:
    assert isinstance(terms.elementwise, Piecewise)
    ramps = Ramps.of(terms.elementwise)
    for joint, placement in terms.find(Joint):
        shape = ramps_per_entry(terms), placement.length
        low, high, *others = (
            jnp.broadcast_to(a, shape) if len(a) else jnp.zeros(shape, a.dtype) for a in ramps[:5]
        )
        ends = (
            joint.ends() if isinstance(joint, Largest) else joint.slopes(placement.gather(low[0]))
        )
        pairs = zip((low, high), ends, strict=True)
        low, high = (table.at[0].set(placement.put(table[0], end)) for table, end in pairs)
        ramps = Ramps(low, high, *others, *ramps[5:])  # type: ignore[call-arg]
    return ramps


def centred(
    terms: Terms, t: Array, y: Array, margin: Array, share: Array
) -> tuple[Array, Array, Array]:
    """What the ramps begin with. A margin would spoil the sum of a maximum's multipliers, so they
    go a `share` of the way to being equal instead."""
    for joint, placement in terms.find(Largest):
        own, inside = placement.gather(t), joint.clip(placement.gather(y))
        t = placement.put(t, own - joint.level(own))
        y = placement.put(y, inside + share * (joint.centre() - inside))
        margin = placement.put(margin, jnp.finfo(t.dtype).eps * jnp.ones_like(own))
    return t, y, margin


def levelled(terms: Terms, t: Array, y: Array, stiffness: Array) -> tuple[Array, Array | float]:
    """`t` less the level of each maximum, and the change of `y` that restores their sums."""
    drift: Array | float = 0.0
    for joint, placement in terms.find(Largest):
        own, weights, total = placement.gather(t), placement.gather(stiffness), joint.groups.total
        weights = ratio(weights, total(weights))
        t = placement.put(t, own - total(weights * own))
        drift = placement.put(drift, weights * joint.deficit(placement.gather(y)))
    return t, drift
