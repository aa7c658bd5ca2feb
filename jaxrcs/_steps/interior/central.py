"""A point so near the end of the central path that its scaling gives the solution's derivative."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._base.control import any_in_batch, keep, when
from ..._base.types import Count, Flag, Rows, Scalar
from ..._model import Model, PrimalDual
from ..._model.central import Central
from .mehrotra import Iterate, predictor_corrector
from .regularisation import Norms, Regularisation, allowed_error, least_delta, regularised
from .start import centred
from .state import UNDER_WAY, InteriorState
from .step import Interior

_GAP = 1e-9  # of the size of f. The derivative errs by as much, and by eps over it.
_DELTA = 1e-10  # of distances over multipliers: stiffer rows would drown the curvature of f
_LEAST_SIZE = 1e-3  # of the multipliers times x, where f vanishes
_LEAST_SLOPE = 1e-5  # of the curvature times x, where the multipliers vanish
_VANISHING, _DISTANT = 1e-12, 1e8  # x counts as zero beside such rows; those beyond are no guide
_NEAR = 100  # times the last μ, from which the steps only centre
_FULL, _FULL_STEPS, _MOST_STEPS = 0.99, 4, 80


class _Progress(NamedTuple):
    iterate: Iterate
    s: Rows
    mu: Scalar
    full_steps: Count  # in a row, at the last μ


def central(
    step: Interior,
    model: Model,
    point: PrimalDual,
    state: InteriorState,
    size: Scalar,
    wanted: Flag,
) -> Central:
    """Go on from where the steps are. `size` is that of f."""
    units = step.units
    degree = step.programme(model, point.s).degree()

    norms = _norms(step, point, state)
    sigma, scale = norms.dual / norms.primal, norms.dual * norms.primal
    sigmas = sigma / units.rows, sigma * units.columns
    last_mu = _GAP * jnp.maximum(size, _LEAST_SIZE * scale) / degree

    def cold() -> tuple[Iterate, Scalar]:
        x, s, y, z = point
        return centred(step.programme(model, s), x, 0 * y, 0 * z, scale, sigmas), scale

    # Steps cannot find their way back up the path.
    is_lost = (state.origin != UNDER_WAY) | (_NEAR * state.mu < last_mu)
    iterate, mu = when(is_lost, cold, (Iterate(point.x, state.rows, state.entries), state.mu))

    def regularisation(mu: Scalar) -> Regularisation:
        delta = jnp.maximum(least_delta(mu, norms, step.curvature), _DELTA / sigma)
        return regularised(model, units, delta, mu, norms, sigma)

    def advance(carry: tuple[Count, _Progress]) -> tuple[Count, _Progress]:
        count, old = carry
        accuracy = allowed_error(norms, old.mu * degree, step.curvature)
        programme = step.programme(model, old.s)._replace(equal_lengths=True)
        stride = predictor_corrector(
            programme,
            old.iterate,
            old.mu,
            regularisation(old.mu),
            last_mu,
            old.mu < _NEAR * last_mu,
            (units.columns, accuracy**2),
        )
        mu = stride.iterate.complementarity() / degree
        mu = jnp.where(mu == 0, last_mu, mu)
        is_full = (stride.primal >= _FULL) & (abs(mu - last_mu) <= (1 - _FULL) * last_mu)
        new = _Progress(
            stride.iterate, model.rows(stride.iterate.x), mu, is_full * (old.full_steps + 1)
        )
        return count + 1, keep(goes_on(old), new, old)

    def goes_on(progress: _Progress) -> Flag:
        return wanted & (progress.full_steps < _FULL_STEPS) & jnp.isfinite(progress.mu)

    first = jnp.int32(0), _Progress(iterate, point.s, mu, jnp.int32(0))
    _, last = lax.while_loop(
        lambda c: (c[0] < _MOST_STEPS) & any_in_batch(goes_on(c[1])), advance, first
    )
    (x, *points), s, reached = last.iterate, last.s, regularisation(last_mu)
    rows, entries = (
        cones.linearised(t, own, delta)
        for cones, t, own, delta in zip(
            (step.rows, step.entries), (s, x), points, reached, strict=False
        )
    )
    found = PrimalDual(x, s, rows.multiplier(), entries.multiplier())
    kkt = model.kkt(rows.weights, entries.weights.plus(reached.x))
    delta = reached.rows
    for mixing in rows.weights.mixings:  # those cones take none
        delta = mixing.placement.put(delta, jnp.zeros((), x.dtype))
    return Central(
        found,
        rows.weights,
        entries.weights,
        kkt,
        sigmas,
        delta,
        last.full_steps >= _FULL_STEPS,
    )


def _norms(step: Interior, point: PrimalDual, state: InteriorState) -> Norms:
    """x vanishes at the tip of a cone, and the multipliers do where no constraint acts."""
    units = step.units
    rows = abs(point.s) / jnp.sqrt(units.rows)
    reach, primal = (rows * (rows < _DISTANT)).max(), jnp.sqrt(units.columns @ point.x**2)
    primal = jnp.where(primal > _VANISHING * reach, primal, jnp.where(reach > 0, reach, 1))
    dual = jnp.sqrt(units.dual_norm(point.y, point.z) + state.slope**2)
    dual = jnp.maximum(dual, _LEAST_SLOPE * step.curvature * primal)
    return Norms(jnp.where(dual > 0, dual, 1), primal)
