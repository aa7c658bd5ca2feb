"""An epoch that treats all of `x` as one block, and takes an interior-point Newton step.

Where ADMM gives every row the stiffness σ, here each row's follows from how near it is to a kink,
so the active set emerges in some fifteen steps whatever the scaling. The step is Mehrotra's
predictor-corrector, and needs terms that are convex and piecewise quadratic.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.control import ratio, select, when
from .._base.types import Point, Scalar
from .._terms import Piecewise
from .._terms.ramps import Inside, Ramps, count_ramps
from .base import Context
from .certificate import Candidate
from .form import COLD, PROBE, UNJUDGED, Form, Iterate

Pair = tuple[Inside, Inside]  # for the rows, and for the entries of x


def blank(form: Form) -> Pair:
    def of(terms: Any, like: Array) -> Inside:
        return Inside(*[jnp.zeros((count_ramps(terms), like.size), like.dtype)] * 5)

    return of(form.H, form.c), of(form.g, form.norms)


def interior_step(form: Form, state: Iterate, context: Context) -> tuple[Iterate, Candidate]:
    assert isinstance(form.H, Piecewise) and isinstance(form.g, Piecewise) and state.inside
    curved = form.H.quadratic is not None or form.g.quadratic is not None
    ramps, ts = (Ramps.of(form.H), Ramps.of(form.g)), (state.s, state.x)
    count = jnp.maximum(ramps[0].count_ends(state.s.size) + ramps[1].count_ends(state.x.size), 1)

    def mean_product(points: Pair) -> Scalar:
        return sum(point.complementarity().sum() for point in points) / count

    def enter() -> tuple[Pair, Scalar]:
        margin = jnp.where(state.margin == UNJUDGED, _deserved(form, state, context), state.margin)
        size = jnp.sqrt(state.base_sigma * abs(context.first) / state.s.size)
        size = jnp.where(size > 0, size, 1)
        scales = size[None], size * jnp.sqrt(form.norms)
        points = _each(Ramps.enter, ramps, ts, (state.y, state.z), [margin] * 2, scales)
        mu = jnp.maximum(mean_product(points), 0.1 * margin * abs(context.best.value) / count)
        mu = jnp.where(mu > 0, mu, margin / count)
        return _each(Ramps.centre, ramps, points, [mu] * 2), margin

    points, margin = when(state.margin > 0, enter, (state.inside, state.margin))
    mu, slopes = mean_product(points), _each(Ramps.slope, ramps, ts, points)
    most = state.base_sigma / form.eps
    stiff = _each(Ramps.stiffness, ramps, points, (most, most * form.norms[None]))
    W, D = (each.curvature + w.sum(0) for each, w in zip(ramps, stiff, strict=True))
    sigma = ratio(form.norm(*slopes), jnp.linalg.norm(state.s - form.c), state.base_sigma)
    sigma = jnp.where(sigma > 0, jnp.minimum(sigma, state.base_sigma), state.base_sigma)
    solve = form.normal.factor(
        form.M, W, jnp.where(D > 0, D, form.normal.floor(form.eps) * sigma * form.norms)
    )

    infeasibility = -form.M._rmv(slopes[0]) - slopes[1]

    def direction(
        _: Any, last: tuple[Scalar, Pair, Point, Array]
    ) -> tuple[Scalar, Pair, Point, Array]:
        """The predictor aims at μ = 0; the corrector at a μ that it shows to be in reach."""
        aims = _each(Ramps.aims, ramps, points, [last[0]] * 2, last[1])
        pulls = _each(Ramps.pull, ramps, ts, points, aims)
        pull, push = ((w * each).sum(0) for w, each in zip(stiff, pulls, strict=True))
        dx, dy = solve(infeasibility - push, ratio(pull, W))
        moves = zip(stiff, pulls, (ratio(dy - pull, W), dx), strict=True)
        steps = _each(
            Ramps.step, ramps, points, aims, [w * (pull + dt[None]) for w, pull, dt in moves]
        )
        lengths = _lengths(points, steps, together=curved)
        reached = mean_product(_moved(points, steps, lengths))
        target = jnp.maximum(mu * ratio(reached, mu).clip(0, 1) ** 3, least)
        return target, steps, dx, lengths

    least = 1e-3 * form.eps * jnp.maximum(abs(context.best.value), context.best.noise) / count
    nothing = (
        jnp.zeros_like(mu),
        jax.tree.map(jnp.zeros_like, points),
        state.x,
        jnp.ones(2, mu.dtype),
    )
    _, steps, dx, lengths = lax.fori_loop(0, 2, direction, nothing)
    probing = (margin > 0) & (margin < PROBE)  # one step, whose end need not be inside
    lengths = jnp.where(probing, 1, lengths)
    points, x = _moved(points, steps, lengths), state.x + lengths[0] * dx
    s = form.rows(x)
    y, z = _each(Ramps.slope, ramps, (s, x), points)
    new = state._replace(x=x, s=s, y=y, z=z, inside=points, margin=jnp.zeros_like(mu))

    # Interior points never reach a kink. A prox step puts entries on theirs: exact zeros, bounds.
    exact = form.g.prox(x, z, form.tau(x, 10 * state.base_sigma)).u if len(form.g.knots) else x
    candidate = Candidate(exact, s if exact is x else form.rows(exact), y)

    # A start that trusted the multipliers too much shows in short steps. Begin again without.
    jammed = probing | ((margin > 0) & (margin < COLD) & (lengths.min() < 0.1))
    broken = ~jnp.isfinite(form.norm(y, z) + mean_product(points) + s.sum())
    cold = state._replace(y=jnp.zeros_like(y), z=jnp.zeros_like(z), margin=jnp.full_like(mu, COLD))
    return select(jammed | broken, cold, new), candidate


def _deserved(form: Form, state: Iterate, context: Context) -> Scalar:
    """How far from optimal the multipliers are, relatively, and so how near them to start."""
    y = state.y.clip(*form.H.slopes(state.s))
    wanted = -form.M._rmv(y)
    z = wanted.clip(*form.g.slopes(state.x))
    gap = form.H.gap(state.s, y).sum() + form.g.gap(form.g.project(state.x), z).sum()
    error = ratio(gap, abs(context.best.value), 1.0)
    error += ratio(form.norm(0.0, wanted - z), form.norm(y, z), 1.0)
    return jnp.fmin(jnp.maximum(error, 1e-3), COLD)


def _each(function: Any, *columns: Any) -> Any:
    return tuple(map(function, *columns))


def _moved(points: Pair, steps: Pair, lengths: Array) -> Pair:
    return _each(lambda point, step: point.moved(step, lengths[0], lengths[1]), points, steps)


def _lengths(points: Pair, steps: Pair, together: bool) -> Array:
    """How far the prices (and x), and the multipliers, can go and stay inside."""

    def rate(*names: str) -> Scalar:
        rates = [
            jnp.maximum(*(-ratio(getattr(step, name), getattr(point, name)) for name in names)).max(
                initial=0
            )
            for point, step in zip(points, steps, strict=True)
        ]
        return jnp.maximum(*rates)

    rates = jnp.stack([rate("alpha", "beta"), rate("room_low", "room_high")])
    rates = jnp.broadcast_to(rates.max(), 2) if together else rates
    return 1 / jnp.maximum(rates / 0.995, 1)
