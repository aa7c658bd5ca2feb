"""An epoch that treats all of `x` as one block, and takes a Newton step on the active set.

ADMM's x-update pretends that every row has the scaling σ. Here each row and entry has its true
one: σ on a kink, the curvature elsewhere. That is a semismooth Newton step on the augmented
Lagrangian. The multipliers move, and σ grows, once it is nearly minimised.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.control import ratio, select
from .._base.types import Count, Scalar
from .._certify.stopping import sharp_tol
from .._model import Model, PrimalDual, rounding
from .._model.terms import Prox
from .base import Context, Move, Origin, Step, next_sigma
from .line_search import line_search

_FIRST_DAMPING = 0.01
_DIAGONAL_SHARE = 0.1  # of the damping, for the solvers that need D as well as W to be positive
_SOLVED = 0.5  # the Lagrangian is nearly minimised once its error is this share of the move of y
_RESOLUTION = 0.4  # as a power of eps, the relative error that σ may cause in the multipliers
_SOFT_KINKS = 10  # τ over g's curvature: much more, and no σ is small enough to see past g's kinks
_HILL = 10  # roundings by which a nonconvex Lagrangian may rise along a step

# Pairs of a threshold and a factor, of which the first that applies is used.
_GROWTH = (2, 5.0), (4, 2.0)  # of σ, if the Lagrangian took fewer steps: it can bear sharper kinks
_TOO_SHARP = 0.03, 0.25  # of σ, after a shorter step: the kinks are too sharp to see past
_TOO_SLOW = 10, 0.7  # of σ, after more steps on one Lagrangian
_MORE_DAMPING = 0.3, 4.0  # after a shorter step
_LESS_DAMPING = (2, 0.02), (0.8, 0.1)  # after a longer one


class NewtonState(NamedTuple):
    sigma: Scalar
    least_sigma: Scalar
    damping: Scalar  # the share of σ that every row gets, which keeps the step from being singular
    steps: Count  # since the multipliers last moved


class Newton(Step):
    name: ClassVar[str] = "newton"

    def enter(
        self, model: Model, point: PrimalDual, origin: Array | Origin, sigma: Scalar
    ) -> NewtonState:
        damping = jnp.full_like(sigma, _FIRST_DAMPING)
        return NewtonState(sigma, model.eps * sigma, damping, jnp.int32(0))

    def describe(self, model: Model) -> str:
        return f"Newton steps on all of x, by {model.solver.describe()}"

    def advance(
        self, model: Model, point: PrimalDual, state: NewtonState, context: Context
    ) -> Move:
        M, sigma, eps = model.M, state.sigma, model.eps
        x, s, y, z = point._replace(s=model.rows(point.x))
        tau = model.tau(x, sigma) if model.g.is_smooth else model.tau(x, sigma, _SOFT_KINKS)
        P, Q = model.H.prox(s, y, sigma), model.g.prox(x, z, tau)
        W = model.H.weights(jnp.maximum(P.scaling, 0), P.u).plus(state.damping * sigma)
        share = _DIAGONAL_SHARE if model.solver.needs_diagonal else 0
        own = jnp.where(model.empty, state.damping, share * state.damping)  # where no row gives any
        floor = model.regularisation + own
        D = model.g.weights(jnp.maximum(Q.scaling, 0), Q.u).at_least(floor * sigma * model.norms)
        gradient = model.gradient(x, P.y) + Q.y
        dx = model.kkt(W, D).solve(-gradient)[0]
        descends = jnp.isfinite(dx).all() & (gradient @ dx <= 0)
        dx = jnp.where(descends, dx, -gradient / tau)
        ds, bending = M._mv(dx), jnp.sum(dx * model.curvature(dx))
        smooth = model.form.slope(x) @ dx if model.form else 0.0
        predicted = P.y + W.times(ds)  # the multipliers if no row changes its piece

        def proxes(t: Scalar) -> tuple[Prox, Prox]:
            return model.H.prox(s + t * ds, y, sigma), model.g.prox(x + t * dx, z, tau)

        def lagrangian(P: Prox, Q: Prox) -> Scalar:
            springs = ((P.y**2 - y**2) / sigma).sum() + ((Q.y**2 - z**2) / tau).sum()
            return model.value(Q.u, P.u) + springs / 2

        def derivatives(t: Scalar) -> tuple[Scalar, Scalar]:
            P, Q = proxes(t)
            first = (P.y * ds).sum() + (Q.y * dx).sum() + smooth + t * bending
            if not model.known_convex:  # the slope also vanishes beyond a hill, as on MCP's plateau
                overshot = ~model.convex & ~model.is_relaxed & (lagrangian(P, Q) > ceiling)
                first = jnp.where(overshot, jnp.inf, first)
            rows, entries = model.H.weights(P.scaling, P.u), model.g.weights(Q.scaling, Q.u)
            return first, (ds * rows.times(ds)).sum() + (dx * entries.times(dx)).sum() + bending

        ceiling = lagrangian(P, Q)
        ceiling += _HILL * (context.best.noise + context.best.floor) + sharp_tol(eps) * abs(ceiling)
        t = line_search(derivatives, (P.y * ds).sum() + (Q.y * dx).sum() + smooth)
        P, Q = proxes(t)
        x, s = x + t * dx, s + t * ds
        candidate = model.point(Q.u, predicted)

        error = model.norm(P.y - predicted, Q.y - candidate.z - model.curvature(Q.u - x))
        roundoff = sigma * rounding.of_all_rows(model, x, s)
        solved = error <= _SOLVED * model.norm(P.y - y, Q.y - z) + roundoff
        # Beyond this σ, the rounding errors of `s` would swamp the multipliers.
        limit = sigma * ratio(eps**_RESOLUTION * model.norm(P.y, Q.y), roundoff, 1.0)
        retuned = state._replace(
            sigma=next_sigma(model, s, state, _sigma_factor(solved, state.steps, t), limit),
            damping=(state.damping * _damping_factor(t)).clip(eps, 1),
            steps=jnp.where(solved, 0, state.steps + 1),
        )
        moved = PrimalDual(x, s, *select(solved, (P.y, Q.y), (y, z)))
        return Move(*select(jnp.isfinite(x).all(), (moved, retuned), (point, state)), candidate)


def _sigma_factor(solved: Array, steps: Count, t: Scalar) -> Scalar:
    cases = [(solved & (steps < fewer), factor) for fewer, factor in _GROWTH]
    cases += [(solved, 1.0), (t < _TOO_SHARP[0], _TOO_SHARP[1])]
    return _first([*cases, (steps > _TOO_SLOW[0], _TOO_SLOW[1])], t)


def _damping_factor(t: Scalar) -> Scalar:
    cases = [(t > longer, factor) for longer, factor in _LESS_DAMPING]
    return _first([(t < _MORE_DAMPING[0], _MORE_DAMPING[1]), *cases], t)


def _first(cases: list[tuple[Array, float]], like: Scalar) -> Scalar:
    """The factor of the first case that holds, or 1."""
    found = jnp.ones_like(like)
    for holds, factor in reversed(cases):
        found = jnp.where(holds, factor, found)
    return found
