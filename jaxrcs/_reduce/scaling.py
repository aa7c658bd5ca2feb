"""Equilibration: the units in which each row and each column of M has about the same size.

Newton's steps do not depend on units, so M stays as it is. Only their start and their
regularisation are measured in these.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base.types import Point, Rows, Scalar
from .._linalg.separable import Parted
from .._model import Model
from ..operators._stored import Stored

_SWEEPS = 3


class Units(NamedTuple):
    """The squared size of each row, and that of each column once the rows are divided by theirs."""

    rows: Rows
    columns: Point

    def dual_norm(self, y: Rows, z: Point) -> Scalar:
        """Squared."""
        return y**2 @ self.rows + z @ (z / self.columns)


def equilibrate(model: Model) -> Units:
    """Ruiz's method, in the 2-norm. The rows of a loss have their own scale, and keep it."""
    M, units = model.M, Units(jnp.ones_like(model.c), model.norms)
    if not (model.is_constrained and isinstance(M, Stored | Parted)):
        return units

    def filled(sizes: Array) -> Array:
        return jnp.where(sizes > 0, sizes, sizes.max() + (sizes.max() == 0))

    def sweep(_: int, units: Units) -> Units:
        rows = model.H.pooled(filled(M._squared_row_norms(1 / units.columns)))
        columns = M._squared_norms(1 / rows)
        ratios = columns.sum() / jnp.where(columns > 0, model.norms, 0).sum()
        columns = jnp.where(columns > 0, columns, model.norms * jnp.where(ratios > 0, ratios, 1))
        return Units(rows, model.g.pooled(columns))

    return lax.fori_loop(0, _SWEEPS, sweep, units)
