"""Nonconvex piecewise quadratic problems, as a sequence of convex ones.

Replacing the concave part of each term by its tangent gives a convex function that lies above f and
touches it. Each stage minimises that majorant, which lowers f. When a dual bound shows that the
majorant has nothing more to give, the point is stationary. A convex f is its own majorant.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ..._base.control import select
from ..._base.types import Count, Flag, Point, Rows
from ..._certify import stopping
from ..._certify.assess import bound, measure
from ..._certify.dual_bound import fall
from ..._model import Model, PrimalDual
from ..._steps.base import Context, Step
from ..base import Finding

_SHARE = 0.01  # of a stage's possible gain that may be left over
_MOST_LEFT = 1e-3  # of f, however much the stage has gained
_LONGEST_STAGE = 50  # steps, after which any gain will do


class Stage(NamedTuple):
    relaxed: Flag  # whether the convex relaxation is being solved first
    x: Point  # where the majorant touches f
    s: Rows
    age: Count  # steps on this majorant

    @classmethod
    def at(cls, point: PrimalDual, relaxed: Any = False) -> "Stage":
        return cls(jnp.asarray(relaxed), point.x, point.s, jnp.int32(0))


def majorised_epoch(
    step: Step, model: Model, point: PrimalDual, state: Any, stage: Stage, context: Context
) -> tuple[PrimalDual, Any, Stage, Finding]:
    upper = model.majorant(stage.x, stage.s, stage.relaxed)
    point, state, candidate = step.advance(upper, point, state, context)[:3]
    candidate = upper.with_zeros(candidate, state.sigma)
    found, gained = measure(model, candidate), fall(upper, stage.x, stage.s, candidate)
    size, rounding = stopping.yardstick(found), stopping.rounding_gap(found)
    enough = jnp.maximum(jnp.minimum(_SHARE * gained, _MOST_LEFT * size), rounding)
    wanted = stopping.wanted_gap(found, jnp.where(model.convex, 1, _SHARE) * context.tol)
    found = bound(upper, candidate, found, jnp.maximum(wanted, ~model.convex * enough))

    most = gained + found.gap  # that this stage can bring
    # Along a direction in which the majorant is flat, f may have fallen much further.
    most = jnp.maximum(most, model.value(stage.x, stage.s) - found.value - 2 * found.noise)
    residual = stopping.residual_of_gain(found, most, _SHARE)
    trusted = model.is_continuous() & ~stage.relaxed & ~jnp.isnan(residual)
    residual = jnp.where(trusted, residual, jnp.inf)
    evidence = select(model.convex, found, found.without_claims()._replace(residual=residual))

    solved = (found.gap <= enough) | (residual <= context.tol)
    solved = ~model.convex & (solved | ((stage.age >= _LONGEST_STAGE) & (gained > 0)))
    state, stage = select(
        solved,
        (step.follow(state), Stage.at(candidate)),
        (state, stage._replace(age=stage.age + 1)),
    )
    return point, state, stage, Finding.of(evidence, busy=solved & (gained > 2 * rounding))
