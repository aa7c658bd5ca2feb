"""Proximal terms, which slow a step down but do not move the solution.

An equality is infinitely stiff, and a heavy row nearly so. In a factorisation they would drown the
others. With δ on their multipliers they are still as good as rigid, and the next step makes up the
difference. Too large a δ leaves errors in the rows, and too small a one leaves errors in the solve.
So it follows μ down for as long as the solves stay accurate.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._base.types import Point, Rows, Scalar
from ..._model import Model
from ..._model.rounding import ZERO
from ..._reduce.scaling import Units

_STIFFEST = 300  # times all rows together, if they sat on ordinary kinks
_RIGID = 1e6  # times the curvature of the smooth terms
_MOST_FALL, _MOST_RISE = 0.01, 10  # of δ, in one step
_INEXACT = 1e-7  # of the gap, that the error of a solve may be worth
_LEAST_RHO = 1e-11  # of σ, where a factorisation divides by it
_LIFTED_RHO = 1e-12  # with less, rounding moves x so far that the multipliers lose their balance


class Regularisation(NamedTuple):
    rows: Rows  # δ, on their multipliers
    entries: Point  # on theirs
    x: Point  # ρ


class Norms(NamedTuple):
    """Of the multipliers and of x, in the units of the equilibration."""

    dual: Scalar
    primal: Scalar

    @classmethod
    def of(cls, units: Units, squared_dual: Scalar, x: Point, sigma: Scalar) -> "Norms":
        """Either may tend to zero, as at an exact fit, and is kept from reaching it."""
        info = jnp.finfo(x.dtype)
        dual = jnp.sqrt(squared_dual + float(info.tiny) ** 0.5)
        return cls(dual, jnp.sqrt(units.columns @ x**2) + float(info.eps) * dual / sigma)


def allowed_error(norms: Norms, gap: Scalar, curvature: Scalar) -> Scalar:
    """What a solve may leave in the gradient. In the end the certificate allows only rounding."""
    eps = float(jnp.finfo(gap.dtype).eps)
    return (
        2 * eps * (norms.dual + ZERO * eps * curvature * norms.primal)
        + _INEXACT * gap / norms.primal
    )


def least_delta(mu: Scalar, norms: Norms, curvature: Scalar) -> Scalar:
    return 1 / (_STIFFEST * norms.dual**2 / mu + _RIGID * curvature)


def regularised(
    model: Model, units: Units, delta: Scalar, mu: Scalar, norms: Norms, sigma: Scalar
) -> Regularisation:
    """`sigma` is the ratio of slopes to distances at the start. A stiff entry of x drowns nothing,
    so it is only kept finite."""
    rho = model.regularisation
    if model.is_constrained and model.solver.needs_diagonal:
        rho = jnp.maximum(_LEAST_RHO, 0 if model.collinearity is None else model.collinearity)
    elif model.tight is not None:  # x and the new unknowns may have a direction that nothing holds
        rho = jnp.maximum(rho, _LIFTED_RHO)
    rho *= jnp.minimum(norms.dual / norms.primal, sigma)
    of_entries = model.eps * mu / norms.dual**2
    return Regularisation(delta * units.rows, of_entries / units.columns, rho * units.columns)


def rebalanced(delta: Scalar, units: Units, norms: Norms, dy: Rows, unsolved: Scalar) -> Scalar:
    """The δ that would have made the last step's two errors cost f the same."""
    of_delta = delta * jnp.sqrt(units.rows @ dy**2) * norms.dual
    excess = jnp.where(unsolved > 0, unsolved * norms.primal / of_delta, 0 * of_delta)
    return delta * jnp.sqrt(excess).clip(_MOST_FALL, _MOST_RISE)
