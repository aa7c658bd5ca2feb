"""How large the rounding errors at a point are."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.control import finite, irregular
from .._base.types import Point, Rows, Scalar
from .model import Model, PrimalDual
from .terms import Terms

_DEVIATIONS = 4  # how many times their root sum of squares independent errors may add up to
_USUAL, _UNLUCKY = 2, 30  # times smaller than its terms: a sum with random signs often is; seldom
SUM_ERROR = 4  # of a sum, in roundings of its terms
EXACT = 0.75  # as a power of eps: proofs under constraints hold for a matrix so near to M
DATA_ERROR = 2  # of a number that the user made from others, in roundings
ZERO = 12  # a value within so many roundings is zero: a row adds up those of several operations


class RowErrors(NamedTuple):
    """Of each entry of `s`: that of its largest part, or of a product whose terms cancel."""

    most: Rows
    likely: Rows
    product: Rows  # the most without the offset `c`


def of_rows(model: Model, x: Point, s: Rows, thorough: bool = True) -> RowErrors:
    """To be `thorough` takes a product with irregular signs, in which terms do not cancel. That
    shows which rows are much larger than the others, and which miss the large entries of `x`."""
    most = likely = jnp.sqrt((model.norms * x**2).sum() / s.size)
    if thorough:
        sample = abs(model.moves(irregular(x) * x))
        most, likely = (most.clip(sample, times * sample) for times in (_UNLUCKY, _USUAL))
    most, likely = (model.eps * jnp.maximum(abs(s - model.c), terms) for terms in (most, likely))
    offset = model.eps * abs(model.c)
    if model.row_error is not None:
        offset = jnp.maximum(offset, model.row_error)
    return RowErrors(jnp.maximum(most, offset), jnp.maximum(likely, offset), most)


def of_all_rows(model: Model, x: Point, s: Rows, thorough: bool = True) -> Scalar:
    """The norm of the error of `s`, with those of the product, the offset and their sum.

    The offset counts only where its error can change a slope, which that of a wild row cannot.
    """
    error, _, product = of_rows(model, x, s, thorough)
    felt = jnp.not_equal(*model.H.slopes_around(s, error))
    return 3 * jnp.linalg.norm(jnp.where(felt, error, product))


def confirmed_rows(model: Model, point: PrimalDual) -> Rows:
    """The rows at its x, in the point's own bits where another order of summing explains those."""
    s = model.rows(point.x)
    return jnp.where(abs(point.s - s) <= SUM_ERROR * of_rows(model, point.x, s).most, point.s, s)


def of_gradient(model: Model, x: Point, y: Rows) -> Point:
    """The error of each entry of `Mᵀy + P x`.

    The rounding of collinear columns counts as far as it meets `y` by chance. Last bits that do
    explain the targets, as those of dates may, show above that.
    """
    share: Scalar | float = SUM_ERROR * model.eps
    if model.collinearity is not None:
        share += _DEVIATIONS * model.collinearity / y.size**0.5
    sizes = jnp.sqrt(model.norms * (y**2).sum())
    return share * (sizes + model.form.magnitude(x) if model.form else sizes)


def of_gradient_by_entries(model: Model, x: Point, y: Rows) -> Point:
    """What that may be, if each entry of M is off by `eps ** EXACT` of its own size."""
    sizes = jnp.sqrt(model.M._squared_norms(y**2))
    sizes = sizes + model.form.magnitude(x) if model.form else sizes
    return model.eps**EXACT * sizes + SUM_ERROR * of_gradient(model, x, y)


class Effects(NamedTuple):
    """What rounding can do to each row's term and to each entry's."""

    rows: Rows
    entries: Point

    @classmethod
    def of(cls, model: Model, point: PrimalDual, error: Rows, net: bool = False) -> "Effects":
        """`net` of the multipliers, as in a duality gap: to that, a term whose multiplier is its
        slope adds no error, however large the term is."""
        y, z = (point.y, point.z) if net else (0, 0)
        x, s = point.x, point.s
        return cls(_effect(model.H, s, error, y), _effect(model.g, x, model.eps * x, z))

    def at_worst(self) -> Scalar:
        return self.rows.sum() + self.entries.sum()


def of_value(model: Model, point: PrimalDual, effects: Effects) -> Scalar:
    likely = _DEVIATIONS * jnp.sqrt((effects.rows**2).sum() + (effects.entries**2).sum())
    sizes = abs(model.H.value(point.s)).sum() + abs(model.g.value(point.x)).sum()
    of_sum = SUM_ERROR * model.eps * (sizes + abs(model.constant))
    return jnp.minimum(effects.at_worst(), likely) + of_sum


def _effect(terms: Terms, t: Array, error: Array, y: Array | float) -> Array:
    """The most that an `error` in `t` changes `H(t) − y t`."""
    if terms.is_absent:  # its multiplier is zero too, but for an imbalance that the gap has
        return jnp.zeros_like(t)
    left, right = (abs(finite(slope - y)) for slope in terms.slopes_around(t, error))
    return jnp.maximum(left, right) * abs(error)
