"""The stacked operator as one dense or sparse matrix."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.blocks import Window
from ...operators._dense import Dense
from ...operators._sparse import Sparse
from ...operators._stored import Stored
from .affine import Stacked
from .cache import Cut
from .sources import Product

_MOST_REPEATS = 4  # rows for each affine value, as a maximum makes, that a dense matrix may hold


def is_dense(cut: Cut, rows: int) -> bool:
    """Whether the stacked matrix is hardly larger than the dense matrices that it is made of."""
    stored = sum(plan.cost // plan.copies for plan in cut.products)
    dense = bool(cut.products) and all(plan.is_dense for plan in cut.products)
    values = sum(cut.flow.avals[var].size for var in cut.targets)
    return (
        dense
        and min(values, rows) * cut.flow.size <= max(2 * stored, 1 << 18)
        and (rows <= _MOST_REPEATS * values or rows * cut.flow.size <= 1 << 18)
    )


def is_sparse(cut: Cut, rows: int) -> bool:
    plain = _is_plain(cut, rows) and not cut.products[0].is_dense
    return plain and isinstance(cut.products[0].blueprint, Sparse)


def formed(M: Stacked) -> Stored:
    """For an operator that `is_dense` or `is_sparse`."""
    if not M.arrangements and _is_plain(M.cached.cut, M.shape[0]):
        return _scaled_and_widened(M)
    parts = [_columns_of(M, i) for i in range(len(M.cached.sources))]
    return Dense(sum(parts[1:], parts[0]))


def _is_plain(cut: Cut, rows: int) -> bool:
    """Whether the rows are those of one matrix, scaled, plus entries such as an intercept."""
    if len(cut.products) != 1 or len(cut.targets) != 1:
        return False
    (product,) = cut.products
    taken = range(product.placement.first, product.placement.first + product.placement.size)
    firsts = {plan.placement.first for plan in cut.direct if plan.aval.size == 1}
    return (
        product.is_simple
        and product.aval.size == rows
        and cut.is_one_to_one(product.var)
        and len(firsts) == len(cut.direct)
        and not any(first in taken for first in firsts)
    )


def _scaled_and_widened(M: Stacked) -> Stored:
    d, zeros, sources = M.shape[1], M.cached.zeros(), M.cached.sources
    parts: list[Any] = []
    end = 0
    for i, source in sorted(enumerate(sources), key=lambda each: each[1].plan.placement.first):
        placement, gain = source.plan.placement, M.image(i, zeros[i] + 1)
        parts += [placement.first - end] if placement.first > end else []
        end = placement.first + placement.size
        if isinstance(source, Product):
            assert isinstance(source.operator, Stored)
            matrix = source.operator._scaled(gain, source.scale)
        parts.append(matrix if isinstance(source, Product) else gain)
    parts += [d - end] if d > end else []
    return matrix if len(parts) == 1 else matrix._side_by_side(parts)


def _columns_of(M: Stacked, i: int) -> Array:
    """What source `i` adds to the matrix."""
    source, dtype = M.cached.sources[i], M.cached.cut.flow.dtype
    placement = source.plan.placement
    if isinstance(source, Product) and source.plan.is_simple:
        operator = source.by_columns().operator
        assert isinstance(operator, Dense)
        columns = operator.columns
        columns = columns if source.scale is None else columns * source.scale[:, None]
    else:
        whole, zeros = Window(jnp.int32(0), placement.length, None), M.cached.zeros()[i]
        origin = jnp.zeros(placement.length, dtype)
        units = jax.vmap(placement.scatter)(jnp.eye(placement.size, dtype=dtype))
        columns = jax.vmap(lambda unit: source.update(zeros, whole, origin, unit))(units)
    images = jax.vmap(lambda column: M.image(i, column))(columns)
    return jax.vmap(placement.scatter, 1, 1)(images)
