"""An epoch that treats all of `x` as one block, and takes an interior-point Newton step.

Where ADMM gives every row the stiffness σ, here each row's follows from how near it is to a kink,
so the active set emerges in some fifteen steps whatever the scaling. The step is Mehrotra's
predictor-corrector, and needs terms that are convex and piecewise quadratic, or joint.
"""

import enum
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import finite, ratio, select, when
from .._base.sampling import usual
from .._base.types import Count, Flag, Point, Rows, Scalar
from .._certify import stopping
from .._model import Model, PrimalDual, scales
from .._model.terms import Joint
from .._model.terms.barrier import Barrier, count_rows
from .._model.terms.ramps import Inside
from .base import Context, Move, Origin, Step
from .predictor import (
    COLD_MARGIN,
    Direction,
    Pair,
    Sides,
    System,
    count_ends,
    direction,
    each,
    go_inside,
    moved,
    total_product,
)

# How near the ends of their ranges the multipliers may begin, as a share of the range.
_LEAST_MARGIN = 1e-3
_PROBE_POWER, _PROBE_MARGIN = 0.6, 5e-6  # of eps, and at most: well below the usual tol
_LEAST_MU = 1e-3  # of a rounding error of each end's share of f
_JAMMED = 0.1  # a shorter first step shows that a start trusted the multipliers too much
_FALL = 0.7  # a step is slow if it takes μ to no less than this share of its record
_WARY = 3  # slow steps, after which Mehrotra's correction is dropped
_STUCK = 8  # slow steps, after which the step starts afresh
_STIFFEST = 300  # for one row, in units of all ordinary rows together: μ falls no faster than that
_PREVAILING = 30  # times the resistance that it meets: a step leaves a thirtieth of its miss
_RIGID = 1e5  # times that, once progress is slow: rounding in the other rows keeps shaking it
_SNAP = 10  # times σ: the stiffness of the prox step that puts entries of x on their kinks
_RUINOUS = 10  # times the rows' gap, which that step must not exceed once progress is slow
_NEAR = 3  # times `tol`: the gap is about the sum of room times price, and seldom so much less
_ROUGH = 1e-4  # a relative gap, from which on the steps need fresh scales whatever `tol` is
_CHECK_EVERY = 4  # epochs, at the most, between certificates


class Phase(enum.IntEnum):
    """What the next step begins with. The first three are the origins of the multipliers."""

    COLD = Origin.COLD
    WARM = Origin.WARM
    PROBE = Origin.SLOPES  # one full step, whose end need not be inside, to see if x is optimal
    WIDE = 3  # like COLD, but ready to travel as far as the wild terms lie
    INSIDE = 4


class InteriorState(NamedTuple):
    sigma: Scalar
    phase: Array
    record: Scalar  # the sum of room times price, when it last fell by much
    slow_steps: Count  # since then, or since the run made progress
    rows: Inside
    entries: Inside


class Interior(Step):
    name: ClassVar[str] = "interior"
    can_probe: ClassVar[bool] = True
    proves_quickly: ClassVar[bool] = True

    def enter(
        self, model: Model, point: PrimalDual, origin: Array | Origin, sigma: Scalar
    ) -> InteriorState:
        def blank(terms: Any, like: Array) -> Inside:
            return Inside(*[jnp.zeros((count_rows(terms), like.size), like.dtype)] * 5)

        rows, entries = blank(model.H, point.s), blank(model.g, point.x)
        phase, record = jnp.asarray(origin, jnp.int32), jnp.full_like(sigma, jnp.inf)
        return InteriorState(sigma, phase, record, jnp.int32(0), rows, entries)

    def follow(self, state: InteriorState) -> InteriorState:
        return state._replace(phase=jnp.int32(Phase.WARM))

    def resume(self, model: Model, state: InteriorState) -> InteriorState:
        rows, entries = (Barrier.of(terms).ramps for terms in (model.H, model.g))
        fits = rows.holds(state.rows) & entries.holds(state.entries)
        return select(fits | (state.phase != Phase.INSIDE), state, self.follow(state))

    def describe(self, model: Model) -> str:
        return f"Newton steps on all of x, by {model.solver.describe()}"

    def advance(
        self, model: Model, point: PrimalDual, state: InteriorState, context: Context
    ) -> Move:
        sides, phase = (Barrier.of(model.H), Barrier.of(model.g)), state.phase
        inside = when(
            phase != Phase.INSIDE,
            lambda: _go_inside(model, sides, point, state, context),
            (state.rows, state.entries),
        )
        sigma = _sigma(model, point, state, context)
        wary = (phase == Phase.INSIDE) & (state.slow_steps >= _WARY)
        steps, dx, lengths = _direction(model, sides, point, inside, sigma, wary, context)
        lengths = jnp.where(phase == Phase.PROBE, 1, lengths)
        inside, x = moved(inside, steps, lengths), point.x + lengths[0] * dx
        s = model.rows(x)
        y, z = each(Barrier.slope, sides, (s, x), inside)
        candidate = new = PrimalDual(x, s, y, z)
        if not model.g.is_smooth:
            candidate = _onto_kinks(model, new, sigma, wary, context)

        product = total_product(inside)
        fell = (phase != Phase.INSIDE) | (product < _FALL * state.record)
        slow_steps = jnp.where(fell | (context.idle == 0), 0, state.slow_steps + 1)
        jammed = (phase == Phase.PROBE) | ((phase == Phase.WARM) & (lengths.min() < _JAMMED))
        broken = ~jnp.isfinite(model.norm(y, z) + product + s.sum())
        # With μ spent and no proof, the system has become too stiff to repair the multipliers.
        open_gap = jnp.where(context.best.gap < jnp.inf, context.best.gap, abs(context.best.value))
        stuck, spent = slow_steps >= _STUCK, product < model.eps**0.5 * open_gap
        following = jnp.select(
            [jammed | broken, stuck & spent, stuck],
            [Phase.COLD, Phase.WARM, Phase.WIDE],
            Phase.INSIDE,
        ).astype(jnp.int32)
        record = jnp.where(fell, product, state.record)
        state = InteriorState(sigma, following, record, slow_steps, *inside)
        again = (following == Phase.COLD) | (following == Phase.WIDE)
        cold = point._replace(y=jnp.zeros_like(y), z=jnp.zeros_like(z))
        due = None if model.joints else ~fell | (following != Phase.INSIDE) | _due(product, context)
        return Move(select(again, cold, new), state, candidate, due)


def _due(product: Scalar, context: Context) -> Flag:
    """Whether a step that went well deserves a certificate, which takes half as long again."""
    wanted = stopping.wanted_gap(context.best, jnp.maximum(_NEAR * context.tol, _ROUGH))
    return ~(product > wanted) | ((context.epoch + 1) % _CHECK_EVERY == 0)


def _onto_kinks(
    model: Model, point: PrimalDual, sigma: Scalar, wary: Flag, context: Context
) -> PrimalDual:
    """Interior points never reach a kink. A prox step puts entries on theirs: exact zeros, bounds.

    An exact penalty can magnify that tiny move beyond what further steps make up for. Then the
    bounds alone are enforced.
    """
    x = model.g.prox(point.x, point.z, model.tau(point.x, _SNAP * model.sigma_at(point, sigma))).u

    def unless_ruinous() -> Point:
        before, after = (model.H.gap(s, point.y).sum() for s in (point.s, model.rows(x)))
        ruinous = after > _RUINOUS * before + stopping.rounding_gap(context.best)
        return jnp.where(ruinous, model.g.project(point.x), x)

    x = when(wary, unless_ruinous, x)
    return point._replace(x=x, s=model.rows(x))


def _sigma(model: Model, point: PrimalDual, state: InteriorState, context: Context) -> Scalar:
    """It starts as the caller's, and grows as the part of f that x decides shrinks."""
    grown = ratio(model.norm(point.y, point.z) ** 2, context.best.size)
    return jnp.maximum(state.sigma, jnp.where(state.phase == Phase.INSIDE, grown, 0))


def _go_inside(
    model: Model,
    sides: Sides,
    point: PrimalDual,
    state: InteriorState,
    context: Context,
) -> Pair:
    """An interior point near the multipliers, about as far from optimal as they deserve."""
    phase, best = state.phase, context.best
    starting = (best.value == context.first) & (phase != Phase.WARM)
    tame = jnp.where(starting, scales.starting_size(model, best.size, best.value), best.size)
    tame, size = (jnp.maximum(v, stopping.rounding_gap(best)) for v in (tame, abs(best.value)))
    size = jnp.where(phase == Phase.WIDE, jnp.maximum(size, tame), jnp.minimum(size, tame))
    margin = jnp.where(phase == Phase.WARM, _deserved(model, point, size), COLD_MARGIN)
    margin = jnp.where(phase == Phase.PROBE, min(model.eps**_PROBE_POWER, _PROBE_MARGIN), margin)
    slope = jnp.sqrt(state.sigma * tame / point.s.size)
    slope = jnp.where(slope > 0, slope, 1)
    widths = slope[None], slope * jnp.sqrt(model.norms)
    ts, ys = (point.s, point.x), (point.y, point.z)
    return go_inside(sides, ts, ys, margin, widths, size, tame, phase == Phase.WIDE)


def _deserved(model: Model, point: PrimalDual, size: Scalar) -> Scalar:
    """How far from optimal the multipliers are, relatively, and so how near them to start."""
    y = model.H.clip(point.y)
    wanted = -model.M._rmv(y)
    z = model.g.clip(wanted)
    gap = model.H.gap(point.s, y).sum() + model.g.gap(model.g.project(point.x), z).sum()
    error = ratio(gap, size, 1.0) + ratio(model.norm(0.0, wanted - z), model.norm(y, z), 1.0)
    return jnp.fmin(jnp.maximum(error, _LEAST_MARGIN), COLD_MARGIN)


def _direction(
    model: Model,
    sides: Sides,
    point: PrimalDual,
    inside: Pair,
    sigma: Scalar,
    wary: Flag,
    context: Context,
) -> Direction:
    ts, best = (point.s, point.x), context.best
    count = count_ends(sides, ts)
    mu, slopes = total_product(inside) / count, each(Barrier.slope, sides, ts, inside)
    kinks = ratio(model.norm(*slopes) ** 2, mu)
    soft = ratio(model.norm(*slopes), jnp.linalg.norm(point.s - model.c), sigma)
    soft = jnp.where(soft > 0, jnp.minimum(soft, sigma), sigma)
    floor = model.regularisation * soft * model.norms
    system = System(
        _stiffnesses(model, sides, inside, sigma, jnp.where(wary, _RIGID * kinks, kinks)),
        lambda W, D: model.solver.factor(model.M, W, D.at_least(floor)),
        lambda drift: -model.M._rmv(slopes[0] + drift) - slopes[1],
        any(side.is_curved for side in sides),
    )
    least = _LEAST_MU * model.eps * jnp.maximum(stopping.yardstick(best), best.floor) / count
    return direction(sides, ts, inside, system, least, wary)


def _stiffnesses(
    model: Model, sides: Sides, inside: Pair, sigma: Scalar, kinks: Scalar
) -> tuple[Array, Array]:
    """Of each ramp. `kinks` is what all rows would add up to if they sat on ordinary kinks.

    A row far stiffer, as an exact penalty is, would drown the others in the linear system.
    Held to a limit it is still as good as rigid, and the next step makes up the difference.
    """
    most, (n, d) = sigma / model.eps, model.M.shape
    rows, entries = each(Barrier.stiffness, sides, inside, (most, most * model.norms[None]))

    def limit() -> Scalar:
        ramps = [side.ramps for side in sides]
        ordinary = usual((ramps[1].curvature + entries.sum(0)) / model.norms)
        equality = (ramps[0].low == -jnp.inf) & (ramps[0].high == jnp.inf)
        yielding = jnp.where(equality, 0, rows)
        # Fewer rows than entries cannot fix x by themselves, and may all be heavy.
        if_rows = jnp.maximum(ordinary, usual(ramps[0].curvature + yielding.sum(0)))
        ordinary = if_rows if n >= d else jnp.where(ordinary > 0, ordinary, if_rows)
        curved = (ramps[0].curvature + jnp.where(ramps[0].compliance > 0, rows, 0).sum(0)).sum()
        others = jnp.maximum(kinks, jnp.maximum(curved, n * ordinary))
        # More heavy rows than entries are no constraints: it is the others that are light.
        heavy = jnp.where(yielding.sum(0) > _STIFFEST * others, yielding.sum(0), 0)
        others = jnp.where((heavy > 0).sum() > d, n * usual(heavy), others)
        found = jnp.where(others > 0, _STIFFEST * others, most)
        if not model.H.has(Joint):
            return found
        resistance = _resistance(model, ramps[0].curvature + rows.sum(0), found)
        return jnp.maximum(found, _PREVAILING * resistance)

    return jnp.minimum(rows, when(rows.max(initial=0) > _STIFFEST * kinks, limit, most)), entries


def _resistance(model: Model, rows: Rows, most: Scalar) -> Scalar:
    """The stiffness at which the k rows beyond `most` match all the others in k columns.

    In a small column a penalty's rows dwarf them, as one scale serves all the rows of a group.
    """
    heavy = rows > most
    weights = jnp.stack([jnp.where(heavy, 0, rows), heavy.astype(rows.dtype)])
    others, own = lax.map(model.M._squared_norms, weights)
    needs = jnp.sort(ratio(others, own, jnp.inf))
    return jnp.where(jnp.arange(needs.size) < heavy.sum(), finite(needs), 0).max()
