"""Run a schedule of steps on the model problem, and gather the evidence for the driver."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.control import select, when
from ..._base.node import static
from ..._base.types import Flag, Point, Rows, Scalar
from ..._certify import linear_rows, narrowing, plateau, rays, stopping
from ..._certify.assess import assess, measure
from ..._certify.dual_bound import least_value
from ..._certify.evidence import Evidence
from ..._certify.status import RUNNING, Status
from ..._model import Model, PrimalDual, feasibility, rounding, scales
from ..._model.terms import Largest, Terms
from ..._read.objective import Objective
from ..._steps.base import Context, Move, Origin, Rank, Step
from ..base import Engine, Finding, Parts, are_supported
from .majorise import Stage, majorised_epoch
from .outside import Outside
from .turns import Turn, first_to_suit, resumed

_MOST_INHERITED = 100  # times the base σ, for Newton steps on a changed problem; sweeps take 1
_RELAXATION_TOL, _RELAXATION_PATIENCE = 1e-3, 20  # it is only a start, so it is solved roughly
_STIFFER = 10  # times σ, after a stationary point that is worse than one seen before
_VERY_STIFF = -0.4  # as a power of eps, times σ: only terms within rounding of a kink land on it
_FLAT = 0.2  # as a power of the least float: a slope below that is zero, taken just beside zero
_FAR = 0.3  # as a power of its reciprocal: a minimiser further out than that stands for none
_STUCK = 30  # epochs without progress
_WORTHWHILE = 0.1  # of tol


class ADMMState(NamedTuple):
    point: PrimalDual
    steps: tuple[Any, ...]  # the state of each
    stage: Stage
    base_sigma: Scalar  # the ratio of slopes to distances at the start
    outside: Outside | None = None  # given constraints
    turn: Turn | None = None  # given several steps


class Facts(NamedTuple):
    convex: bool
    rank: int | None  # of the only step that is to be compiled


class ADMMEngine(Engine):
    model: Model
    steps: tuple[Step, ...]
    has_constraints: bool = static()  # as rows or as bounds
    only: int | None = static(default=None)  # the rank of the one step that it is specialised to
    layouts: tuple[Model, ...] = ()  # once specialised, the model as each step wants it laid out

    def is_supported(self) -> Flag:
        return are_supported(self.model.H, self.model.g)

    def facts(self, state: ADMMState | None = None) -> Facts:
        rank = int(state.turn.rank) if state and state.turn else None
        return Facts(bool(self.model.convex), rank)

    def specialised(self, facts: Facts | None) -> "ADMMEngine":
        convex, only = facts or (None, None)
        model = dataclasses.replace(self.model, known_convex=convex)
        laid = functools.cache(model.laid)
        layouts = tuple(laid(step.by_rows) for step in self.steps)
        return dataclasses.replace(self, model=model, only=only, layouts=layouts)

    def can_take(self, state: ADMMState) -> Flag | bool:
        return self.only is None or state.turn is None or state.turn.rank == self.only

    def start(self, x: Point, nearby: dict[str, Array] | None) -> tuple[ADMMState, Finding]:
        model, first, lowest = self.model, self.steps[0], self.model.g.lowest(x)
        point, balanced = self._if_all_can_be_least(model.point(model.g.project(x)), lowest)
        given = point.x
        if model.is_constrained and nearby is None:
            point = feasibility.approach(model, point)
        found = measure(model, point)
        size = scales.starting_size(model, found.size, found.value)
        base = sigma = scales.natural_sigma(model, point.x, point.s, size)
        if not model.g.is_exact:  # on a maximum the slopes vanish, and would allow any step
            base = sigma = jnp.maximum(sigma, (model.g.curvatures(point.x)[0] / model.norms).max())
        found = found.with_lower(least_value(model, lowest, point.s, sigma))
        if balanced is not None:
            found = found.with_lower(jnp.where(balanced, found.value - found.noise, -jnp.inf))
        origin: Any = Origin.COLD
        rank = first_to_suit(self.steps, model, point, sigma)
        if nearby is not None:
            y, old_base = nearby["point.y"], nearby["base_sigma"]
            if y.shape != point.y.shape:
                raise KeyError("point.y")
            warm = point._replace(y=y, z=-model.M._rmv(y))
            most = (1 if first.is_local else _MOST_INHERITED) * old_base
            inherited = jnp.minimum(nearby.get(f"{first.name}.sigma", old_base), most)
            usable = jnp.isfinite(model.norm(warm.y, warm.z) * inherited)
            point, origin, sigma, base = select(
                usable,
                (warm, Origin.WARM, inherited, old_base),
                (point, origin, sigma, base),
            )
        elif probing := [step.rank == rank for step in self.steps if step.can_probe]:
            promising = model.convex & (given != 0).any() & (point.x == given).all()
            promising &= jnp.array(probing).any()  # x may be the optimum already
            probe = self._with_slopes(point, sigma), Origin.SLOPES
            point, origin = select(promising, probe, (point, origin))
        # Zero says nothing about where the minimum is, so a nonconvex problem starts from ℓ1.
        relaxed = (model.H.can_relax() | model.g.can_relax()) & (point.x == 0).all()
        sigma = jnp.maximum(sigma, model.relaxed(relaxed).least_sigma(point.s))
        states = tuple(step.enter(model, point, origin, sigma) for step in self.steps)
        outside = Outside.at(found) if model.is_constrained else None
        halt = jnp.where(
            self.has_constraints & (model.g.domain_parts() == 0), Status.INFEASIBLE, RUNNING
        )
        turn = Turn.of(rank, sigma) if len(self.steps) > 1 else None
        state = ADMMState(point, states, Stage.at(point, relaxed), base, outside, turn)
        return state, Finding.of(found, halt)

    def epoch(self, state: ADMMState, context: Context) -> tuple[ADMMState, Finding]:
        seen = (
            context._replace(best=state.outside.guide(context.best)) if state.outside else context
        )
        state, finding = self._take_turn(state, seen)
        if self.has_constraints or self.model.joints:
            state, finding = self._without_solution(state, finding, context)
        if self.model.known_convex:
            return state, finding
        return self._look_around(*self._next_stage(state, finding, context), context)

    def undetermined(self, objective: Objective, state: ADMMState, best: Evidence) -> Array | None:
        model, none = self.model, jnp.zeros(best.x.shape, bool)
        if model.known_convex:
            return None

        def on_plateau() -> Array:
            s, unfelt = model.rows(best.x), linear_rows.unfelt(model, best)
            return plateau.undetermined(objective, model.H, model.g, s, best, unfelt)

        return when(~model.convex, on_plateau, none)

    def review(self, state: ADMMState, stored: Evidence, tol: Scalar | None) -> Evidence:
        model, sigma = self.model, state.base_sigma
        point = model.point(stored.x, stored.y)
        found = assess(model, point, measure(model, point), tol, sigma, sigma)
        return found.with_lower(least_value(model, model.g.lowest(point.x), point.s, sigma))

    def parts(self, state: ADMMState) -> Parts:
        steps = {step.name: own for step, own in zip(self.steps, state.steps, strict=True)}
        shared = {"point": state.point, "stage": state.stage, "base_sigma": state.base_sigma}
        return shared | steps | {"turn": state.turn, "outside": state.outside}

    def assemble(self, parts: Parts, fresh: ADMMState) -> ADMMState:
        """A step that the file does not have, as another release chose otherwise, starts warm."""
        point, base = parts["point"], parts["base_sigma"]
        states = tuple(
            parts[step.name]
            if step.name in parts
            else step.enter(self.model, point, Origin.WARM, base)
            for step in self.steps
        )
        turn = fresh.turn and resumed(self.steps, parts.get("turn"), parts["run"]["epochs"], base)
        return ADMMState(
            point, states, parts["stage"], base, parts.get("outside", fresh.outside), turn
        )

    def resume(self, state: ADMMState, anew: ADMMState, stuck: Flag) -> ADMMState:
        def confirmed(x: Point, s: Rows) -> Rows:
            return rounding.confirmed_rows(self.model, state.point._replace(x=x, s=s))

        point = state.point._replace(s=confirmed(state.point.x, state.point.s))
        stage = state.stage._replace(s=confirmed(state.stage.x, state.stage.s))
        pairs = zip(self.steps, state.steps, strict=True)
        steps = tuple(step.resume(self.model, own) for step, own in pairs)
        kept = state._replace(point=point, steps=steps, stage=stage, outside=anew.outside)
        return select(stuck, anew, kept)

    def _take_turn(self, state: ADMMState, context: Context) -> tuple[ADMMState, Finding]:
        if state.turn is None:
            return self._take(0, state, context)
        if self.only is not None:
            return self._take([int(s.rank) for s in self.steps].index(self.only), state, context)
        outcome = state, Finding.of(context.best)
        for i, step in enumerate(self.steps):
            if not (step.needs_convexity and self.model.known_convex is False):
                take = functools.partial(self._take, i, state, context)
                outcome = when((state.turn.rank == step.rank) & context.running, take, outcome)
        return outcome

    def _take(self, i: int, state: ADMMState, context: Context) -> tuple[ADMMState, Finding]:
        """An epoch of step `i`."""
        model, step, later = self.layouts[i], self.steps[i], self.steps[i + 1 :]
        point, own, stage, turn = state.point, state.steps[i], state.stage, state.turn
        if step.needs_convexity:
            model = dataclasses.replace(model, known_convex=True)
        if turn:
            context = context._replace(age=turn.age, waited=turn.waited)
        if turn and i:
            inherited = turn.sigma

            def hand_over() -> tuple[PrimalDual, Any, Stage]:
                handed = point._replace(z=-model.M._rmv(point.y))
                entered = step.enter(model, handed, Origin.WARM, inherited)
                return handed, entered, Stage.at(handed, stage.relaxed)

            point, own, stage = when(turn.arriving, hand_over, (point, own, stage))
        if model.is_piecewise and not model.known_convex and not step.is_local:
            point, own, stage, finding = majorised_epoch(step, model, point, own, stage, context)
            move = Move(point, own, point)
        else:
            relaxed, sigma = model.relaxed(stage.relaxed), own.sigma
            move = step.advance(relaxed, point, own, context)
            # Leave the certificate's linear solve to a later step that will do better for it. A row
            # sweep balances its own multipliers.
            patient = step.is_local and any(each.proves_quickly for each in later)
            tol = None if patient or step.rank == Rank.ROW_SWEEP else context.tol

            def certify() -> Evidence:
                point = relaxed.with_zeros(move.candidate, sigma)
                found = measure(relaxed, point, thorough=not step.is_local)
                return assess(relaxed, point, found, tol, sigma, state.base_sigma)

            if move.due is None:
                evidence = certify()
            else:
                evidence, due = _unchecked(relaxed, move.candidate, context.best), move.due
                bounded = evidence.with_lower(context.best.lower)
                early = ~due & stopping.needs_own_scales(bounded, context.tol, self.eps)
                if step.drifts:
                    move = _with_fresh_rows(model, move, early)
                evidence = when(due | early, certify, evidence)
            finding = Finding.of(evidence, busy=step.is_local)
        if turn:
            turn = turn.after(move, context.best.gap, later, model)
        states = (*state.steps[:i], move.state, *state.steps[i + 1 :])
        return state._replace(point=move.point, steps=states, stage=stage, turn=turn), finding

    def _without_solution(
        self, state: ADMMState, finding: Finding, context: Context
    ) -> tuple[ADMMState, Finding]:
        """Halt on a proof that f is unbounded or that no point is feasible. Until a point is,
        getting nearer to that counts as progress."""
        model, best, (found, halt, busy) = self.model, context.best, finding
        feasible = best.is_feasible(context.tol)
        falls = (found.value < best.value) & feasible & (best.gap == jnp.inf)
        unbounded = when(
            falls, lambda: rays.is_unbounded(model, found.x - best.x), jnp.array(False)
        )
        halt = jnp.where(unbounded, jnp.int32(Status.DIVERGED), halt)
        if state.outside:
            assert found.y is not None
            prove = functools.partial(rays.is_infeasible, model, found.x, found.y)
            infeasible = when(~found.is_feasible(context.tol), prove, jnp.array(False))
            halt = jnp.where(infeasible, jnp.int32(Status.INFEASIBLE), halt)
            outside, nearer = state.outside.after(found, context.tol)
            state, busy = state._replace(outside=outside), busy | nearer
        return state, Finding(found, halt, busy)

    def _next_stage(
        self, state: ADMMState, finding: Finding, context: Context
    ) -> tuple[ADMMState, Finding]:
        """End the relaxation once it is solved; leave a stationary point worse than the best."""
        model, best = self.model, context.best
        found, relaxed = finding.evidence, state.stage.relaxed
        solved = (found.residual <= _RELAXATION_TOL) | (context.idle >= _RELAXATION_PATIENCE)
        solved &= relaxed
        worse = found.value > best.value + found.noise + context.tol * best.size
        worse &= (found.residual <= context.tol) & ~relaxed

        def restart() -> ADMMState:
            y = jnp.where(solved, state.point.y, 0)
            point = model.point(jnp.where(solved, state.point.x, best.x), y)

            def enter(step: Step, own: Any) -> Any:
                capped = jnp.minimum(own.sigma, _MOST_INHERITED * state.base_sigma)
                sigma = jnp.where(solved, capped, _STIFFER * own.sigma)
                sigma = jnp.maximum(sigma, model.least_sigma(point.s))
                return step.enter(model, point, Origin.WARM, sigma)

            states = tuple(map(enter, self.steps, state.steps))
            return state._replace(point=point, steps=states, stage=Stage.at(point))

        found = found._replace(residual=jnp.where(relaxed, jnp.inf, found.residual))
        finding = Finding(found, finding.halt, finding.busy | solved)
        return when(solved | worse, restart, state), finding

    def _look_around(
        self, state: ADMMState, finding: Finding, context: Context
    ) -> tuple[ADMMState, Finding]:
        """From a point that is stationary or stuck, start again if there is a lower one nearby."""
        model, found = self.model, finding.evidence
        loosest = context.tol / narrowing.HEADROOM  # that may pass once the run is over
        stationary = (found.residual <= loosest) & found.is_feasible(loosest)
        stuck = (context.idle == _STUCK) & ~state.stage.relaxed

        def look() -> tuple[ADMMState, Finding]:
            here = select(stationary, found, context.best)
            allowance = _WORTHWHILE * context.tol * here.size + rounding.ZERO * here.noise
            lower, fall = linear_rows.lowest_around(model, here, allowance)
            again, first = self.start(lower, None)
            again = again._replace(outside=state.outside)  # or each approach would be progress
            return select(fall > allowance, (again, first), (state, finding))

        return when((stationary | stuck) & ~model.convex, look, (state, finding))

    def _if_all_can_be_least(self, point: PrimalDual, x: Point) -> tuple[PrimalDual, Flag | None]:
        """If the rows' terms are least at `x`, where those of the entries are, go there. Steps
        would only approach it, with no scale to say when they are near.

        A maximum has no least value, but its rows may all vanish there, with slopes that balance.
        The flag says so.
        """
        model = self.model
        s = model.moves(x) + model.c

        def is_least(terms: Terms, t: Array) -> Flag:
            return (abs(terms.least_slope(t)) <= jnp.finfo(t.dtype).tiny ** _FLAT).all()

        def balances() -> Flag:
            y = model.H.least_slope(s)
            error = rounding.of_pull(model, y)
            return (abs(model.M._rmv(y)) <= error).all() & is_least(model.g, x)

        near = (abs(x) < jnp.finfo(x.dtype).tiny ** -_FAR).all() & model.convex
        go = near & is_least(model.H, s) & (model.value(x, s) <= model.value(point.x, point.s))
        go &= ~(is_least(model.H, point.s) & is_least(model.g, point.x))
        balanced = None
        if model.H.has(Largest):
            balanced = when(near & (s == 0).all(), balances, jnp.array(False))
            go |= balanced
        return select(go, point._replace(x=x, s=s), point), balanced

    def _with_slopes(self, point: PrimalDual, sigma: Scalar) -> PrimalDual:
        """The multipliers of a very stiff prox: the slopes, or something between them on a kink."""
        model, sharp = self.model, sigma * self.eps**_VERY_STIFF
        y = model.H.prox(point.s, point.y, sharp).y
        return point._replace(y=y, z=model.g.prox(point.x, point.z, model.tau(point.x, sharp)).y)


def _with_fresh_rows(model: Model, move: Move, wanted: Flag) -> Move:
    """If `wanted`. A step that drifts has one `x` for its point and its candidate."""
    s = when(wanted, lambda: model.rows(move.point.x), move.point.s)
    return move._replace(point=move.point._replace(s=s), candidate=move.candidate._replace(s=s))


def _unchecked(model: Model, point: PrimalDual, best: Evidence) -> Evidence:
    """The value alone, with the scales of the best point."""
    found = best._replace(x=point.x, y=point.y, value=model.value(point.x, point.s))
    if model.is_constrained:
        found = found._replace(shortfall=jnp.full_like(found.value, jnp.inf))
    return found.without_claims()
