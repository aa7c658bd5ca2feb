"""An epoch that takes one interior-point step on the model. It never reads the certificate."""

import functools
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..._base.control import select, when
from ..._base.types import Rows, Scalar
from ..._model import Model, PrimalDual
from ..._model.cones import Cones
from ..._reduce.scaling import Units, equilibrate
from ..base import Context, Move, Origin, Step
from .mehrotra import Iterate, Programme, predictor_corrector
from .polish import polished
from .regularisation import Norms, allowed_error, least_delta, rebalanced, regularised
from .start import first_iterate
from .state import UNDER_WAY, InteriorState

_LEAST_MU = 1e-3  # of a rounding error of each slack's share of f
_CONELESS_FALL = 0.01  # of μ in a step, where there is no slack and μ only sets the regularisation
_CENTRING = 1e-4  # of the size of f: the gap at which steps on cones stop to meet the rows
_ROUNDED = 0.01  # of a rounding error of the multipliers: the imbalance that a polish may leave
_NEAR = 3  # times `tol`: the gap is about the sum of slack times dual, and seldom so much less


class Interior(Step):
    """Its fields are what the steps need of a model, made once."""

    rows: Cones
    entries: Cones
    units: Units
    curvature: Scalar  # the most of the smooth terms, in those units

    name: ClassVar[str] = "interior"
    can_probe: ClassVar[bool] = True
    proves_quickly: ClassVar[bool] = True
    needs_scales: ClassVar[bool] = False

    @classmethod
    def of(cls, model: Model, units: Units | None = None) -> "Interior":
        (n, d), units = model.M.shape, units or equilibrate(model)
        rows, entries = Cones.of(model.H, n), Cones.of(model.g, d)
        of_entries = entries.curvature, model.form.diagonal if model.form else None
        curvatures = [(own / units.columns).max() for own in of_entries if own is not None]
        curvatures += [] if rows.curvature is None else [(rows.curvature * units.rows).max()]
        return cls(rows, entries, units, jnp.asarray(sum(curvatures), model.c.dtype))

    def on(self, model: Model) -> "Interior":
        return self.of(model, self.units)

    def describe(self, model: Model) -> str:
        return f"Newton steps on all of x, by {model.solver.describe()}"

    def enter(
        self, model: Model, point: PrimalDual, origin: Array | Origin, sigma: Scalar
    ) -> InteriorState:
        points, zero = (
            (self.rows.blank(sigma.dtype), self.entries.blank(sigma.dtype)),
            jnp.zeros_like(sigma),
        )
        origin = jnp.asarray(origin, jnp.int32)
        if model.tight is not None:  # no active set tells where the new unknowns are
            origin = jnp.where(origin == Origin.PROBE, int(Origin.COLD), origin)
        if self.rows.is_mixed:
            origin = jnp.where(origin == Origin.NEARBY, int(Origin.WARM), origin)
        return InteriorState.fresh(*points, origin, sigma, zero, zero)

    def follow(self, state: InteriorState) -> InteriorState:
        return state._replace(origin=jnp.int32(Origin.WARM))

    def resume(self, state: InteriorState) -> InteriorState:
        return self.follow(state)

    def stored(self, state: InteriorState) -> InteriorState:
        return state._replace(
            rows=self.rows.padded(state.rows), entries=self.entries.padded(state.entries)
        )

    def loaded(self, stored: InteriorState) -> InteriorState:
        rows, entries = self.rows.unpadded(stored.rows), self.entries.unpadded(stored.entries)
        return stored._replace(rows=rows, entries=entries)

    def adopted(self, stored: InteriorState) -> InteriorState:
        fits = self.rows.fits(stored.rows) & self.entries.fits(stored.entries)
        return select(fits | (stored.origin != UNDER_WAY), stored, self.follow(stored))

    def gap_of(self, state: InteriorState) -> Scalar:
        """The sum of each slack times its dual; inf if the steps are to begin again."""
        gap = state.mu * (self.rows.degree + self.entries.degree)
        return jnp.where(state.origin == UNDER_WAY, gap, jnp.inf)

    def programme(self, model: Model, s: Rows) -> Programme:
        """For a step from a point that has these rows."""
        return Programme(self.rows, self.entries, lambda x: (s, x), model.gradient, model.kkt)

    def advance(
        self, model: Model, point: PrimalDual, state: InteriorState, context: Context
    ) -> Move:
        programme = self.programme(model, point.s)
        degree, units, eps = programme.degree(), self.units, model.eps

        def begin() -> tuple[InteriorState, Scalar]:
            start = first_iterate(model, programme, units, point, state.origin)
            fresh = InteriorState.fresh(*start.iterate[1:], *start[1:])
            fresh = fresh._replace(has_widened=state.has_widened)
            return fresh, fresh.sigma * fresh.mu * degree  # what the multipliers are taken to be

        found = units.dual_norm(point.y, point.z) + state.slope**2
        state, squared = when(state.origin != UNDER_WAY, begin, (state, found))
        norms = Norms.of(units, squared, point.x, state.sigma)
        delta = jnp.maximum(state.delta, least_delta(state.mu, norms, self.curvature))
        accuracy = allowed_error(norms, state.mu * degree, self.curvature)
        size = norms.dual * norms.primal

        least_mu = _LEAST_MU * eps * jnp.minimum(size, abs(context.best.value)) / degree
        cautious = state.is_cautious
        if self.rows.is_mixed:
            # An atom has no value outside its domain, and only a full step is sure to get inside.
            centres = (
                (state.infeasibility > eps**0.5)
                & (state.mu * degree <= _CENTRING * size)
                & ~cautious
            )
            least_mu, cautious = jnp.where(centres, state.mu / 2, least_mu), cautious | centres
        stride = predictor_corrector(
            programme,
            Iterate(point.x, state.rows, state.entries),
            state.mu,
            regularised(model, units, delta, state.mu, norms, state.sigma),
            least_mu=least_mu,
            cautious=cautious,
            refinement=(units.columns, accuracy**2),
            full=state.is_probe,
        )
        (x, rows, entries), gap = stride.iterate, stride.iterate.complementarity()
        s = model.rows(x)
        new = PrimalDual(x, s, self.rows.multiplier(s, rows), self.entries.multiplier(x, entries))

        delta = rebalanced(delta, units, norms, stride.dy, jnp.sqrt(stride.error) - accuracy)
        mu = jnp.where(gap > 0, gap / degree, _CONELESS_FALL * state.mu)
        state = state._replace(rows=rows, entries=entries, mu=mu, delta=delta)
        length, is_sound = (
            jnp.minimum(stride.primal, stride.dual),
            jnp.isfinite(gap + delta + x.sum()),
        )
        state, is_discarded = state.after(length, is_sound, eps)

        inside = _within_bounds(model, new)
        if model.tight is not None:  # the multipliers vanish with f where no constraint acts
            size = jnp.maximum(size, state.sigma * norms.primal**2)
        near = jnp.maximum(
            _NEAR * context.tol * abs(model.value(inside.x, inside.s)), eps**0.5 * size
        )
        due = (gap <= near) | (state.slow_steps > 0) | is_discarded
        rounding = _ROUNDED * eps * norms.dual
        polish = functools.partial(
            polished, model, units, stride.kkt, new, inside, state.is_cautious, rounding
        )
        return Move(select(is_discarded, point, new), state, inside, due, polish=polish)


def _within_bounds(model: Model, point: PrimalDual) -> PrimalDual:
    if model.g.elementwise.is_unbounded:
        return point
    x = model.g.project(point.x)
    return point._replace(x=x, s=when((x != point.x).any(), lambda: model.rows(x), point.s))
