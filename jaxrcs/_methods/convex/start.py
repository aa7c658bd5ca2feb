"""The first point of a run, and what is known of it."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._base.control import select, when
from ..._base.types import Flag, Point, Scalar
from ..._certify.assess import measure
from ..._certify.dual_bound import trivial_gap
from ..._certify.evidence import Evidence
from ..._model import Model, PrimalDual, feasibility, rounding, scales
from ..._model.terms import Largest, Terms
from ..._steps.base import Origin, Step
from .majorise import Stage
from .outside import Outside
from .state import ConvexState
from .turns import Turn, first_to_suit

MOST_INHERITED = 100  # times the base σ, for Newton steps on a changed problem; sweeps take 1
_VERY_STIFF = -0.4  # as a power of eps, times σ: only terms within rounding of a kink land on it
_FLAT = 0.2  # as a power of the least float: a slope below that is zero, taken just beside zero
_FAR = 0.3  # as a power of its reciprocal: a minimiser further out than that stands for none

Named = dict[str, Array]


def start(
    model: Model, steps: Sequence[Step], x: Point, nearby: Named | None
) -> tuple[ConvexState, Evidence]:
    """At `x`, with the multipliers of a `nearby` run if there is one."""
    point, balanced = _where_all_are_least(model, model.point(model.g.project(x)))
    is_given = (x != 0).any() & (point.x == x).all() & model.convex  # it may be the optimum already
    is_separable = model.M.shape[0] == 1 and model.H.is_smooth and model.P is None
    needs_scales = is_separable or any(s.needs_scales for s in steps)
    if needs_scales:
        near = feasibility.approach(model, point) if model.is_constrained and not nearby else point
        is_given &= (near.x == point.x).all()
        point, found, base = near, *_measured(model, near)
    else:
        found, base = _unmeasured(model, point), jnp.zeros((), x.dtype)
    if balanced is not None:
        found = found.with_lower(jnp.where(balanced, found.value - found.noise, -jnp.inf))

    origin: Any = Origin.COLD
    sigma, rank = base, first_to_suit(steps, model, point, base)
    if nearby is not None:
        point, origin, sigma, base = _inherited(model, steps[0], point, base, nearby)
    elif probing := [step.rank == rank for step in steps if step.can_probe]:
        is_given &= jnp.array(probing).any()
        origin = jnp.where(is_given, jnp.int32(Origin.PROBE), jnp.int32(Origin.COLD))
        if len(steps) > 1:
            point = select(is_given, _with_slopes(model, point, sigma), point)

    stage = Stage.at(point)
    if not model.known_convex:
        # Zero says nothing about where the minimum is, so a nonconvex problem starts from ℓ1.
        relaxed = (model.H.can_relax() | model.g.can_relax()) & (point.x == 0).all()
        sigma = jnp.maximum(sigma, model.relaxed(relaxed).least_sigma(point.s))
        stage = Stage.at(point, relaxed)
    states = tuple(step.enter(model, point, origin, sigma) for step in steps)
    outside = Outside.at(found) if model.is_constrained and needs_scales else None
    turn = Turn.of(rank, sigma) if len(steps) > 1 else None
    return ConvexState(point, states, base, stage, outside, turn), found


def _measured(model: Model, point: PrimalDual) -> tuple[Evidence, Scalar]:
    """With its scales, and the σ that suits them."""
    found = measure(model, point)
    size = scales.starting_size(model, found.size, found.value)
    sigma = scales.natural_sigma(model, point.x, point.s, size)
    if not model.g.is_exact:  # on a maximum the slopes vanish, and would allow any step
        sigma = jnp.maximum(sigma, (model.g.curvatures(point.x)[0] / model.norms).max())
    infinite = jnp.full_like(sigma, jnp.inf)
    gap = when(model.convex, lambda: trivial_gap(model, point) + found.floor, infinite)
    return found.with_gap(gap), sigma


def _unmeasured(model: Model, point: PrimalDual) -> Evidence:
    """With no scale to judge a gap by, one is claimed only if each term is least, to rounding."""
    (x, s, _, _), found = point, Evidence.unchecked(model, point)
    error = model.eps * (abs(model.c) + abs(s - model.c).mean())
    effects, gaps = abs(model.H.slope(s)) * error, model.H.gap(s, jnp.zeros_like(s))
    noise = effects.sum() + rounding.SUM_ERROR * model.eps * abs(found.value)
    if model.P is not None:
        return found._replace(noise=noise)
    is_least = (gaps <= rounding.ZERO * effects).all() & (
        model.g.gap(x, jnp.zeros_like(x)) == 0
    ).all()
    is_least &= model.convex
    size, gap = jnp.where(is_least, 0, found.size), jnp.where(is_least, gaps.sum(), jnp.inf)
    return found._replace(noise=noise, size=size).with_gap(gap)


def _inherited(
    model: Model, first: Step, cold: PrimalDual, base: Scalar, nearby: Named
) -> tuple[PrimalDual, Array, Scalar, Scalar]:
    """The point, the origin of its multipliers, σ and the base σ."""
    y, old_base = nearby["point.y"], nearby["base_sigma"]
    if y.shape != cold.y.shape:
        raise KeyError("point.y")
    warm = cold._replace(y=y, z=-model.gradient(cold.x, y))
    old_base = jnp.where(old_base > 0, old_base, base)
    most = (1 if first.is_local else MOST_INHERITED) * old_base
    sigma = jnp.minimum(nearby.get(f"{first.name}.sigma", old_base), most)
    usable = jnp.isfinite(model.norm(warm.y, warm.z) * sigma)
    origins = jnp.int32(Origin.NEARBY), jnp.int32(Origin.COLD)
    return select(usable, (warm, origins[0], sigma, old_base), (cold, origins[1], base, base))


def _where_all_are_least(model: Model, point: PrimalDual) -> tuple[PrimalDual, Flag | None]:
    """If the rows' terms are least where those of the entries are, go there. Steps would only
    approach it, with no scale to say when they are near.

    A maximum has no least value, but its rows may all vanish there, with slopes that balance. The
    flag says so.
    """
    if model.P is not None:
        return point, None
    x, tiny = model.g.lowest(point.x), jnp.finfo(point.x.dtype).tiny
    s = model.moves(x) + model.c

    def is_least(terms: Terms, t: Array) -> Flag:
        return (abs(terms.least_slope(t)) <= tiny**_FLAT).all()

    def balances() -> Flag:
        y = model.H.least_slope(s)
        error = rounding.of_gradient(model, x, y)
        return (abs(model.M._rmv(y)) <= error).all() & is_least(model.g, x)

    near = (abs(x) < tiny**-_FAR).all() & model.convex
    is_there = is_least(model.H, point.s) & (model.g.is_absent or is_least(model.g, point.x))
    go = near & is_least(model.H, s) & ~is_there
    balanced = None
    if model.H.has(Largest):
        balanced = when(near & (s == 0).all(), balances, jnp.array(False))
        go |= balanced
    return select(go, point._replace(x=x, s=s), point), balanced


def _with_slopes(model: Model, point: PrimalDual, sigma: Scalar) -> PrimalDual:
    """The multipliers of a very stiff prox: the slopes, or something between them on a kink."""
    sharp = sigma * model.eps**_VERY_STIFF
    y = model.H.prox(point.s, point.y, sharp).y
    return point._replace(y=y, z=model.g.prox(point.x, point.z, model.tau(point.x, sharp)).y)
