"""The automatic step of RCS where an epoch is one subgradient step, or f holds a maximum.

There f goes up in most epochs, and the subgradient changes its size from piece to piece, so no
epoch can be judged by its own decrease. Instead each step is Polyak's, towards a level a little
below the best value. `StepRule.size` is that depth, and shrinks once the best value stops falling.
"""

import jax.numpy as jnp
from jax import Array

from ..._base.control import finite, ratio
from ..._base.types import Flag, Point, Scalar
from .step_rule import StepRule

_FIRST = 0.1  # of f, the first depth
_OVERSHOOT = 1.7  # times the height above the best value: crossing a valley also moves along it
# The epochs in which the best value must fall, and by what share of the depth.
_PATIENCE, _PROGRESS = 14, 0.03
# Factors on the depth: if it does not, if it falls at once, and if f leaps.
_CUT, _GROWTH, _UNDONE = 0.3, 1.5, 0.5
_SLACK = 3  # times the step that would reach the level by itself, which one block may take
_LEAP = 10  # depths above the best value, beyond its own size
# The share of a subgradient in the metric, which is free of units, and in each entry's recent use.
_SLOW, _FAST = 0.01, 0.05
_LEAST_USE = 1e-3
_ALIKE = 1.0  # the logarithm of a ratio of metrics that says more of the start than of the units


def start(value: Scalar, metric: Point) -> StepRule:
    depth = jnp.where(value == 0, 1e-3, _FIRST * abs(value))
    apart = jnp.log(metric) - jnp.log(metric).mean()
    metric = jnp.exp(apart - apart.clip(-_ALIKE, _ALIKE))
    return StepRule(depth, metric, value, jnp.int32(0), jnp.int32(0))


def aim(
    rule: StepRule, use: Point, g: Point, excess: Scalar
) -> tuple[StepRule, Point, Scalar, Point]:
    """The rule and the entries' `use` after the subgradient `g`, the step size, and what
    divides it for each entry.

    Entries that carry the subgradients zigzag, so they get shorter steps than the others.
    """
    g = finite(g)
    shares = g**2 / rule.metric
    shares = g.size * ratio(shares, shares.sum())
    idle = (g == 0) & (use < _LEAST_USE)
    metric = rule.metric * jnp.where(idle, 1, 1 + _SLOW * (shares - 1))
    metric = jnp.maximum(metric, jnp.finfo(g.dtype).tiny ** 0.5)
    use += _FAST * (shares - use)
    divisors = metric * jnp.sqrt(use + _LEAST_USE)
    return rule._replace(metric=metric), use, _step_size(rule, g, divisors, excess), divisors


def longest(rule: StepRule, r: Array, divisors: Array, excess: Scalar) -> Scalar:
    """For one block's step, with its part `r` of the subgradient."""
    return _SLACK * _step_size(rule, r, divisors, excess)


def _step_size(rule: StepRule, g: Array, divisors: Array, excess: Scalar) -> Scalar:
    """At which `g` would take f to the level, from its `excess` over the best value."""
    return ratio(rule.size + _OVERSHOOT * jnp.maximum(excess, 0), (g**2 / divisors).sum())


def after_epoch(rule: StepRule, after: Scalar, best: Scalar) -> tuple[StepRule, Flag]:
    """The next rule, and whether the epoch went so wrong that it should be undone."""
    undo = ~(after <= best + _LEAP * rule.size + abs(best)) | (after == -jnp.inf)
    timid = best - after > rule.size / 2
    best = jnp.where(undo, best, jnp.minimum(best, after))
    progress = rule.record - best > _PROGRESS * rule.size
    cut = ~progress & (rule.waited >= _PATIENCE)
    factor = jnp.where(undo, _UNDONE, jnp.where(timid, _GROWTH, jnp.where(cut, _CUT, 1.0)))
    return rule.renewed(factor, best, progress, cut), undo
