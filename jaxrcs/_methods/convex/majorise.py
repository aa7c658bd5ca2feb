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
from ..._certify.dual_bound import Candidate, fall
from ..._model import Model, PrimalDual
from ..._steps.base import Context, Move, Step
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


def end_of_step(
    step: Step, model: Model, upper: Model, move: Move, stage: Stage, context: Context
) -> tuple[Stage, Any, Finding]:
    """After a `move` on the majorant `upper`: the stage to go on with, and the step's state."""
    state, (candidate, tangent) = move.state, move.polished()
    candidate = upper.with_zeros(candidate, state.sigma)
    gained = fall(upper, stage.x, stage.s, candidate)
    if not model.is_constrained:  # the multipliers may show that it is the anchor that is best
        anchor = candidate._replace(x=stage.x, s=stage.s)
        candidate, gained = select(
            (gained < 0) & ~model.convex, (anchor, 0 * gained), (candidate, gained)
        )
    found = measure(model, candidate)
    size, rounding = stopping.yardstick(found), stopping.rounding_gap(found)
    enough = jnp.maximum(jnp.minimum(_SHARE * gained, _MOST_LEFT * size), rounding)
    wanted = stopping.wanted_gap(found, jnp.where(model.convex, 1, _SHARE) * context.tol)
    wanted = jnp.maximum(wanted, ~model.convex * enough)
    found = bound(upper, Candidate(candidate, tangent), found, None if move.polish else wanted)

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
    return stage, state, Finding.of(evidence, busy=solved & (gained > 2 * rounding))
