"""Whose turn it is, among the steps of a schedule. Turns only go forward."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.control import select, when
from ..._base.types import Count, Flag, Scalar
from ..._model import Model, PrimalDual
from ..._steps.base import Move, Step
from ..._steps.sweep import Sweep

_MUCH = 4  # the factor by which a gap must fall to count as having fallen by much


class Turn(NamedTuple):
    rank: Array
    arriving: Flag  # whether the step has yet to take over from an earlier one
    sigma: Scalar  # that one's
    age: Count
    record: Scalar  # the gap, when it last fell by much
    waited: Count  # epochs since then

    @classmethod
    def of(cls, rank: Any, sigma: Scalar, arriving: Any = False, age: Any = 0) -> "Turn":
        rank, age, waited = (jnp.asarray(count, jnp.int32) for count in (rank, age, 0))
        return cls(rank, jnp.asarray(arriving), sigma, age, jnp.full_like(sigma, jnp.inf), waited)

    def after(self, move: Move, gap: Scalar, later: Sequence[Step], model: Model) -> "Turn":
        fell = _MUCH * gap < self.record
        same = self._replace(
            arriving=jnp.array(False),
            age=self.age + 1,
            record=jnp.where(fell, gap, self.record),
            waited=jnp.where(fell, 0, self.waited + 1),
        )
        if not later:
            return same
        choose = functools.partial(first_to_suit, later, model, move.point, move.state.sigma)
        rank = when(jnp.asarray(move.spent | move.slow), choose, self.rank)
        over = move.spent | (move.slow & (rank != later[-1].rank))
        return select(jnp.asarray(over), Turn.of(rank, move.state.sigma, arriving=True), same)


def first_to_suit(steps: Sequence[Step], model: Model, point: PrimalDual, sigma: Scalar) -> Array:
    """Its rank."""
    rank = jnp.int32(steps[-1].rank)
    for step in steps[-2::-1]:
        rank = jnp.where(step.suits(model, point, sigma), jnp.int32(step.rank), rank)
    return rank


def resumed(steps: Sequence[Step], saved: Turn | None, epochs: Count, sigma: Scalar) -> Turn:
    """The turn to go on with from a checkpoint, whose writer may have had other steps.

    A file with no turn is from a run that began with sweeps, if it had any.
    """
    last = Turn.of(steps[-1].rank, sigma)
    if saved is not None:
        return select(jnp.array([step.rank == saved.rank for step in steps]).any(), saved, last)
    for step in steps:
        if isinstance(step, Sweep) and step.most is not None:
            return select(epochs <= step.most, Turn.of(step.rank, sigma, age=epochs), last)
    return last
