"""Evidence that a point is optimal: a dual bound if f is convex, a stationarity test if not."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import any_in_batch, keep, ratio, when
from .._base.types import Count, Flag, Point, Rows, Scalar
from .base import Context, Report
from .form import Form, Iterate

_REPAIRS = 3


class Candidate(NamedTuple):
    """A feasible point, its rows, and multipliers to judge it by."""

    x: Point
    s: Rows
    y: Rows


def assess(
    form: Form, state: Iterate, candidate: Candidate, context: Context, project: bool = True
) -> Report:
    x, s, y = candidate
    value, noise = form.value(x, s), form.noise(x, s)
    report = Report.of(x, value, noise=noise)
    wanted = jnp.maximum(context.tol * abs(value), noise) if project else None

    def bound() -> Report:
        lower = value - duality_gap(form, x, s, y, wanted) - noise
        return report._replace(lower=jnp.where(jnp.isnan(lower), -jnp.inf, lower))

    return form.by_convexity(
        bound, lambda: report._replace(residual=_residual(form, state, report, s, y))
    )


def least_value(form: Form, x: Point, s: Rows, sigma: Scalar) -> Scalar:
    """The bound that `y = 0` gives: every term at its own minimum."""
    lower = form.constant - 4 * form.eps * abs(form.constant)
    for terms, t, stiffness in ((form.H, s, sigma), (form.g, x, sigma * form.norms)):
        zero = jnp.zeros_like(t)
        u = terms.prox(t, zero, form.eps * stiffness).u
        values = terms.value(u)
        lower += (values - 4 * form.eps * abs(values) - terms.gap(u, zero)).sum()
    return jnp.where(form.convex & ~jnp.isnan(lower), lower, -jnp.inf)


class _Attempt(NamedTuple):
    tries: Count
    y: Rows
    excess: Point
    pinned: Array
    gap: Scalar
    again: Flag


def duality_gap(form: Form, x: Point, s: Rows, y: Rows, wanted: Scalar | None) -> Scalar:
    """`Σ [H(s) + H*(y) − y s] + Σ [g(x) + g*(z) − z x]` with `z = −Mᵀy`, which bounds `f(x) − f*`.

    It is finite only if `z` is a slope of `g`. Shrinking `y` sees to that for an ℓ1 penalty. An
    unpenalised column needs `z = 0` up to the rounding of the product, which takes a projection;
    that is tried only when the gap could then be below `wanted`.
    """
    (y_low, y_high), (z_low, z_high) = form.H.slopes(s), form.g.slopes(x)

    def gap_of(y: Rows, z: Point) -> Scalar:
        return form.H.gap(s, y).sum() + form.g.gap(x, z.clip(z_low, z_high)).sum()

    def project(last: _Attempt) -> Rows:
        """Remove the excess, moving each multiplier in proportion to the room that it has."""
        room = jnp.minimum(jnp.minimum(last.y - y_low, y_high - last.y), abs(last.y).max())
        D = (
            form.norms
            * room.max()
            * jnp.where(last.pinned, form.normal.floor(form.eps), form.eps**-2)
        )
        moved = last.y + form.normal.factor(form.M, room, D)(last.excess)[1]
        return jnp.where(jnp.isfinite(moved).all(), moved, last.y)

    def attempt(last: _Attempt) -> _Attempt:
        y = last.y
        if wanted is not None:
            y = when(last.again & (last.tries > 0), lambda: project(last), y)
        y = y.clip(y_low, y_high)
        z = -form.M._rmv(y)
        rounding = 4 * form.eps * jnp.sqrt(form.norms * (y**2).sum())
        bound = z.clip(z_low, z_high)
        excess = z - bound
        shrink = jnp.where((abs(excess) > rounding) & (bound * z > 0), ratio(bound, z), 1).min()
        feasible = (abs(shrink * z - (shrink * z).clip(z_low, z_high)) <= rounding).all()
        gap = jnp.where(feasible, gap_of(shrink * y, shrink * z), jnp.inf)
        gap = jnp.fmin(last.gap, gap + abs(x * jnp.where(abs(excess) > rounding, 0, excess)).sum())
        if wanted is None:
            return last._replace(gap=gap)
        reach = 4 * (abs(excess) / rounding).max() * rounding
        pinned = (z <= z_low + reach) | (z >= z_high - reach)
        again = (gap > wanted) & (gap_of(y, z) <= wanted) & (abs(excess) > rounding).any()
        new = _Attempt(last.tries + 1, y, excess, pinned, gap, again)
        return keep(last.again, new, last)._replace(tries=new.tries)

    infinite = jnp.array(jnp.inf, x.dtype)
    first = _Attempt(jnp.int32(0), y, x, jnp.zeros(x.shape, bool), infinite, jnp.array(True))
    if wanted is None:
        return attempt(first).gap
    return lax.while_loop(
        lambda a: any_in_batch(a.again) & (a.tries <= _REPAIRS), attempt, first
    ).gap


def _residual(form: Form, state: Iterate, report: Report, s: Rows, y: Rows) -> Scalar:
    """How far a prox step moves the multipliers and the value, each relative to its own size."""
    x, z, size = report.x, -form.M._rmv(y), jnp.linalg.norm(y)
    sigma = ratio(size, jnp.linalg.norm(s - form.c), state.base_sigma)
    sigma = jnp.maximum(jnp.maximum(sigma, state.base_sigma), form.least_sigma(state))
    P, Q = form.H.prox(s, y, sigma), form.g.prox(x, z, form.tau(x, sigma))
    moved = form.norm(P.y - y, Q.y - z)
    change = (
        abs(form.H.value(s) - form.H.value(P.u)).sum()
        + abs(form.g.value(x) - form.g.value(Q.u)).sum()
    )
    change = jnp.maximum(change - 2 * report.noise, 0)
    rounding = jnp.linalg.norm(form.uncertainty(x, s))
    strict = jnp.maximum(moved, 10 * (moved - state.sigma * rounding))  # where rounding allows
    residual = jnp.maximum(
        jnp.where(moved == 0, 0, strict / form.norm(y, z)),
        jnp.where(change == 0, 0, change / abs(report.value)),
    )
    # At an exact fit f and y are both zero, and only rounding gives a scale.
    exact = (abs(report.value) <= report.noise) & (moved <= 100 * sigma * rounding)
    trusted = form.is_continuous() & ~jnp.isnan(residual)
    return jnp.where(trusted, jnp.where(exact, 0, residual), jnp.inf)
