"""Evidence about a point of a model: a dual bound if it is convex, a stationarity test if not."""

import jax.numpy as jnp

from .._base.control import ratio
from .._base.types import Scalar
from .._model import Model, PrimalDual, rounding, scales
from .._model.rounding import SUM_ERROR, ZERO, Effects
from . import stopping
from .dual_bound import duality_gap
from .evidence import Evidence

_STRICTER = 10  # the multipliers must settle so much further than the value, where rounding allows
_EXACT_FIT = 100  # at an exact fit, a prox step may move the multipliers by so many roundings


def measure(model: Model, point: PrimalDual, thorough: bool = True) -> Evidence:
    """The value at `point` and its scales, with no claim about optimality."""
    x, s, y, _ = point
    error, likely, _ = rounding.of_rows(model, x, s, thorough)
    effects = Effects.of(model, point, error)
    noise = rounding.of_value(model, point, effects)
    # From here on, caution would let a term or a gap that is not rounding pass for it.
    modest = effects._replace(rows=effects.rows * ratio(likely, error))
    size = scales.measure(model, x, s, modest).size
    floor = Effects.of(model, point, likely, net=True).at_worst() + SUM_ERROR * model.eps * size
    return Evidence.of(x, y, model.value(x, s), noise=noise, size=size, floor=floor)


def bound(model: Model, point: PrimalDual, measured: Evidence, wanted: Scalar | None) -> Evidence:
    """With the dual bound. It may pay for a linear solve to get the gap below `wanted`."""
    gap, y = duality_gap(model, point, None if wanted is None else wanted - measured.floor)
    return measured._replace(y=y).with_gap(gap + measured.floor)


def assess(
    model: Model,
    point: PrimalDual,
    found: Evidence,
    tol: Scalar | None,
    sigma: Scalar,
    base_sigma: Scalar,
) -> Evidence:
    """Add a claim to what `measure` has `found`. With no `tol`, a bound takes no linear solve.

    `sigma` is the one that made the multipliers.
    """
    wanted = None if tol is None else stopping.wanted_gap(found, tol)
    return model.by_convexity(
        lambda: bound(model, point, found, wanted),
        lambda: found._replace(residual=_residual(model, point, found, sigma, base_sigma)),
    )


def _residual(
    model: Model, point: PrimalDual, found: Evidence, used_sigma: Scalar, base_sigma: Scalar
) -> Scalar:
    """How far a prox step moves the multipliers and the value, each relative to its own size."""
    x, s, y, z = *point[:3], -model.M._rmv(point.y)
    sigma = ratio(jnp.linalg.norm(y), jnp.linalg.norm(s - model.c), base_sigma)
    sigma = jnp.maximum(jnp.maximum(sigma, base_sigma), model.least_sigma(s))
    P, Q = model.H.prox(s, y, sigma), model.g.prox(x, z, model.tau(x, sigma))
    moved = model.norm(P.y - y, Q.y - z)
    change = (
        abs(model.H.value(s) - model.H.value(P.u)).sum()
        + abs(model.g.value(x) - model.g.value(Q.u)).sum()
    )
    change = jnp.maximum(change - ZERO / 2 * (found.noise + found.floor), 0)
    error = rounding.of_all_rows(model, x, s, thorough=False)
    strict = jnp.maximum(moved, _STRICTER * (moved - used_sigma * error))
    residual = jnp.maximum(
        jnp.where(moved == 0, 0, strict / model.norm(y, z)),
        jnp.where(change == 0, 0, change / stopping.yardstick(found)),
    )
    # At an exact fit f and y are both zero, and only rounding gives a scale.
    exact = stopping.is_exact_fit(found) & (moved <= _EXACT_FIT * sigma * error)
    trusted = model.is_continuous() & ~jnp.isnan(residual)
    return jnp.where(trusted, jnp.where(exact, 0, residual), jnp.inf)
