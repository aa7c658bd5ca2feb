"""How far `ProxLinear` trusts its model: the damping, and whether curvature earns its place."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._base.control import finite, ratio
from ..._base.types import Flag, Scalar

FIRST = 0.1  # of the damping at which a step that cleared all terms would gain nothing
GOOD, _POOR, _LEAST_GAIN = 0.75, 0.25, 1e-4  # shares of the predicted fall
_EXACT, _MISPREDICTED = 0.05, 0.25  # errors in that fall
# What divides the damping after a step that was exact, good, and good only once corrected.
_EASING = 50, 5, 3
_MOST_EASING = 1e6
_MARKED = 0.1  # of the linear fall: less bending than that is not worth conjugate gradients
# After a poor step, a bad one and one that left the domain: times the damping, or times the
# damping that the step would just have felt.
_MORE = 2, 4, 10
_FELT = 0.3, 1, 4


class Outcome(NamedTuple):
    """Of a step: how much f fell, and what the model made of it."""

    actual: Scalar
    uncorrected: Scalar  # the same before any second-order correction
    linear: Scalar  # the fall of the linearised problem
    bending: Scalar  # what the curvature in use took from that
    full_bending: Scalar  # and what the true curvature would have
    length: Scalar  # squared, in the units of the damping
    noise: Scalar
    accuracy: Scalar  # to which the model was minimised

    @property
    def predicted(self) -> Scalar:
        return self.linear - self.bending

    @property
    def is_blurred(self) -> Flag:
        """Near a smooth minimum, steps still gain digits of x that the value cannot show."""
        return (abs(self.predicted) <= self.noise) & (self.actual >= -self.noise)

    @property
    def is_idle(self) -> Flag:
        """At a stationary point the step is the model's own error, and f rightly refuses it."""
        is_small = jnp.maximum(abs(self.predicted), abs(self.actual)) <= self.accuracy
        return self.is_blurred | (is_small & (self.predicted < 0))

    @property
    def is_accepted(self) -> Flag:
        return (self.actual > _LEAST_GAIN * abs(self.predicted)) | self.is_blurred


def next_damping(damping: Scalar, outcome: Outcome) -> Scalar:
    actual, uncorrected, predicted = outcome.actual, outcome.uncorrected, outcome.predicted
    felt = finite(ratio(abs(predicted), outcome.length))
    more = [jnp.maximum(a * damping, b * felt) for a, b in zip(_MORE, _FELT, strict=True)]
    cases = [
        (outcome.is_idle, damping / _EASING[1]),
        (~jnp.isfinite(actual), more[2]),
        (~outcome.is_accepted, more[1]),
        (actual < _POOR * predicted, more[0]),
        (abs(uncorrected - predicted) < _EXACT * predicted, damping / _EASING[0]),
        (uncorrected > GOOD * predicted, damping / _EASING[1]),
        (actual > GOOD * predicted, damping / _EASING[2]),
    ]
    for holds, then in reversed(cases):
        damping = jnp.where(holds, then, damping)
    return damping


def for_the_test(damping: Scalar, hidden: Scalar, allowed: Scalar) -> Scalar:
    """Damping that costs a step nothing may still hide more from the test than is `allowed`."""
    return damping * ratio(allowed, hidden, 1.0).clip(1 / _MOST_EASING, 1)


def uses_curvature(used: Flag, outcome: Outcome, is_dear: bool) -> Flag:
    """Keep a model while it predicts well, and else take the one that would have done better.

    Curvature that `is_dear` must also hold the step back markedly.
    """
    actual, linear, predicted = outcome.actual, outcome.linear, outcome.predicted
    bending = jnp.where(used, outcome.bending, outcome.full_bending)
    better = abs(actual - (linear - bending)) < abs(actual - linear)
    missed = abs(actual - predicted) > _MISPREDICTED * abs(predicted) + outcome.noise
    wanted = jnp.where(missed & jnp.isfinite(actual), better, used)
    return wanted & (bending > _MARKED * abs(linear)) if is_dear else wanted
