"""Quantile regression with an ℓ1 penalty."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.metrics import d2_pinball_score

from .. import losses, penalties
from .._base.problem import Composite
from ._base import LinearRegressor, number, pinball
from ._design import Design


class QuantileRegressor(LinearRegressor):
    """Minimise `mean(losses.quantile(y − X w − c, quantile)) + alpha ‖w‖₁`, as scikit-learn does.

    Args:
        quantile: the level to predict, strictly between 0 and 1. With a sequence of levels, each
            gets a row of `coef_`, an `intercept_` and a column of the predictions.
        alpha: the weight of the penalty.
        fit_intercept: whether to fit `c`, which is never penalised.
        tol: the relative accuracy of the objective.
        max_iter: the most epochs to run, in each solve.
        non_crossing: whether to fit the levels under the constraint that, at every training row, a
            higher one predicts no less. Beyond those rows `predict` sorts what crosses.

    Attributes:
        coef_: `w`, of shape `(n_features,)` or `(n_levels, n_features)`.
        intercept_: `c`, a float or one for each level.
        n_iter_: the epochs run.

    >>> line = QuantileRegressor(alpha=0).fit([[0], [1], [2], [3], [4]], [1, 3, 50, 7, 9])
    >>> line.predict([[10]]).round(2).tolist()
    [21.0]
    """

    non_crossing = False  # for the pickles of release 0.1

    def __init__(
        self,
        *,
        quantile: float | Sequence[float] = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = 3000,
        non_crossing: bool = False,
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.non_crossing = non_crossing

    def predict(self, X: Any) -> np.ndarray:
        """`X @ coef_.T + intercept_`, with a column for each level if there are several."""
        scores = self._scores(X)
        if scores.ndim == 1 or self._ranks is None:
            return scores
        return np.sort(scores, axis=1)[:, self._ranks]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² for one level. For several, the mean share of their losses that is explained (D²)."""
        predictions = self.predict(X)
        if predictions.ndim == 1:
            return super().score(X, y, sample_weight)
        shares = [
            d2_pinball_score(y, column, alpha=level, sample_weight=sample_weight)
            for column, level in zip(predictions.T, self._fitted_levels, strict=True)
        ]
        return float(np.mean(shares))

    def _fit(self, design: Design, y: np.ndarray, weights: np.ndarray) -> tuple[Any, Any, int]:
        if not isinstance(self.non_crossing, bool | np.bool_):
            raise TypeError(f"non_crossing must be True or False, got {self.non_crossing!r}.")
        given = self._levels()
        levels, places = np.unique(given, return_inverse=True)
        alpha = design.penalty_weights(number("alpha", self.alpha, 0))
        penalty = penalties.elastic_net(alpha, 1.0)
        fits = [self._solve(design, y, weights, pinball(design, q), penalty) for q in levels]
        if not given.ndim:
            return fits[0]
        coef, intercept, epochs = map(np.array, zip(*fits, strict=True))
        spent = int(epochs.sum())
        if self.non_crossing and (np.diff(design.X @ coef.T + intercept) < 0).any():
            problem = _jointly(design.unpadded(), y, weights, levels, alpha)
            solution = self._run(problem, np.zeros((len(levels), design.features + 1)))
            coef, intercept = map(np.array, zip(*map(design.unpack, solution.x), strict=True))
            spent += int(solution.epochs)
        self._fitted_levels = given
        self._ranks = np.argsort(np.argsort(given)) if self.non_crossing else None
        return coef[places], intercept[places], spent

    def _levels(self) -> np.ndarray:
        given = np.asarray(self.quantile, object)
        if given.ndim > 1 or not given.size:
            raise ValueError(f"quantile must be a level or a list of them, got {self.quantile!r}.")
        levels = np.reshape([number("quantile", q, 0, 1) for q in given.flat], given.shape)
        if ((levels == 0) | (levels == 1)).any():
            raise ValueError(f"quantile must be strictly between 0 and 1, got {self.quantile}.")
        return levels


def _jointly(
    A: Any, y: np.ndarray, weights: np.ndarray, levels: np.ndarray, alpha: np.ndarray
) -> Composite:
    """The sum of the problems of the rising `levels`, with a row of `x` for each."""
    shares = weights[:, None] / weights.sum()
    return Composite(
        h=lambda r: (shares * losses.quantile(r, levels[None])).sum(),
        phi=lambda x: y[:, None] - A @ x.T,
        penalty=penalties.l1(alpha[: A.shape[1]]),
        constraints=lambda x: A @ (x[:-1] - x[1:]).T <= 0,
    )
