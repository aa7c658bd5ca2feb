"""How far a point is from meeting the constraints, and what they cost at a solution."""

import jax
import jax.numpy as jnp
from jax import Array

from .._base.control import finite, ratio, when
from .._base.sampling import usual
from .._base.types import Rows, Scalar
from .model import Model, PrimalDual
from .rounding import DATA_ERROR, ZERO
from .terms import Conic
from .terms.elastic import is_constraint

# Of `tol`: the violation that is allowed a row, and the fall in f that violations may buy.
_OF_ROW, _OF_VALUE = 0.01, 0.1
_LEAST_SCALE = 1e-3  # of the usual distance, for a row with no offset: all its terms may vanish
_FINEST = 1e-4  # of the terms of a row, or of the largest row with no offset: the least scale
_APPROACHES = 3  # steps towards the constraints, which only have to find the scale of x


def shortfall(model: Model, point: PrimalDual, error: Rows, reaches: Array, size: Scalar) -> Scalar:
    """The violation beyond the rounding `error` of the rows, in units in which `tol` allows it.

    A row is held to the size of its terms, but not to an offset that dwarfs the usual distance.
    """
    own, (reach, of_x) = error / model.eps, reaches
    excused = ZERO * model.eps + DATA_ERROR * model.coarseness  # rounded totals need not agree
    if model.H.has(Conic):  # the error of one row shows in all those of its cone
        own = model.H.pooled(own)
    excess = jnp.maximum(model.H.violation(point.s) - excused * own, 0)
    # Where most rows are constraints, as in dynamics, their distance is their miss.
    constraints = is_constraint(model.H, own)
    plain = constraints & (abs(model.c) <= ZERO * model.eps * own.max())
    varying = usual(own) * ratio(of_x, usual(abs(point.x))).clip(max=1)
    reach = jnp.where(2 * constraints.sum() >= own.size, jnp.maximum(reach, varying), reach)
    least = jnp.where(plain, _LEAST_SCALE * reach, 0)
    most: Array | float = jnp.maximum(reach, _FINEST * own)
    if model.row_error is not None:  # a linearisation's offset is not the user's
        most = jnp.inf
    scale = jnp.where(reach > 0, own.clip(least, most), own)
    # At a sparse solution most rows vanish, and the usual distance with them.
    scale = jnp.maximum(scale, plain * _FINEST * (plain * own).max())
    bought = ratio(abs(point.y) @ excess, size)
    return jnp.maximum(ratio(excess, scale).max() / _OF_ROW, bought / _OF_VALUE)


def approach(model: Model, point: PrimalDual) -> PrimalDual:
    """A start far outside the constraints shows nothing of the scale of f."""
    sizes = abs(point.s - model.c) + abs(model.c)
    far = (model.H.violation(point.s) > model.eps**0.5 * sizes).any()
    return when(far, lambda: nearer(model, point), point)


def nearer(model: Model, point: PrimalDual) -> PrimalDual:
    """A point nearer the constraints, by steepest descent."""
    norms = model.constraint_norms
    assert norms is not None

    def descend(_: int, point: PrimalDual) -> PrimalDual:
        miss = model.of_constraints(point.s)
        direction = -ratio(model.M._rmv(miss), norms)
        image = model.M._mv(direction) * (miss != 0)
        x = model.g.project(point.x - finite(ratio(miss @ image, image @ image)) * direction)
        return point._replace(x=x, s=model.rows(x))

    return jax.lax.fori_loop(0, _APPROACHES, descend, point)
