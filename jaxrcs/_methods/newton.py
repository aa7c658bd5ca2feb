"""An epoch that treats all of `x` as one block, and takes a Newton step on the active set.

ADMM's x-update pretends that every row is as stiff as σ. Here each row and entry has its true
stiffness: σ on a kink, the curvature elsewhere. That is a semismooth Newton step on the augmented
Lagrangian. The multipliers move, and σ grows, once it is nearly minimised.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from .._base.control import any_in_batch, ratio, select
from .._base.types import Count, Scalar
from .._terms import Prox
from .base import Context
from .certificate import Candidate
from .form import Form, Iterate

FIRST_DAMPING = 0.01  # the share of σ that every row gets, which keeps the step from being singular


def newton_step(form: Form, state: Iterate, context: Context) -> tuple[Iterate, Candidate]:
    M, sigma, eps = form.M, state.sigma, form.eps
    x, s, tau = state.x, form.rows(state.x), form.tau(state.x, state.sigma)
    P, Q = form.H.prox(s, state.y, sigma), form.g.prox(x, state.z, tau)
    W = jnp.maximum(P.stiffness, 0) + state.damping * sigma
    floor = form.normal.floor(eps) + (0 if form.normal.form == "columns" else 0.1 * state.damping)
    D = jnp.where(Q.stiffness > 0, Q.stiffness, floor * sigma * form.norms)
    gradient = M._rmv(P.y) + Q.y
    dx = form.normal.factor(M, W, D)(-gradient)[0]
    descends = jnp.isfinite(dx).all() & (gradient @ dx <= 0)
    dx = jnp.where(descends, dx, -gradient / tau)
    ds = M._mv(dx)
    predicted = P.y + W * ds  # the multipliers if no row changes its piece

    def proxes(t: Scalar) -> tuple[Prox, Prox]:
        return form.H.prox(s + t * ds, state.y, sigma), form.g.prox(x + t * dx, state.z, tau)

    def lagrangian(P: Prox, Q: Prox) -> Scalar:
        springs = ((P.y**2 - state.y**2) / sigma).sum() + ((Q.y**2 - state.z**2) / tau).sum()
        return form.value(Q.u, P.u) + springs / 2

    def derivatives(t: Scalar) -> tuple[Scalar, Scalar]:
        P, Q = proxes(t)
        first = (P.y * ds).sum() + (Q.y * dx).sum()
        if not form.known_convex:  # the slope also vanishes beyond a hill, as on MCP's plateau
            overshot = ~form.convex & ~state.relaxed & (lagrangian(P, Q) > ceiling)
            first = jnp.where(overshot, jnp.inf, first)
        return first, (P.stiffness * ds**2).sum() + (Q.stiffness * dx**2).sum()

    ceiling = lagrangian(P, Q)
    ceiling += 10 * context.best.noise + eps**0.75 * abs(ceiling)
    t = _line_search(derivatives, (P.y * ds).sum() + (Q.y * dx).sum())
    P, Q = proxes(t)
    x, s = x + t * dx, s + t * ds
    candidate = Candidate(Q.u, form.rows(Q.u), predicted)

    error = form.norm(P.y - predicted, Q.y + M._rmv(predicted))
    rounding = sigma * jnp.linalg.norm(form.uncertainty(x, s))
    solved = error <= 0.5 * form.norm(P.y - state.y, Q.y - state.z) + rounding
    # Short steps mean that σ makes the kinks too sharp to see past; quick solves, that it may grow.
    growth = jnp.where(state.steps < 2, 5.0, jnp.where(state.steps < 4, 2.0, 1.0))
    factor = jnp.where(
        solved, growth, jnp.where(t < 0.03, 0.25, jnp.where(state.steps > 10, 0.7, 1.0))
    )
    # Beyond this σ, the rounding errors of `s` would swamp the multipliers.
    limit = sigma * ratio(eps**0.4 * form.norm(P.y, Q.y), rounding, 1.0)
    grown = form.next_sigma(state, factor, limit)
    damping = state.damping * jnp.where(
        t < 0.3, 4.0, jnp.where(t > 2, 0.02, jnp.where(t > 0.8, 0.1, 1.0))
    )
    stepped = state._replace(
        x=x, s=s, sigma=grown, damping=damping.clip(eps, 1), steps=state.steps + 1
    )
    new = select(solved, stepped._replace(y=P.y, z=Q.y, steps=jnp.int32(0)), stepped)
    return select(jnp.isfinite(x).all(), new, state), candidate


def _line_search(derivatives: Callable[[Scalar], tuple[Scalar, Scalar]], slope: Scalar) -> Scalar:
    """Where the derivative along the step passes zero, by Newton's method inside a bracket."""
    Bracket = tuple[Count, Scalar, Scalar, Scalar, Scalar]

    def refine(bracket: Bracket) -> Bracket:
        count, low, t, high, done = bracket
        first, second = derivatives(t)
        done |= abs(first) <= -0.05 * slope
        low, high = jnp.where(first < 0, t, low), jnp.where(first < 0, high, t)
        guess = t - first / second
        fallback = jnp.where(
            high < jnp.inf, jnp.where(low > 0, jnp.sqrt(low * high), t / 16), 8 * t
        )
        inside = (
            (second > 0) & (guess > low) & (guess < jnp.minimum(high, 1e3 * t)) & (count % 3 < 2)
        )
        following = jnp.where(count < 24, jnp.where(inside, guess, fallback), low)
        return count + 1, low, jnp.where(done, t, following), high, done

    zero = jnp.zeros_like(slope)
    start = jnp.int32(0), zero, zero + 1, zero + jnp.inf, ~(slope < 0)
    return lax.while_loop(lambda b: any_in_batch(~b[4]) & (b[0] <= 24), refine, start)[2]
