"""Minimise a function of the step length, given its first two derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._base.control import any_in_batch
from .._base.types import Count, Flag, Scalar

_FLAT = 0.05  # of the slope at the start: near enough to the minimum
_MOST_TRIALS = 24
_SHRINK, _GROW, _LEAP = 16, 8, 1e3  # with one side of the bracket missing; the most for Newton
_BISECT_EVERY = 3  # Newton's method alone may creep from kink to kink


class _Bracket(NamedTuple):
    trials: Count
    low: Scalar
    t: Scalar
    high: Scalar
    done: Flag


def line_search(derivatives: Callable[[Scalar], tuple[Scalar, Scalar]], slope: Scalar) -> Scalar:
    """Where the derivative along the step passes zero, by Newton's method inside a bracket."""

    def refine(bracket: _Bracket) -> _Bracket:
        trials, low, t, high, done = bracket
        first, second = derivatives(t)
        done |= abs(first) <= -_FLAT * slope
        low, high = jnp.where(first < 0, t, low), jnp.where(first < 0, high, t)
        guess = t - first / second
        between = jnp.where(low > 0, jnp.sqrt(low * high), t / _SHRINK)
        fallback = jnp.where(high < jnp.inf, between, _GROW * t)
        inside = (second > 0) & (guess > low) & (guess < jnp.minimum(high, _LEAP * t))
        inside &= (trials + 1) % _BISECT_EVERY > 0
        following = jnp.where(trials < _MOST_TRIALS, jnp.where(inside, guess, fallback), low)
        return _Bracket(trials + 1, low, jnp.where(done, t, following), high, done)

    zero = jnp.zeros_like(slope)
    start = _Bracket(jnp.int32(0), zero, zero + 1, zero + jnp.inf, ~(slope < 0))
    return lax.while_loop(
        lambda b: any_in_batch(~b.done) & (b.trials <= _MOST_TRIALS), refine, start
    ).t
