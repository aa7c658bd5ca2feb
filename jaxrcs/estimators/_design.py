"""The matrix that the solver sees: centred, with a column for the intercept, and padded.

Each new shape is traced, and a large one compiled. Rows of no weight and columns of zeros change
no fit, and let folds and data sets of like size share one shape.
"""

from typing import Any

import numpy as np
import scipy.sparse

from ..operators import as_operator

_ROWS, _COLUMNS, _ENTRIES = 1024, 32, 8192  # the steps in which small problems grow
_NEGLIGIBLE = 1 << 16  # this many entries of padding cost next to nothing
_MEDIAN_ROWS = 1024


class Design:
    """`A = [X − centre, 1, 0]` over rows of zeros. Without an intercept the ones are zeros too."""

    def __init__(self, X: Any, fit_intercept: bool) -> None:
        self.samples, self.features = X.shape
        self.X, self.fit_intercept = X, fit_intercept
        self.centre = _medians(X) if fit_intercept else np.zeros(self.features)
        build = self._sparse if scipy.sparse.issparse(X) else self._dense
        self.A = as_operator(build(X))

    def per_row(self, values: Any, fill: float = 0.0) -> np.ndarray:
        """A number, or one for each sample, as a value for each row of `A`."""
        padded = np.full(self.A.shape[0], fill, np.float64)
        padded[: self.samples] = values
        return padded

    def penalty_weights(self, alpha: float) -> np.ndarray:
        """`alpha` for each column but the intercept's."""
        weights = np.full(self.A.shape[1], alpha, np.float64)
        if self.fit_intercept:
            weights[self.features] = 0
        return weights

    def unpack(self, x: Any) -> tuple[np.ndarray, float]:
        """The coefficients and the intercept for the features as they were given."""
        x = np.asarray(x)
        coef = x[: self.features].copy()
        return coef, float(x[self.features] - self.centre @ coef) if self.fit_intercept else 0.0

    def unpadded(self) -> Any:
        """`[X − centre, 1]` alone, for a problem in which padding would cost more than it saves."""
        if not scipy.sparse.issparse(self.X):
            return np.asarray(self.A)[: self.samples, : self.features + 1]
        return as_operator(self._centred(self.X))

    def _width(self) -> int:
        return _round_up(self.features + 1, min(_COLUMNS, _NEGLIGIBLE // self.samples))

    def _height(self, rows: int) -> int:
        return _round_up(rows, min(_ROWS, _NEGLIGIBLE // self._width()))

    def _dense(self, X: np.ndarray) -> np.ndarray:
        A = np.zeros((self._height(self.samples), self._width()))
        np.subtract(X, self.centre, out=A[: self.samples, : self.features])
        A[: self.samples, self.features] = self.fit_intercept
        return A

    def _centred(self, X: Any) -> Any:
        ones = scipy.sparse.csr_array(np.ones((self.samples, 1)))
        centred = X - ones @ scipy.sparse.csr_array(self.centre[None])
        return scipy.sparse.hstack([centred, ones * float(self.fit_intercept)], format="coo")

    def _sparse(self, X: Any) -> Any:
        A = self._centred(X)
        # The count of stored entries is part of the shape, so spare rows hold explicit zeros.
        spare = _round_up(A.nnz, _ENTRIES) - A.nnz
        rows, columns = np.divmod(np.arange(spare), self._width())
        height = self._height(self.samples + -(-spare // self._width()))
        places = np.append(A.row, self.samples + rows), np.append(A.col, columns)
        values = np.pad(A.data, (0, spare))
        return scipy.sparse.coo_array((values, places), shape=(height, self._width()))


def _round_up(size: int, step: int) -> int:
    """To a multiple of a power of two: the largest within `step`, or an eighth of `size`."""
    grain = 1 << (max(step, size // 8, 1).bit_length() - 1)
    return -(-size // grain) * grain


def _medians(X: Any) -> np.ndarray:
    """A typical value of each column, which outliers do not move and a constant equals exactly.

    It is zero for a sparse column that is at most half full, so centring at most doubles the
    entries.
    """
    some = X[:: -(-X.shape[0] // _MEDIAN_ROWS)]
    if not scipy.sparse.issparse(X):
        return np.median(some, axis=0)
    medians = np.zeros(X.shape[1])
    full = np.flatnonzero(2 * np.bincount(X.indices, minlength=X.shape[1]) > X.shape[0])
    medians[full] = np.median(some[:, full].toarray(), axis=0)
    return medians
