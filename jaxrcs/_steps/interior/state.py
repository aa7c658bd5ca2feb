"""What interior-point steps carry from one to the next, and when they begin again."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.control import select
from ..._base.types import Count, Flag, Scalar
from ..._model.cones import Points
from ..base import Origin

UNDER_WAY = len(Origin)  # in place of an origin, once the steps have begun
_FALL = 0.7  # of its record: a step that leaves more of μ times the infeasibility is slow
_CAUTIOUS, _STUCK = 3, 15  # slow steps, after which the correction is dropped; the steps restart
_SHORT = 0.1  # a shorter first step shows that a warm start was not near
_JAMMED = 0.01  # a shorter step, after slow ones, shows that the start was too narrow


class InteriorState(NamedTuple):
    rows: Points
    entries: Points
    origin: Array  # of the multipliers to begin from, or `UNDER_WAY`
    sigma: Scalar  # the ratio of slopes to distances at the start
    slope: Scalar  # the usual one beside a kink
    mu: Scalar
    delta: Scalar  # the regularisation that the last solve asked for
    infeasibility: Scalar  # the share of the start's that is left
    record: Scalar  # that times μ, when it last fell by much
    slow_steps: Count  # since then
    has_widened: Flag

    @classmethod
    def fresh(
        cls, rows: Points, entries: Points, origin: Array, sigma: Scalar, slope: Scalar, mu: Scalar
    ) -> "InteriorState":
        zero, one, infinite = (jnp.asarray(number, mu.dtype) for number in (0, 1, jnp.inf))
        progress = one, infinite, jnp.int32(0), jnp.array(False)
        return cls(rows, entries, origin, sigma, slope, mu, zero, *progress)

    @property
    def is_cautious(self) -> Flag:
        return self.slow_steps >= _CAUTIOUS

    @property
    def is_probe(self) -> Flag:
        """Whether the step goes the full length: that ends the run if the active set is right."""
        return (self.origin == Origin.PROBE) | (self.origin == Origin.NEARBY)

    def after(self, length: Scalar, is_sound: Flag, eps: float) -> tuple["InteriorState", Flag]:
        """With the progress of a step of this `length`; and whether that is thrown away."""
        infeasibility = jnp.maximum(self.infeasibility * (1 - length), eps**0.5)
        merit, slow = self.mu * infeasibility, (self.record, self.slow_steps + 1)
        record, slow_steps = select(merit < _FALL * self.record, (merit, jnp.int32(0)), slow)

        widens = (length < _JAMMED) & self.is_cautious & ~self.has_widened
        discards = self.is_probe | ((self.origin == Origin.WARM) & (length < _SHORT)) | ~is_sound
        restarts = [  # the last that holds decides
            (slow_steps >= _STUCK, Origin.WARM),
            (widens, Origin.WIDE),
            (discards, Origin.COLD),
            (self.origin == Origin.NEARBY, Origin.WARM),
        ]
        origin = jnp.int32(UNDER_WAY)
        for holds, restart in restarts:
            origin = jnp.where(holds, int(restart), origin)
        progress: dict[str, Any] = {
            "infeasibility": infeasibility,
            "record": record,
            "slow_steps": slow_steps,
        }
        return self._replace(
            origin=origin, has_widened=self.has_widened | widens, **progress
        ), discards
