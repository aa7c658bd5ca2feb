"""How large the rounding errors at a point are."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.control import finite, irregular
from .._base.types import Point, Rows, Scalar
from .._terms import Terms
from .model import Model, PrimalDual

_DEVIATIONS = 4  # how many times their root sum of squares independent errors may add up to
_UNLUCKY = 30  # by chance, a sum with random signs is seldom this much smaller than its terms
SUM_ERROR = 4  # of a sum, in roundings of its terms
ZERO = 12  # a value within so many roundings is zero: a row adds up those of several operations


def of_rows(model: Model, x: Point, s: Rows, thorough: bool = True) -> Rows:
    """The error of `s`: that of its largest part, or of a product whose terms cancel.

    To be `thorough` takes a product with irregular signs, in which they do not cancel. That shows
    which rows are much larger than the others, and which do not touch the large entries of `x`.
    """
    terms = jnp.sqrt((model.norms * x**2).sum() / s.size)
    if thorough:
        sample = abs(model.M._mv(irregular(x) * x))
        terms = terms.clip(sample, _UNLUCKY * sample)
    return model.eps * jnp.maximum(jnp.maximum(abs(s - model.c), abs(model.c)), terms)


def of_all_rows(model: Model, x: Point, s: Rows, thorough: bool = True) -> Scalar:
    """The norm of the error of `s`, with those of the product, the offset and their sum."""
    return 3 * jnp.linalg.norm(of_rows(model, x, s, thorough))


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
    return jnp.minimum(effects.at_worst(), likely) + SUM_ERROR * model.eps * (
        sizes + abs(model.constant)
    )


def _effect(terms: Terms, t: Array, error: Array, y: Array | float) -> Array:
    """The most that an `error` in `t` changes `H(t) − y t`."""
    left, right = (abs(finite(terms.slope(t + shift) - y)) for shift in (-error, error))
    return jnp.maximum(left, right) * abs(error)
