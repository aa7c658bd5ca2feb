"""`ProxLinear` with a leg of `RCS` epochs, where its own are dear or can get stuck.

Without a Jacobian to factor, `RCS` is the cheap way to get near, and goes first. A kink inside Φ
can hold the linearised steps, which subgradient steps walk along: there `RCS` goes second.
`ProxLinear` always has the last leg, since only it can test the result.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.control import when
from ..._base.node import static
from ..._base.types import Count, Flag, Point, Rows, Scalar
from ..._certify.evidence import Evidence
from ..._certify.status import RUNNING, Status
from ..._linalg.sparse import SparseFactor
from ..._model import Model
from ..._model.terms import Terms
from ..._read.objective import Objective
from ..._steps.base import Context
from ..base import Engine, Finding, Parts
from ..rcs.engine import RCSEngine, RCSState
from .engine import ProxLinearEngine, ProxLinearState

OPENING, SUBGRADIENTS, CLOSING = range(3)
_LONGEST_LEG = 1000  # epochs: the budget that RCS has alone
_PATIENCE = 100  # epochs in which a leg gains next to nothing


class Leg(NamedTuple):
    number: Array
    epochs: Count
    record: Scalar  # the best value, when it last fell by much
    waited: Count  # epochs since then

    @classmethod
    def of(cls, number: Any, value: Scalar) -> "Leg":
        return cls(jnp.asarray(number, jnp.int32), jnp.int32(0), value, jnp.int32(0))


class HybridState(NamedTuple):
    leg: Leg
    own: ProxLinearState
    rcs: RCSState


class Hybrid(Engine):
    own: ProxLinearEngine
    rcs: RCSEngine
    first_leg: int = static()

    def start(self, x: Point, nearby: Any) -> tuple[HybridState, Finding]:
        own, finding = self.own.start(x, None)
        leg = Leg.of(self.first_leg, finding.evidence.value)
        return HybridState(leg, own, self.rcs.start(own.point.x, None)[0]), finding

    def epoch(self, state: HybridState, context: Context) -> tuple[HybridState, Finding]:
        def linearise() -> tuple[HybridState, Finding]:
            own, finding = self.own.epoch(state.own, context)
            return state._replace(own=own), finding

        def subgradients() -> tuple[HybridState, Finding]:
            rcs, (found, halt, busy, _) = self.rcs.epoch(state.rcs, context)
            found = found.without_claims()._replace(y=state.own.point.y)
            return state._replace(rcs=rcs), Finding(found, halt, busy)

        leg, best = state.leg, context.best
        outcome = when(leg.number == SUBGRADIENTS, subgradients, (state, Finding.of(best)))
        new, finding = when(leg.number != SUBGRADIENTS, linearise, outcome)
        found = finding.evidence
        fell = found.value < leg.record - context.tol * abs(leg.record)
        waited = jnp.where(fell, 0, leg.waited + 1)
        leg = Leg(leg.number, leg.epochs + 1, jnp.where(fell, found.value, leg.record), waited)
        over = (finding.halt != RUNNING) | (waited >= _PATIENCE) | (leg.epochs >= _LONGEST_LEG)
        halt = jnp.where(over & (leg.number != CLOSING), jnp.int32(RUNNING), finding.halt)
        stalled = over & (leg.number == CLOSING) & (halt == RUNNING)
        halt, over = (
            jnp.where(stalled, jnp.int32(Status.STALLED), halt),
            over & (leg.number != CLOSING),
        )

        def hand_over() -> HybridState:
            fresh = self.start(jnp.where(found.value < best.value, found.x, best.x), None)[0]
            return fresh._replace(leg=fresh.leg._replace(number=leg.number + 1))

        return when(over, hand_over, new._replace(leg=leg)), finding._replace(halt=halt)

    def review(self, state: HybridState, stored: Evidence, tol: Scalar | None) -> Evidence:
        return self.own.review(state.own, stored, tol)

    def parts(self, state: HybridState) -> Parts:
        return {"leg": state.leg, **self.own.parts(state.own), **self.rcs.parts(state.rcs)}

    def assemble(self, parts: Parts, fresh: HybridState) -> HybridState:
        own = self.own.assemble(parts, fresh.own)
        if "leg" not in parts:  # from a machine on which a sparse factorisation made RCS needless
            return HybridState(fresh.leg._replace(number=jnp.int32(CLOSING)), own, fresh.rcs)
        return HybridState(parts["leg"], own, self.rcs.assemble(parts, fresh.rcs))

    def resume(self, state: HybridState, anew: HybridState, stuck: Flag) -> HybridState:
        leg = anew.leg._replace(number=jnp.where(stuck, anew.leg.number, state.leg.number))
        return HybridState(leg, anew.own, self.rcs.resume(state.rcs, anew.rcs, stuck))

    def is_supported(self) -> Flag:
        return self.own.is_supported()

    def project(self, x: Point) -> Point:
        return self.own.project(x)

    def rows_at(self, x: Point) -> tuple[Terms, Rows]:
        return self.own.rows_at(x)

    def model_at(self, x: Point) -> Model:
        return self.own.model_at(x)

    def undetermined(self, objective: Objective, state: HybridState, best: Evidence) -> Array:
        return self.own.undetermined(objective, state.own, best)

    def lengths(self, state: HybridState) -> Point:
        return self.own.lengths(state.own)

    def sparse_factor(self) -> SparseFactor | None:
        return self.own.sparse
