"""Where interior-point steps begin: on the central path, as far along it as is known to be safe."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.sampling import usual
from ..._base.types import Flag, Point, Rows, Scalar
from ..._model import Model, PrimalDual
from ..._model.cones.base import Cone
from ..._reduce.scaling import Units
from ..base import Origin
from .mehrotra import Iterate, Programme

_OUTLYING = 100  # times the median: a row further out counts as if it were not
_DISTANT = 1e8  # bounds further off stand for none: x would lose its digits on the way there
_GENEROUS = 3  # times the residuals at the start
_LIFTED = 30  # times the distances: tight new unknowns leave their rows none, however far x must go
_FAR = 0.025  # of a cold start's gap: multipliers that leave more do not shorten the way
# μ and σ, over those of a cold start. A probe's σ is so large that only its point tells which terms
# lie on kinks, or so small that only its multipliers do.
_SHARES = {
    Origin.COLD: (1, 1),
    Origin.WARM: (1e-3, 1),  # at the least
    Origin.PROBE: (1e-12, 1e7),
    Origin.NEARBY: (1e-8, 1e-8),
    Origin.WIDE: (100, 1),
}


class Start(NamedTuple):
    iterate: Iterate
    origin: Array  # COLD where the multipliers were dropped
    sigma: Scalar  # the ratio of slopes to distances
    slope: Scalar  # the usual one beside a kink
    mu: Scalar


class Sizes(NamedTuple):
    """In the units of the equilibration. Means and medians are of the entries that are not zero."""

    slope: Scalar
    median_slope: Scalar
    kink: Scalar  # the distance from one
    slack: Scalar  # that inside a constraint
    violation: Scalar  # the most outside one
    mu: Scalar  # what the kinks add to f, for each slack


def first_iterate(
    model: Model, programme: Programme, units: Units, point: PrimalDual, origin: Array
) -> Start:
    """Multipliers that leave the point no nearer than a cold start is are dropped."""
    slope, distance, sizes = _scales(programme, units, point, origin == Origin.WIDE)
    if model.tight is not None:
        distance *= _LIFTED
    sigma, cold = slope / distance, jnp.maximum(slope * distance, sizes.mu)
    gap, residual = _errors(model, units, point)
    error = (gap / (_FAR * programme.degree() * cold) + residual / slope) ** 2
    is_given = (origin == Origin.WARM) | (origin == Origin.NEARBY)
    is_near = is_given & (error < 1)
    origin = jnp.where(is_given & ~is_near, int(Origin.COLD), origin)

    table = np.array([_SHARES[each] for each in Origin], cold.dtype)
    of_mu, of_sigma = lax.dynamic_index_in_dim(
        table, origin, 0, False, allow_negative_indices=False
    )
    mu = cold * jnp.where(origin == Origin.WARM, jnp.maximum(error, of_mu), of_mu)
    y, z = (jnp.where(is_near, own, 0) for own in (point.y, point.z))
    sigmas = of_sigma * sigma / units.rows, of_sigma * sigma * units.columns
    return Start(
        centred(programme, point.x, y, z, mu, sigmas), origin, sigma, sizes.median_slope, mu
    )


def centred(
    programme: Programme, x: Point, y: Rows, z: Point, mu: Scalar, sigmas: tuple[Array, ...]
) -> Iterate:
    """Near the multipliers `y` and `z`. `sigmas` hold the ratio of each to its distance."""
    s, t = programme.arguments(x)
    rows = programme.rows.start(s, y, mu, sigmas[0])
    return Iterate(x, rows, programme.entries.start(t, z, mu, sigmas[1]))


def _scales(
    programme: Programme, units: Units, point: PrimalDual, is_wide: Flag
) -> tuple[Scalar, Scalar, Sizes]:
    """How far the multiplier of an equilibrated row may have to move, and how far the row.

    Too wide a start costs a step for every two decades; too narrow a one jams. So the worst
    constraint and the steepest smooth slope count in full, and kinks on average. Slack counts
    only where there is no kink to go by.
    """
    rows, entries, (x, s, _, _) = programme.rows, programme.entries, point
    columns = jnp.sqrt(units.columns)
    each = [_sizes(cone, s, jnp.sqrt(units.rows), is_wide) for cone in rows.cones]
    each += [_sizes(cone, x, 1 / columns, is_wide) for cone in entries.cones]
    each = each or [Sizes(*jnp.zeros(len(Sizes._fields), x.dtype))]
    sizes = Sizes(*(functools.reduce(jnp.maximum, own) for own in zip(*each, strict=True)))

    smooth = programme.gradient(x, rows.smooth_slope(s)) + entries.smooth_slope(x)
    slope = jnp.maximum(sizes.slope, _GENEROUS * (abs(smooth) / columns).max())
    is_distant = sizes.slack > _DISTANT * jnp.maximum(sizes.violation, 1)
    slack = jnp.where(((sizes.kink > 0) | is_distant) & ~is_wide, 0, sizes.slack)
    distance = jnp.maximum(jnp.maximum(sizes.kink, slack), _GENEROUS * sizes.violation)
    return jnp.where(slope > 0, slope, 1), jnp.where(distance > 0, distance, 1), sizes


def _sizes(cone: Cone, t: Array, unit: Array, is_wide: Flag) -> Sizes:
    """Wild rows are trimmed unless the start is wide: x would swing as far out as they lie."""
    (slopes, *distances), unit = cone.sizes(cone.placement.gather(t)), cone.placement.gather(unit)
    kinks, slacks, violations = (each / unit for each in distances)
    values = jnp.stack([slopes * unit, kinks, slacks])
    medians = usual(values)
    is_trimmed = (medians > 0) & ~is_wide & np.array([False, True, True])
    values = jnp.minimum(values, jnp.where(is_trimmed, _OUTLYING * medians, jnp.inf)[:, None])
    slope, kink, slack = values.sum(1) / jnp.maximum(jnp.sign(values).sum(1), 1)
    mu = values[:2].prod(0).sum() / jnp.maximum(cone.degree(), 1)
    return Sizes(slope, medians[0], kink, slack, violations.max(), mu)


def _errors(model: Model, units: Units, point: PrimalDual) -> tuple[Scalar, Scalar]:
    """The gap of the point's multipliers, and the largest entry by which they fail to balance."""
    y = model.H.clip(point.y)
    wanted = -model.gradient(point.x, y)
    z = model.g.clip(wanted)
    gap = model.H.gap(point.s, y).sum()
    if not model.g.is_absent:
        gap += model.g.gap(model.g.project(point.x), z).sum()
    return gap, jnp.sqrt(((wanted - z) ** 2 / units.columns).max())
