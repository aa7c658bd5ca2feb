"""When a run on nonconvex terms begins again: after its relaxation, and from a lower point."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from ..._base.control import select, when
from ..._certify import linear_rows, narrowing
from ..._model import Model, rounding
from ..._steps.base import Context, Origin, Step
from ..base import Finding
from .majorise import Stage
from .start import MOST_INHERITED, start
from .state import ConvexState

_RELAXATION_TOL, _RELAXATION_PATIENCE = 1e-3, 20  # it is only a start, so it is solved roughly
_STIFFER = 10  # times σ, after a stationary point that is worse than one seen before
_STUCK = 30  # epochs without progress
_WORTHWHILE = 0.1  # of tol

Outcome = tuple[ConvexState, Finding]


def next_stage(model: Model, steps: Sequence[Step], outcome: Outcome, context: Context) -> Outcome:
    """End the relaxation once it is solved; leave a stationary point worse than the best."""
    (state, finding), best = outcome, context.best
    found, relaxed = finding.evidence, state.stage.relaxed
    solved = (found.residual <= _RELAXATION_TOL) | (context.idle >= _RELAXATION_PATIENCE)
    solved &= relaxed
    worse = found.value > best.value + found.noise + context.tol * best.size
    worse &= (found.residual <= context.tol) & ~relaxed

    def restart() -> ConvexState:
        y = jnp.where(solved, state.point.y, 0)
        point = model.point(jnp.where(solved, state.point.x, best.x), y)

        def enter(step: Step, own: Any) -> Any:
            capped = jnp.minimum(own.sigma, MOST_INHERITED * state.base_sigma)
            sigma = jnp.where(solved, capped, _STIFFER * own.sigma)
            sigma = jnp.maximum(sigma, model.least_sigma(point.s))
            return step.enter(model, point, Origin.WARM, sigma)

        states = tuple(map(enter, steps, state.steps))
        return state._replace(point=point, steps=states, stage=Stage.at(point))

    found = found._replace(residual=jnp.where(relaxed, jnp.inf, found.residual))
    finding = finding._replace(evidence=found, busy=finding.busy | solved)
    return when(solved | worse, restart, state), finding


def look_around(model: Model, steps: Sequence[Step], outcome: Outcome, context: Context) -> Outcome:
    """From a point that is stationary or stuck, start again if there is a lower one nearby."""
    state, finding = outcome
    found, loosest = finding.evidence, context.tol / narrowing.HEADROOM  # that may pass in the end
    stationary = (found.residual <= loosest) & found.is_feasible(loosest)
    stuck = (context.idle == _STUCK) & ~state.stage.relaxed

    def look() -> Outcome:
        here = select(stationary, found, context.best)
        allowance = _WORTHWHILE * context.tol * here.size + rounding.ZERO * here.noise
        lower, fall = linear_rows.lowest_around(model, here, allowance)
        again, first = start(model, steps, lower, None)
        again = again._replace(outside=state.outside)  # or each approach would be progress
        return select(fall > allowance, (again, Finding.of(first, is_checked=True)), outcome)

    return when((stationary | stuck) & ~model.convex, look, outcome)
