"""Run a schedule of steps on the model problem, and gather the evidence for the driver."""

import dataclasses
import functools
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.control import select, when
from ..._base.node import static
from ..._base.types import Flag, Point, Rows, Scalar
from ..._certify import linear_rows, plateau, rays, stopping
from ..._certify.assess import assess, measure
from ..._certify.conflict import conflict
from ..._certify.dual_bound import Candidate
from ..._certify.evidence import Evidence
from ..._certify.status import RUNNING, Status
from ..._model import Model, PrimalDual, rounding, scales
from ..._model.central import Central
from ..._read.objective import Objective
from ..._steps.base import Context, Move, Origin, Rank, Step
from ..._steps.interior.central import central
from ..._steps.interior.step import Interior
from ..base import Engine, Finding, Parts, are_supported
from . import restarts
from .majorise import Stage, end_of_step
from .start import start
from .state import ConvexState
from .turns import resumed


class Facts(NamedTuple):
    convex: bool
    rank: int | None  # of the only step that is to be compiled


class ConvexEngine(Engine):
    model: Model
    steps: tuple[Step, ...]
    has_constraints: bool = static()  # as rows or as bounds
    only: int | None = static(default=None)  # the rank of the one step that it is specialised to
    layouts: tuple[Model, ...] = ()  # once specialised, the model as each step wants it laid out

    def is_supported(self) -> Flag:
        model = self.model
        return are_supported(model.H, model.g) & (model.tight is None or model.convex)

    def facts(self, state: ConvexState | None = None) -> Facts:
        rank = int(state.turn.rank) if state and state.turn else None
        return Facts(self.model.known_convex or bool(self.model.convex), rank)

    def specialised(self, facts: Facts | None) -> "ConvexEngine":
        convex, only = facts or (self.model.known_convex, None)
        model = dataclasses.replace(self.model, known_convex=convex)
        laid = functools.cache(model.laid)
        layouts = tuple(laid(step.by_rows) for step in self.steps)
        return dataclasses.replace(self, model=model, only=only, layouts=layouts)

    def can_take(self, state: ConvexState) -> Flag | bool:
        return self.only is None or state.turn is None or state.turn.rank == self.only

    def start(self, x: Point, nearby: dict[str, Array] | None) -> tuple[ConvexState, Finding]:
        x = x if self.model.tight is None else self.model.tightened(self.model.g.project(x))[0]
        state, found = start(self.model, self.steps, x, nearby)
        halt: Any = RUNNING
        if self.has_constraints:
            halt = jnp.where(self.model.g.domain_parts() == 0, Status.INFEASIBLE, RUNNING)
        return self.stored(state), Finding.of(found, halt)

    def stored(self, state: ConvexState) -> ConvexState:
        pairs = zip(self.steps, state.steps, strict=True)
        return state._replace(steps=tuple(step.stored(own) for step, own in pairs))

    def loaded(self, stored: ConvexState) -> ConvexState:
        pairs = zip(self.steps, stored.steps, strict=True)
        return stored._replace(steps=tuple(step.loaded(own) for step, own in pairs))

    def epoch(self, state: ConvexState, context: Context) -> tuple[ConvexState, Finding]:
        model, outcome = self.model, self._take_turn(state, context)
        if model.known_convex:
            return outcome
        outcome = restarts.next_stage(model, self.steps, outcome, context)
        return restarts.look_around(model, self.steps, outcome, context)

    def undetermined(self, objective: Objective, state: Any, best: Evidence) -> Array | None:
        model, none = self.model, jnp.zeros(best.x.shape, bool)
        if model.known_convex:
            return None

        def on_plateau() -> Array:
            s, unfelt = model.rows(best.x), linear_rows.unfelt(model, best)
            return plateau.undetermined(objective, model.H, model.g, s, best, unfelt)

        return when(~model.convex, on_plateau, none)

    def review(self, state: ConvexState, stored: Evidence, tol: Scalar | None) -> Evidence:
        model, sigma = self.model, state.base_sigma
        point = model.point(stored.x, stored.y)
        found = measure(model, point)
        if not model.known_convex:
            sigma = jnp.where(sigma > 0, sigma, scales.natural_sigma(model, *point[:2], found.size))
        return assess(model, Candidate(point), found, tol, sigma, sigma)

    def central(self, state: ConvexState, size: Scalar, wanted: Flag) -> Central:
        """Of a lifted problem, whose only step is an interior one."""
        (step,) = self.steps
        assert isinstance(step, Interior)
        return central(step, self.model, state.point, step.loaded(state.steps[0]), size, wanted)

    def conflict(self, objective: Objective, state: ConvexState, thorough: bool) -> Array:
        return conflict(objective, self.model, state.point.x, state.point.y, thorough)

    def unchecked_multipliers(self, state: ConvexState) -> Rows | None:
        return state.point.y if isinstance(self.steps[-1], Interior) else None

    def rows_behind(self, name: str) -> np.ndarray | slice:
        step, match = self.steps[-1], re.match(r"interior\.rows\[(\d+)\]", name)
        if match and isinstance(step, Interior) and int(match[1]) < len(step.rows.cones):
            return step.rows.cones[int(match[1])].placement.coordinates
        return slice(None)

    def parts(self, state: ConvexState) -> Parts:
        steps = {step.name: own for step, own in zip(self.steps, state.steps, strict=True)}
        return {name: part for name, part in state._asdict().items() if name != "steps"} | steps

    def assemble(self, parts: Parts, fresh: ConvexState) -> ConvexState:
        """A step that the file does not have, as another release chose otherwise, starts warm."""
        point = parts["point"]
        base = jnp.where(parts["base_sigma"] > 0, parts["base_sigma"], fresh.base_sigma)
        states = tuple(
            step.adopted(parts[step.name])
            if step.name in parts
            else step.stored(step.enter(self.model, point, Origin.WARM, base))
            for step in self.steps
        )
        stage = parts.get("stage", Stage.at(point))
        turn = fresh.turn and resumed(self.steps, parts.get("turn"), parts["run"]["epochs"], base)
        return ConvexState(point, states, base, stage, parts.get("outside", fresh.outside), turn)

    def resume(self, state: ConvexState, anew: ConvexState, stuck: Flag) -> ConvexState:
        def confirmed(x: Point, s: Rows) -> Rows:
            return rounding.confirmed_rows(self.model, state.point._replace(x=x, s=s))

        point = state.point._replace(s=confirmed(state.point.x, state.point.s))
        stage = state.stage._replace(s=confirmed(state.stage.x, state.stage.s))
        steps = tuple(step.resume(own) for step, own in zip(self.steps, state.steps, strict=True))
        kept = state._replace(point=point, steps=steps, stage=stage, outside=anew.outside)
        return select(stuck, anew, kept)

    def _take_turn(self, state: ConvexState, context: Context) -> tuple[ConvexState, Finding]:
        if state.turn is None:
            return self._take(0, state, context)
        if self.only is not None:
            return self._take([int(s.rank) for s in self.steps].index(self.only), state, context)
        outcome = state, Finding.of(context.best, is_checked=True)
        for i, step in enumerate(self.steps):
            if not (step.needs_convexity and self.model.known_convex is False):
                take = functools.partial(self._take, i, state, context)
                outcome = when((state.turn.rank == step.rank) & context.running, take, outcome)
        return outcome

    def _take(self, i: int, state: ConvexState, context: Context) -> tuple[ConvexState, Finding]:
        """An epoch of step `i`."""
        model, step, turn, best = self.layouts[i], self.steps[i], state.turn, context.best
        if step.needs_convexity:
            model = dataclasses.replace(model, known_convex=True)
        if state.outside:
            context = context._replace(best=state.outside.guide(best))
        if turn:
            context = context._replace(age=turn.age, waited=turn.waited)
        if turn and i:
            state = when(turn.arriving, lambda: _handed_over(model, step, i, state), state)

        stage, own = state.stage, state.steps[i]
        is_majorised = model.is_piecewise and not model.known_convex and not step.is_local
        if is_majorised:
            seen = model.majorant(stage.x, stage.s, stage.relaxed)
            move = step.on(seen).advance(seen, state.point, own, context)
        else:
            seen = model.relaxed(stage.relaxed)
            move = step.advance(seen, state.point, own, context)
        turn = turn and turn.after(move, best.gap, self.steps[i + 1 :], model)
        state = state.with_step(i, move.state)._replace(point=move.point, turn=turn)

        def check() -> tuple[ConvexState, Finding]:
            if is_majorised:
                later, following, finding = end_of_step(step, model, seen, move, stage, context)
                checked = state.with_step(i, following)._replace(stage=later)
            else:
                point, found = self._certify(i, seen, move, own.sigma, state.base_sigma, context)
                checked, finding = (
                    state._replace(point=point),
                    Finding.of(found, busy=step.is_local),
                )
            finding = finding._replace(is_checked=jnp.array(True))
            return self._without_solution(checked, finding, best, context.tol)

        if move.polish is None or move.due is None:
            return check()
        due = move.due | context.is_last
        unchecked = Finding.of(Evidence.unchecked(model, move.candidate), is_checked=False)
        return when(due if model.known_convex else due | ~model.convex, check, (state, unchecked))

    def _certify(
        self, i: int, model: Model, move: Move, sigma: Scalar, base: Scalar, context: Context
    ) -> tuple[PrimalDual, Evidence]:
        """And the point to go on from. Where a step says that no certificate is due, the value is
        judged by the scales of the best point, unless those could decide the run."""
        step = self.steps[i]
        # Leave the certificate's linear solve to a later step that will do better for it. Interior
        # steps and row sweeps balance their own multipliers.
        patient = step.is_local and any(each.proves_quickly for each in self.steps[i + 1 :])
        tol = None if patient or move.polish or step.rank == Rank.ROW_SWEEP else context.tol

        def certify() -> Evidence:
            point, tangent = move.polished()
            point = model.with_zeros(point, sigma)
            if model.tight is None:
                found = measure(model, point, thorough=not step.is_local)
            else:
                point, found = _measure_tight(model, point)
            return assess(model, Candidate(point, tangent), found, tol, sigma, base)

        if move.due is None or move.polish:
            return move.point, certify()
        found = _with_scales_of(context.best, model, move.candidate)
        bounded = found.with_lower(context.best.lower)
        early = ~move.due & stopping.needs_own_scales(bounded, context.tol, self.eps)
        due = move.due | early
        if step.drifts:
            move = _with_fresh_rows(model, move, early)
        return move.point, when(due, certify, found)

    def _without_solution(
        self, state: ConvexState, finding: Finding, best: Evidence, tol: Scalar
    ) -> tuple[ConvexState, Finding]:
        """Halt on a proof that f is unbounded or that no point is feasible. Until a point is,
        getting nearer to that counts as progress."""
        model, (found, halt, busy, is_checked) = self.model, finding
        if self.has_constraints or model.joints or model.P:
            falls = (found.value < best.value) & best.is_feasible(tol) & (best.gap == jnp.inf)
            prove = functools.partial(rays.is_unbounded, model, found.x - best.x)
            halt = jnp.where(when(falls, prove, falls), jnp.int32(Status.DIVERGED), halt)
        if model.is_constrained:
            outside = ~found.is_feasible(tol)

            def refute() -> tuple[Flag, Rows]:
                """The weights take the place of the multipliers, for `conflict`."""
                assert found.y is not None
                proved, weights = rays.farkas(model, found.x, found.y)
                return proved, jnp.where(proved, weights, state.point.y)

            proved, y = when(outside, refute, (outside, state.point.y))
            halt = jnp.where(proved, jnp.int32(Status.INFEASIBLE), halt)
            state = state._replace(point=state.point._replace(y=y))
        if state.outside:
            record, nearer = state.outside.after(found, tol)
            state, busy = state._replace(outside=record), busy | nearer
        return state, Finding(found, halt, busy, is_checked)


def _handed_over(model: Model, step: Step, i: int, state: ConvexState) -> ConvexState:
    assert state.turn is not None
    point = state.point._replace(z=-model.gradient(state.point.x, state.point.y))
    stage = Stage.at(point, state.stage.relaxed)
    entered = step.enter(model, point, Origin.WARM, state.turn.sigma)
    return state.with_step(i, entered)._replace(point=point, stage=stage)


def _measure_tight(model: Model, point: PrimalDual) -> tuple[PrimalDual, Evidence]:
    """A point at which an atom has no value is outside the domain, however near the rows are.

    The origin stands in if it is no worse. Steps only approach the tip of a cone, and there they
    have no scale to say when they are near.
    """
    both, are_inside = jax.vmap(model.tightened)(jnp.stack([point.x, model.g.project(0 * point.x)]))
    (x, origin), (s, at_origin) = both, map(model.rows, both)
    is_better = are_inside[1] & (model.H.violation(at_origin) == 0).all()
    is_better &= model.value(origin, at_origin) <= model.value(x, s)
    x, s, is_inside = select(is_better, (origin, at_origin, are_inside[1]), (x, s, are_inside[0]))
    point = point._replace(x=x, s=s)
    found = measure(model, point)
    if found.shortfall is None:
        return point, found
    return point, found._replace(shortfall=jnp.where(is_inside, found.shortfall, jnp.inf))


def _with_fresh_rows(model: Model, move: Move, wanted: Flag) -> Move:
    """If `wanted`. A step that drifts has one `x` for its point and its candidate."""
    s = when(wanted, lambda: model.rows(move.point.x), move.point.s)
    return move._replace(point=move.point._replace(s=s), candidate=move.candidate._replace(s=s))


def _with_scales_of(best: Evidence, model: Model, point: PrimalDual) -> Evidence:
    found = best._replace(x=point.x, y=point.y, value=model.value(point.x, point.s))
    if model.is_constrained:
        found = found._replace(shortfall=jnp.full_like(found.value, jnp.inf))
    return found.without_claims()
