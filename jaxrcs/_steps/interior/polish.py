"""From an interior point to a candidate for the certificate."""

import jax.numpy as jnp

from ..._base.control import finite, ratio, select, when
from ..._base.types import Flag, Scalar
from ..._certify.dual_bound import Candidate
from ..._linalg.kkt import KKT
from ..._model import Model, PrimalDual
from ..._model.rounding import ZERO
from ..._model.terms import Piecewise
from ..._reduce.scaling import Units

_SNAP = 10  # times σ: the scaling of the prox step that puts entries of x on their kinks


def polished(
    model: Model,
    units: Units,
    kkt: KKT,
    point: PrimalDual,
    inside: PrimalDual,
    is_slow: Flag,
    rounding: Scalar,
) -> Candidate:
    """With multipliers that balance to rounding, by the step's own factor; and with entries of x on
    their kinks, which interior points never reach. `inside` is the `point` within its bounds.

    An exact penalty can magnify that tiny move beyond what further steps make up for. So once they
    are slow, it is only made if it lowers the gap. `rounding` is that of the gradient.
    """
    x, _, y, z = point
    excess = -model.gradient(x, y) - z
    if model.tight is None:
        dx, dy = kkt.solve(excess)
    else:  # nothing holds some new unknowns, and their long moves leave errors in the multipliers
        dx, dy, _ = kkt.refined(excess, jnp.zeros_like(y), units.columns, rounding**2)
    inside = inside._replace(y=y + finite(dy))
    if not _is_linear(model):
        snapped = _onto_kinks(model, units, point)._replace(y=inside.y)
        is_worse = when(is_slow, lambda: _gap(model, snapped) > _gap(model, inside), is_slow)
        if model.tight is not None:  # the move may be larger than the distance to an atom's domain
            is_worse |= ~model.tightened(snapped.x)[1]
        inside = select(is_worse, inside, snapped)
    return Candidate(inside, x + finite(dx) if model.form else None)


def _is_linear(model: Model) -> bool:
    return isinstance(model.g, Piecewise) and model.g.is_smooth and model.g.quadratic is None


def _onto_kinks(model: Model, units: Units, point: PrimalDual) -> PrimalDual:
    """By a prox step. Entries that are lost in the rounding of the rows become zero too."""
    x, s, y, z = point
    sigma = ratio(model.norm(y, z) ** 2, abs(y) @ abs(s) + abs(z) @ abs(x), 1.0)
    x = model.g.prox(x, z, model.tau(x, _SNAP * sigma)).u
    effects = units.columns * x**2
    x = model.g.project(jnp.where(effects <= (ZERO * model.eps) ** 2 * effects.max(), 0, x))
    return point._replace(x=x, s=model.rows(x))


def _gap(model: Model, point: PrimalDual) -> Scalar:
    H, g = model.H, model.g
    return H.gap(point.s, H.clip(point.y)).sum() + g.gap(point.x, g.clip(point.z)).sum()
