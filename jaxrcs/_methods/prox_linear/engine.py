"""An epoch of `ProxLinear`: linearise, solve for a step, and let f judge it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.batching import for_those
from ..._base.control import finite, irregular, ratio, select, when
from ..._base.node import static
from ..._base.types import Count, Flag, Point, Rows, Scalar
from ..._certify import first_order, plateau, second_order, stopping
from ..._certify.assess import measure
from ..._certify.evidence import Evidence
from ..._certify.status import RUNNING, Status
from ..._linalg.sparse import SparseFactor
from ..._model import Model, PrimalDual
from ..._model.rounding import ZERO
from ..._model.subproblem import Answer
from ..._model.terms import Constraints, Terms, inward_step
from ..._model.terms.elastic import penalised
from ..._read.binding import linearised
from ..._read.objective import Objective
from ..._read.rows import expansion
from ..._read.smooth_split import SmoothSplit
from ..._steps.base import Context
from ..._steps.subproblem import COLD_MARGIN
from ..base import Engine, Finding, Parts, are_supported
from . import damping, exact_penalty
from .locality import SHARE, Locality, Scales, or_one, survey
from .trials import try_step

_LEAST_MARGIN = 1e-4
# x is tested once the predicted fall is below this share of tol, or so many roundings.
_NEAR, _NOISY = 0.1, 100
_OUTDONE = 1.25  # times the predicted fall: Newton's method on an even power gains less
_LEAP = 100  # times its size, that one step must have moved an entry to be undone for losing it
_REFUTED = 3  # times the gain that the model left open: a greater fall refutes it, whatever tol is
_ESCAPE = 1e-3  # of the size of f: a point nearby must be so much lower to revive a stalled run
_RETREAT = 0.01  # of the way back, from a point where autodiff fails
# Under `vmap`: enough problems to outweigh the launch of a kernel, few enough to fit the cache.
_EPOCHS_AT_ONCE, _TESTS_AT_ONCE = 128, 32
_PATIENCE = 20  # epochs in which f does not fall: enough for the damping to span all scales
# An epoch in which conjugate gradients fail counts for so many, unless it gains so many tol.
_UNSOLVED, _WORTHWHILE = 7, 10
_CREEPING = 0.1  # of tol: a large problem's epoch is too dear to gain less, and counts as idle


class ProxLinearState(NamedTuple):
    point: PrimalDual
    previous: Point
    scales: Scales
    margin: Scalar  # how far the multipliers may be from the next ones, relatively
    idle: Count


class ProxLinearEngine(Engine):
    split: SmoothSplit
    kinked: tuple[bool, bool] = static()  # whether the formulas of H and of g hold a kink
    curved: bool = static()  # whether f has a smooth part, which nothing but curvature can model
    sparse: SparseFactor | None

    def is_supported(self) -> Flag:
        return are_supported(self.split.H, self.split.g)

    def start(self, x: Point, nearby: Any) -> tuple[ProxLinearState, Finding]:
        phi, H, g, _ = self.split
        x = g.project(x)
        s = phi(x)
        point = PrimalDual(x, s, finite(H.slope(s)), finite(g.slope(x)))
        beside = x + inward_step(g, x, irregular(x) * or_one(x))
        margin = jnp.asarray(COLD_MARGIN, x.dtype)
        state = ProxLinearState(
            point, beside, Scales.unknown(point, H, self.curved), margin, jnp.int32(0)
        )
        halt = jnp.where(g.domain_parts() == 0, Status.INFEASIBLE, RUNNING)
        return state, Finding.of(self._unchecked(point), halt)

    def review(self, state: Any, stored: Evidence, tol: Scalar | None) -> Evidence:
        """Stationarity is shown again by the next epoch."""
        assert stored.y is not None
        return self._unchecked(PrimalDual(stored.x, self.split.phi(stored.x), stored.y, stored.x))

    def parts(self, state: ProxLinearState) -> Parts:
        return {"prox_linear": state}

    def assemble(self, parts: Parts, fresh: Any) -> ProxLinearState:
        return parts["prox_linear"]

    def project(self, x: Point) -> Point:
        return self.split.g.project(x)

    def rows_at(self, x: Point) -> tuple[Terms, Rows]:
        return self.split.H, self.split.phi(x)

    def model_at(self, x: Point) -> Model:
        phi, s = self.split.phi, self.split.phi(x)
        near = expansion.Expansion(expansion.jacobian(phi, x, self.sparse), jnp.zeros_like(s))
        return linearised(self.split, x, s, near, self.eps, self.sparse)

    def undetermined(self, objective: Objective, state: ProxLinearState, best: Evidence) -> Array:
        phi, H, g, _ = self.split
        unfelt = (state.scales.columns == 0) & (state.scales.unit > 0)
        return plateau.undetermined(objective, H, g, phi(best.x), best, unfelt)

    def lengths(self, state: ProxLinearState) -> Point:
        return state.scales.lengths(state.point.x)

    def sparse_factor(self) -> SparseFactor | None:
        return self.sparse

    def epoch(self, state: ProxLinearState, context: Context) -> tuple[ProxLinearState, Finding]:
        blank = state, Finding.of(context.best)
        return for_those(
            jnp.asarray(context.running), lambda: self._step(state, context), blank, _EPOCHS_AT_ONCE
        )

    def _step(self, state: ProxLinearState, context: Context) -> tuple[ProxLinearState, Finding]:
        eps, (x, s, _, _) = self.eps, state.point
        tol = jnp.where(context.tol > 0, context.tol, stopping.sharp_tol(eps))
        local = survey(self.split, self.kinked, state.point, state.scales, tol, eps, self.sparse)
        local = local.after(x - state.previous)
        first, best, outcome = try_step(self.split, local, state.point, state.margin)
        scales, answer, accepted = local.scales, first.answer, outcome.is_accepted
        is_large = self.sparse is not None
        mu, bought = damping.next_damping(scales.damping, outcome), jnp.array(False)
        if scales.penalties is not None:
            before, after = (local.hard.violation(t) for t in (s, s + answer.image))
            dearer, bought = exact_penalty.next_penalties(
                *scales.penalties, answer.y, before, after, accepted
            )
            scales = scales._replace(penalties=(scales.penalties[0], dearer))
            accepted, mu = (
                accepted & ~bought,
                jnp.where(bought, jnp.maximum(mu, scales.damping), mu),
            )
        multipliers = select(answer.solved | accepted, (answer.y, answer.z), state.point[2:])
        point = PrimalDual(*select(accepted, (best.x, best.s), (x, s)), *multipliers)
        scales = scales._replace(
            largest=jnp.maximum(scales.largest, abs(point.x)),
            scaling=answer.scaling,
            damping=mu,
            curved=damping.uses_curvature(scales.curved, outcome, is_large) | self.curved,
            promised=jnp.where(accepted, 0, jnp.fmin(abs(outcome.predicted), local.problem.size)),
        )
        margin = jnp.sqrt(abs(outcome.predicted) / local.problem.size)
        margin = jnp.where(answer.solved, margin, COLD_MARGIN).clip(_LEAST_MARGIN, COLD_MARGIN)
        least = jnp.maximum(local.noise, is_large * _CREEPING * tol * local.problem.size)
        worthwhile = jnp.where(answer.solved, least, _WORTHWHILE * tol * local.problem.size)
        cheap = answer.solved | local.shape.hessian.is_direct
        idle = state.idle + jnp.where(cheap, ~bought, _UNSOLVED)
        idle = jnp.where(accepted & (outcome.actual > worthwhile), 0, idle).astype(jnp.int32)
        new = ProxLinearState(point, jnp.where(accepted, x, state.previous), scales, margin, idle)

        near = _NEAR * jnp.maximum(tol, stopping.usual_tol(eps)) * local.height
        near = jnp.maximum(near, _NOISY * local.noise)
        due = (outcome.predicted <= near) | (idle >= _PATIENCE) | self._negligible(new).any()
        new, found = for_those(
            due | (scales.penalties is not None),
            lambda: self._assess(local, state, new, answer, outcome, tol),
            (new, self._unchecked(point)),
            _TESTS_AT_ONCE,
        )
        sound = jnp.isfinite(scales.columns).all()
        new, found = when(~sound, lambda: self._retreat(state), (new, found))
        lost = local.lost & (state.previous != 0)
        lost &= abs(x) > _LEAP * abs(state.previous)
        new, found = when(lost.any(), lambda: self._undo(state, lost), (new, found))
        stuck = stopping.stuck_status(found, context.tol, eps)
        halt = jnp.where(sound, stuck, Status.NAN_SUBGRADIENT)
        return new, Finding.of(found, jnp.where(new.idle >= _PATIENCE, halt, RUNNING), busy=True)

    def _assess(
        self,
        local: Locality,
        state: ProxLinearState,
        new: ProxLinearState,
        answer: Answer,
        outcome: damping.Outcome,
        tol: Scalar,
    ) -> tuple[ProxLinearState, Evidence]:
        """For the new point: it is no higher than the old, which has little to gain."""
        problem, split, old, point = local.problem, self.split, state.point, new.point
        model = linearised(split, point.x, point.s, local.near, self.eps, self.sparse)
        found = measure(model, point)
        gain = first_order.open_gain(problem, local.hard, old.s, answer)
        gain = jnp.maximum(gain, outcome.actual - local.noise)
        if not split.H.is_exact:
            gain += found.size * first_order.slope_misfit(split.H, point.s, answer.y)
        is_numerical = not (split.H.is_exact and split.g.is_exact)
        reasons_to_doubt = [
            # If f fell by more than the model allows, its curvature holds only very near x.
            outcome.actual - local.noise > _OUTDONE * abs(outcome.predicted),
            # Reweighting overstates the curvature, so the next epoch must use the true one.
            is_numerical & ~local.scales.curved,
            # The curvature is that of the last epoch's multipliers: they must not have changed.
            state.scales.unit == 0,
            exact_penalty.have_moved(old.y, answer.y, local.hard, problem.slopes[0]),
            ((abs(point.x - old.x) > problem.radius) & (local.shape.effects > 0)).any(),
        ]
        gain = jnp.where(jnp.array(reasons_to_doubt).any(), jnp.inf, gain)
        residual = stopping.residual_of_local_gain(found, gain, SHARE)
        is_noisy = first_order.is_false_zero(split, problem, old.s, local.near.error, found)
        vanishing = self._negligible(new).any() & (gain <= 2 * abs(split.value(old.x, old.s)))
        vanishes = when(vanishing, lambda: self._vanishes(new), vanishing)
        residual = jnp.where(vanishes, 0, jnp.where(is_noisy, jnp.inf, residual))

        hidden = (problem.radius * problem.damping) @ abs(answer.d)
        lowered = damping.for_the_test(local.scales.damping, hidden, problem.enough / 10)
        little = outcome.predicted <= problem.enough
        spent = little & (outcome.is_accepted | outcome.is_idle)
        mu = jnp.where(spent, jnp.minimum(new.scales.damping, lowered), new.scales.damping)
        curved = new.scales.curved | (is_numerical & little)
        new = new._replace(
            scales=new.scales._replace(damping=mu, trimmed=found.size, curved=curved)
        )

        loosest = jnp.maximum(tol, stopping.usual_tol(self.eps))
        passed = residual <= loosest

        def confirm() -> tuple[ProxLinearState, Evidence]:
            felt = abs(answer.y) > self.eps**0.5 * problem.slopes[0]
            trusted = first_order.is_smooth_at(split.phi, problem, old.s, local.near.error, felt)
            trusted &= model.is_continuous() & passed
            claim = found._replace(residual=jnp.where(trusted, residual, jnp.inf))
            size = jnp.minimum(problem.size, local.height)
            limits = _NEAR * size * jnp.array([jnp.minimum(tol, stopping.usual_tol(self.eps)), tol])
            allowance = jnp.where(passed, (_REFUTED * gain).clip(*limits), _ESCAPE * size)
            allowance += ZERO * local.noise
            allowance += vanishes * 2 * abs(found.value)
            return self._look_around(local, old.s, answer.d, new, claim, allowance)

        ending = (passed | (new.idle == _PATIENCE)) & found.is_feasible(loosest)
        return when(ending, confirm, (new, found))

    def _look_around(
        self,
        local: Locality,
        s: Rows,
        step: Point,
        state: ProxLinearState,
        claim: Evidence,
        allowance: Scalar,
    ) -> tuple[ProxLinearState, Evidence]:
        """Start again from a point that is lower by the `allowance`, if there is one nearby. `s`
        holds the rows where `local` was surveyed."""
        split, problem, scales = self.split, local.problem, state.scales
        size = jnp.maximum(problem.size, _NOISY**2 * local.noise)
        unfelt = second_order.unfelt(split, problem, s, local.shape.effects, size)
        state = state._replace(scales=scales._replace(columns=jnp.where(unfelt, 0, scales.columns)))
        if scales.penalties is not None:
            split = split._replace(H=penalised(split.H, jnp.maximum(*scales.penalties)))
        lower, fall = second_order.lowest_around(
            split, problem, local.shape, state.point, step, size, self.data_eps, allowance
        )
        again, finding = self.start(lower, None)
        return select(fall > allowance, (again, finding.evidence), (state, claim))

    def _negligible(self, state: ProxLinearState) -> Array:
        """The entries that have shrunk to a rounding of what they were, but not to zero."""
        x = state.point.x
        return (x != 0) & (abs(x) <= self.eps * state.scales.largest)

    def _vanishes(self, state: ProxLinearState) -> Flag:
        """Whether f is zero but for those. Steps would only approach that, with no scale to say
        when they are near."""
        x = jnp.where(self._negligible(state), 0, state.point.x)
        value = self.split.value(x, self.split.phi(x))
        return abs(value) <= self.eps * abs(self.split.value(*state.point[:2]))

    def _retreat(self, state: ProxLinearState) -> tuple[ProxLinearState, Evidence]:
        """Autodiff failed here, as it does for a norm at zero. Go a little way back."""
        old = state.point
        x = old.x + _RETREAT * (state.previous - old.x)
        point = old._replace(x=x, s=self.split.phi(x))
        usable = jnp.isfinite(self.split.value(x, point.s) + point.s.sum())
        other_way = self.split.g.project(2 * old.x - state.previous)
        point, previous = select(usable, (point, state.previous), (old, other_way))
        new = state._replace(point=point, previous=previous, idle=state.idle + 1)
        return new, self._unchecked(point)

    def _undo(self, state: ProxLinearState, lost: Array) -> tuple[ProxLinearState, Evidence]:
        """The last step threw entries so far that f no longer feels them, as it does not feel the
        rate of an exponential that has died away. That is a plateau, and no solution."""
        x, scales = state.previous, state.scales
        point = state.point._replace(x=x, s=self.split.phi(x))
        largest = jnp.where(lost, abs(x), scales.largest)
        leap = ratio(scales.largest, largest, 1.0).max()
        scales = scales._replace(largest=largest, damping=scales.damping * _LEAP * leap)
        return state._replace(point=point, scales=scales), self._unchecked(point)

    def _unchecked(self, point: PrimalDual) -> Evidence:
        H, value, shortfall = self.split.H, self.split.value(point.x, point.s), None
        if H.has(Constraints):
            shortfall = jnp.where((H.violation(point.s) == 0).all(), 0, jnp.inf)
        value = jnp.where(jnp.isfinite(point.s).all() | ~jnp.isfinite(value), value, jnp.nan)
        return Evidence.of(point.x, point.y, value, shortfall=shortfall)
