"""What a method asks of a step.

A step is a `Node` of static options and fixed data. What changes as it runs is its own
state: a NamedTuple of arrays with a field `sigma`, the ratio of slopes to distances that it works
with. Steps share nothing but the `PrimalDual` point. A checkpoint stores each array of a state
under the step's `name` and the field's.
"""

import abc
import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.node import Node
from .._base.types import Count, Flag, Rows, Scalar
from .._certify.dual_bound import Candidate
from .._certify.evidence import Evidence
from .._model import Model, PrimalDual

_SCRAMBLE = np.uint32(0x2545F491)  # any odd number with well-mixed bits


class Origin(enum.IntEnum):
    """Where the multipliers of a point came from, and so how far a step may trust them."""

    COLD = 0  # there are none
    WARM = 1  # from another step, or from a problem with another active set
    PROBE = 2  # there are none, but the point may be optimal already
    NEARBY = 3  # from a problem that may have the same active set
    WIDE = 4  # there are none, and a start that took wild terms lightly has jammed


class Context(NamedTuple):
    """What the driver knows at the start of an epoch. `epoch` and `key` are shared under `vmap`."""

    epoch: Count
    key: Array
    tol: Scalar
    best: Evidence
    first: Scalar  # the value at the start
    idle: Count  # epochs without progress
    running: Flag | bool = True  # under `vmap`, false for a problem whose epoch is thrown away
    age: Count | int = 0  # epochs since this step took over, if another is to follow
    waited: Count | int = 0  # of those, since the gap last fell by much
    is_last: Flag | bool = (
        False  # whether the run may end here, and so wants all that can be proved
    )

    def seed(self) -> Array:
        """32 bits that differ with the key and the epoch. JAX's generator compiles slowly."""
        first, second = jax.random.key_data(self.key)
        return (first * _SCRAMBLE + second + self.epoch.astype(jnp.uint32) + 1) * _SCRAMBLE


class Move(NamedTuple):
    """The result of an epoch.

    Attributes:
        point: where the next epoch starts.
        state: the step's own.
        candidate: a feasible point with multipliers, for the certificate.
        due: whether the candidate is worth a certificate; None if it always is.
        spent: whether a later step must take over.
        slow: whether one should that `suits` the point, other than the last.
        polish: makes a better candidate, if one is due. Its multipliers need no repair.
    """

    point: PrimalDual
    state: Any
    candidate: PrimalDual
    due: Flag | None = None
    spent: Flag | bool = False
    slow: Flag | bool = False
    polish: Callable[[], Candidate] | None = None

    def polished(self) -> Candidate:
        return self.polish() if self.polish else Candidate(self.candidate)


class Rank(enum.IntEnum):
    """The order in which steps take their turns. Checkpoints hold these numbers."""

    ROW_SWEEP = 10
    SWEEP = 20
    NARROW_SET = 25
    WORKING_SET = 30
    FINISH = 40


class Step(Node):
    name: ClassVar[str]
    rank: ClassVar[Rank] = Rank.FINISH
    by_rows: ClassVar[bool | None] = False  # the layout that it wants of a stored matrix, if any
    needs_convexity: ClassVar[bool] = False  # if so, it `suits` no other problem
    is_local: ClassVar[bool] = False  # true if it takes no linear solve, and so many epochs
    drifts: ClassVar[bool] = False  # whether `s` gathers rounding errors until a certificate is due
    can_probe: ClassVar[bool] = False  # whether it makes use of `Origin.PROBE`
    proves_quickly: ClassVar[bool] = False  # whether a few of its epochs give a tight bound
    needs_scales: ClassVar[bool] = True  # whether it reads σ, and the scales of the best point

    @abc.abstractmethod
    def enter(self, model: Model, point: PrimalDual, origin: Array | Origin, sigma: Scalar) -> Any:
        """The state to begin at `point` with. It is compiled several times, so it must be cheap."""

    @abc.abstractmethod
    def advance(self, model: Model, point: PrimalDual, state: Any, context: Context) -> Move:
        """One epoch."""

    def suits(self, model: Model, point: PrimalDual, sigma: Scalar) -> Flag | bool:
        """Whether it is worth a turn from `point` on. The last step must always be."""
        return True

    @abc.abstractmethod
    def describe(self, model: Model) -> str:
        """A phrase for `explain`."""

    def on(self, model: Model) -> "Step":
        """The same step, for a model with other terms."""
        return self

    def stored(self, state: Any) -> Any:
        """The state in shapes that follow from those of the problem alone."""
        return state

    def loaded(self, stored: Any) -> Any:
        return stored

    def adopted(self, stored: Any) -> Any:
        """A stored state from another call, which may have known more or less of the terms."""
        return stored

    def follow(self, state: Any) -> Any:
        """The state to go on with, after the model has changed a little."""
        return state

    def resume(self, state: Any) -> Any:
        """The state to go on with from a checkpoint, whose writer may have scaled the rows."""
        return state


def next_sigma(model: Model, s: Rows, state: Any, factor: Scalar, limit: Scalar) -> Scalar:
    """`factor` times σ, but not grown past `limit`, nor less than the terms and the state need."""
    sigma = jnp.minimum(state.sigma * factor, jnp.maximum(limit, state.sigma))
    return jnp.maximum(sigma, jnp.maximum(model.least_sigma(s), state.least_sigma))
