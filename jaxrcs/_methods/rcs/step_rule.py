"""The step size of RCS when the user gives none, for a sum that is swept in several blocks.

The step for entry `i` is `size / metric[i]`. The metric is `Σⱼ (∂fⱼ/∂xᵢ)²` over the summands of f,
which makes the rule blind to the scale of each column. `size` is in units of f, and is steered by
comparing each epoch's actual decrease with the decrease that its subgradients predict.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.control import ratio
from ..._base.types import Count, Flag, Point, Scalar
from ..._read.programs import program, winners
from ..._read.rows.cache import Cache, Cached

_PROBES = 8


class StepRule(NamedTuple):
    size: Scalar
    metric: Point
    record: Scalar  # the best value when progress was last made
    waited: Count  # epochs since then
    cuts: Count  # how often the size was cut for lack of progress

    @classmethod
    def start(cls, value: Scalar, subgradient: Point, metric: Point) -> "StepRule":
        aim = jnp.where(value == 0, 1e-3, 0.1 * abs(value))
        size = ratio(aim, (subgradient**2 / metric).sum(), aim)
        return cls(size, metric, value, jnp.int32(0), jnp.int32(0))

    def after_epoch(
        self, after: Scalar, best: Scalar, predicted: Scalar
    ) -> tuple["StepRule", Flag]:
        """The next rule, and whether the epoch went so wrong that it should be undone."""
        undo = ~(after <= best + jnp.maximum(2 * predicted, 0)) | ~jnp.isfinite(predicted)
        undo |= after - best > abs(best)
        timid = ~undo & (best - after > 0.5 * predicted)
        best = jnp.fmin(best, after)
        progress = self.record - best > 0.1 * predicted
        # Patience grows as the steps shrink, so that slow directions are not cut short.
        cut = ~progress & (self.waited >= 3 + self.cuts)
        factor = jnp.where(undo, 0.5, jnp.where(timid, 1.5, jnp.where(cut, 0.5, 1.0)))
        return self.renewed(factor, best, progress, cut), undo

    def renewed(self, factor: Scalar, best: Scalar, progress: Flag, cut: Flag) -> "StepRule":
        reset = progress | cut
        return StepRule(
            self.size * factor.astype(self.size.dtype),
            self.metric,
            jnp.where(reset, best, self.record),
            jnp.where(reset, 0, self.waited + 1),
            self.cuts + cut,
        )


def measure_metric(cached: Cached, cache: Cache, x: Point, key: Array) -> Point:
    """Give each summand of f a random sign; the mean squared gradient is then the metric.

    The pieces of a maximum count as summands, since any of them may come to lead.
    """
    flow = cached.cut.flow

    def probe(total: Point, key: Array) -> tuple[Point, None]:
        def signed(eqn: program.Eqn, values: Sequence[Any]) -> Sequence[Any]:
            whole = eqn.op == "reduce_sum" and flow.avals[eqn.outs[0]].size == 1
            if not (whole or (eqn.op == "reduce_max" and flow.avals[eqn.outs[0]].is_real)):
                return winners.rule(eqn, values)
            (terms,) = values
            fixed = jax.lax.stop_gradient(terms)
            signs = jax.random.normal(key, terms.shape, terms.dtype)
            moves = jnp.where(jnp.isfinite(fixed), signs * (terms - fixed), 0)
            return [program.apply(eqn, [fixed])[0] + moves.sum(tuple(eqn.params["axes"]))]

        zeta = jax.grad(lambda cache: cached.tail(cache, signed)[1])(cache)
        return total + cached.pull_all(x, zeta) ** 2 / _PROBES, None

    return jax.lax.scan(probe, jnp.zeros_like(x), jax.random.split(key, _PROBES))[0]


def fill_metric(metric: Point) -> Point:
    """Entries that f ignores for now get the largest value, and so the most careful steps."""
    metric = jnp.where(jnp.isfinite(metric), metric, 0)
    return jnp.where(metric > 0, metric, jnp.where(metric.max() > 0, metric.max(), 1))
