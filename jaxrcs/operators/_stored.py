"""A matrix whose entries are in memory, so that its single rows and columns can be read."""

import abc
from collections.abc import Sequence

import equinox as eqx
from jax import Array

from .._base.types import Point, Rows
from .._kernels.lines import Lines, combine, dots
from ._base import Operator


class Stored(Operator):
    # Whether the entries of a row lie together, or those of a column.
    by_rows: bool = eqx.field(static=True, default=False, kw_only=True)

    @abc.abstractmethod
    def _lines(self, by_rows: bool) -> Array | Lines:
        """Its rows, or its columns. It takes a copy unless the matrix is laid out that way."""

    @abc.abstractmethod
    def _part(self, rows: Array | None, columns: Array | None) -> Array:
        """`A[rows][:, columns].T`, for increasing indices. None stands for all of them."""

    @abc.abstractmethod
    def _laid(self, by_rows: bool) -> "Stored":
        """The same matrix, with the entries of each row together in memory, or of each column."""

    @abc.abstractmethod
    def _scaled(self, of_rows: Rows, of_columns: Point | None) -> "Stored":
        """A copy whose rows and columns are multiplied by these factors."""

    @abc.abstractmethod
    def _side_by_side(self, parts: Sequence["Stored | Rows | int"]) -> "Stored":
        """Each part is this matrix, one full column, or a number of empty ones."""

    def _mv(self, x: Point) -> Rows:
        return self._times(x, along=self.by_rows)

    def _rmv(self, y: Rows) -> Point:
        return self._times(y, along=not self.by_rows)

    def _squared_norms(self, weights: Rows) -> Point:
        return self._times(weights, along=not self.by_rows, squared=True)

    def _squared_row_norms(self, weights: Point) -> Rows:
        """`(A * A) @ weights`."""
        return self._times(weights, along=self.by_rows, squared=True)

    def _times(self, v: Array, along: bool, squared: bool = False) -> Array:
        """A product that sums `along` each stored line, or else across the lines."""
        lines = self._lines(self.by_rows)
        if along:
            return dots(lines, v, squared)
        return combine(lines, v, self.shape[self.by_rows], squared)
