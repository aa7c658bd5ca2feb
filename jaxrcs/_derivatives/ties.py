"""Changes to the last bits of the data, which part knots that only happen to coincide.

The derivative is then that from one side. It is the side on which the problem stays valid.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .._base.control import finite, ratio
from .._base.types import Flag, Point, Rows, Scalar
from .._model import Model, Split
from .._model.terms import Norms

Data = dict[int, Array]  # arrays of the objective's data, by position

_NUDGE = 32  # roundings, which is more than it takes for two knots to count as two
_HARMLESS = 0.5  # as a power of eps, of the size of f: what the nudges of zeros may change it by


def find_nudges(
    bind: Callable[[Data], Split], data: Data, model: Model, x: Point, y: Rows, size: Scalar
) -> Data:
    """`bind` takes the nudges. A zero counts as 1, or as less where f would notice that."""

    def nudges(of_zeros: Array | float, of_others: Array | float) -> Data:
        sizes = (jnp.where(a == 0, of_zeros, of_others * finite(a)) for a in data.values())
        return {
            i: (rank * _NUDGE * model.eps * each).astype(data[i].dtype)
            for rank, (i, each) in enumerate(zip(data, sizes, strict=True), 1)
        }

    effect = _effect(model, with_terms(model, bind(nudges(1.0, 0.0))), x, y)
    share = ratio(model.eps**_HARMLESS * size, effect)
    unit = jnp.where(share > 0, jnp.minimum(share, 1) ** 2, 1)  # a weight may stand under a root
    sign = jnp.where(_is_valid(bind(nudges(unit, 1.0)), x), 1.0, -1.0)
    return nudges(sign * unit, sign)


def with_terms(model: Model, split: Split) -> Model:
    """Under a root, a square whose weight is zero has a row only after a nudge."""
    rows = (
        (split.M, split.c) if split.H.has(Norms) and model.row_error is None else (model.M, model.c)
    )
    return dataclasses.replace(model, M=rows[0], c=rows[1], H=split.H, g=split.g)


def _effect(before: Model, after: Model, x: Point, y: Rows) -> Scalar:
    """How much the least value changes, to first order."""
    z = -before.gradient(x, y)
    outwards = jnp.where(z > 0, jnp.inf, -jnp.inf).astype(x.dtype)

    def parts(model: Model) -> tuple[Array, ...]:
        return model.H.value(model.rows(x)), model.g.value(x), z * model.g.project(outwards)

    changes = (
        finite(new - old).sum() for old, new in zip(parts(before), parts(after), strict=True)
    )
    return abs(jnp.stack(list(changes))).sum()


def _is_valid(split: Split, x: Point) -> Flag:
    c, H, g = split.c, split.H, split.g
    slopes = abs(H.slope(c)).sum() + abs(g.slope(jnp.zeros_like(x))).sum()
    whole = (H.domain_parts() == 1) & (g.domain_parts() == 1)
    return whole & H.is_sound() & g.is_sound() & ~jnp.isnan(slopes)
