"""The problem on some of its rows and columns, and its solution as a point of the whole."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.control import ratio
from .._linalg import choose_solver
from .._model import Model, PrimalDual, Split
from .._model.terms import Piecewise
from ..operators._dense import Dense
from ..operators._stored import Stored


class Restriction(NamedTuple):
    """None stands for all. Each row has a weight: the number of rows that it stands for."""

    rows: Array | None
    weights: Array | None
    columns: Array | None

    def apply(self, model: Model, point: PrimalDual) -> tuple[Model, PrimalDual]:
        """The other entries of x stay where they are, and the pull of the other rows tilts g."""
        rows, weights, columns = self
        assert isinstance(model.M, Stored)
        assert isinstance(model.H, Piecewise) and isinstance(model.g, Piecewise)

        def pick(vector: Array, index: Array | None) -> Array:
            return vector if index is None else vector[index]

        M = Dense(model.M._part(rows, columns))
        x, s = pick(point.x, columns), pick(point.s, rows)
        y = pick(point.y, rows) * (1 if weights is None else weights)
        z = -M._rmv(y)
        g = model.g.part(columns)
        if rows is not None:
            g = dataclasses.replace(g, tilt=-pick(model.M._rmv(point.y), columns) - z)
        split = Split(M, s - M._mv(x), model.H.part(rows, weights), g, model.constant)
        solver = choose_solver(M.shape, M._cost, True)
        part = Model.of(split, None, None, solver, model.eps, model.data_eps, True)
        return dataclasses.replace(part, collinearity=model.collinearity), PrimalDual(x, s, y, z)

    def invert(
        self, model: Model, point: PrimalDual, start: PrimalDual, found: PrimalDual
    ) -> PrimalDual:
        """`point`, with the changes from `start` to what was `found` in the part."""
        rows, weights, columns = self
        x, y = found.x if columns is None else point.x.at[columns].set(found.x), found.y
        if rows is not None and weights is not None:
            changed = jnp.where((weights > 0) & (y != start.y), rows, point.y.size)
            y = model.H.clip(point.y.at[changed].set(ratio(y, weights), mode="drop"))
        return PrimalDual(x, model.rows(x), y, point.z)
