"""What the estimators share: one call of `solve`, and the linear prediction."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jax.tree_util import Partial
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from .. import losses, models
from .._base.arrays import unmasked
from .._base.checks import require_count, require_range
from .._base.frames import users_stacklevel
from .._base.problem import Composite
from .._base.types import Rows
from .._certify.status import Status
from .._run.solution import Solution
from .._run.solve import solve
from ._design import Design
from ._samples import check_weights, distinct

Function = Callable[..., Any]
FEATURES: dict[str, Any] = {"accept_sparse": "csr", "dtype": np.float64}


class LinearModel(BaseEstimator):
    fit_intercept: bool
    tol: float
    max_iter: int
    coef_: np.ndarray
    intercept_: Any
    n_iter_: int

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _design(self, X: Any) -> Design:
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise TypeError(f"fit_intercept must be True or False, got {self.fit_intercept!r}.")
        return Design(X, bool(self.fit_intercept))

    def _solve(
        self, design: Design, y: np.ndarray, weights: np.ndarray, loss: Function, penalty: Function
    ) -> tuple[np.ndarray, float, int]:
        """The coefficients, intercept and epochs for the weighted mean loss plus the penalty."""
        # Spare rows get a typical residual, since at zero a user's loss may have no finite slope.
        b = design.per_row(y, fill=np.abs(y).mean())
        problem = models.robust_regression(
            design.A, b, loss, penalty, sample_weight=design.per_row(weights)
        )
        solution = self._run(problem, None)
        return *design.unpack(solution.x), int(solution.epochs)

    def _run(self, problem: Composite, x0: Any) -> Solution:
        budget = require_count("max_iter", self.max_iter, 1)
        solution = solve(problem, x0, tol=number("tol", self.tol, 0), max_epochs=budget)
        if solution.status == Status.INTERRUPTED:  # or a grid search would go on to its next fit
            raise KeyboardInterrupt
        if not solution.converged:
            message = f"{type(self).__name__} did not converge. {solution.message}"
            if solution.status == Status.MAX_EPOCHS:
                message += " In an estimator, max_epochs is called max_iter."
            warnings.warn(message, ConvergenceWarning, stacklevel=users_stacklevel())
        return solution

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        X = validate_data(self, unmasked("X", X), reset=False, **FEATURES)
        return X @ self.coef_.T + self.intercept_


class LinearRegressor(RegressorMixin, LinearModel):
    def _terms(self, design: Design) -> tuple[Function, Function]:
        """The loss of each residual, and the penalty on the padded coefficients."""
        raise NotImplementedError

    def _fit(self, design: Design, y: np.ndarray, weights: np.ndarray) -> tuple[Any, Any, int]:
        return self._solve(design, y, weights, *self._terms(design))

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse `X`. A weight of k is the same as k copies of the row."""
        X, y = validate_data(self, unmasked("X", X), unmasked("y", y), y_numeric=True, **FEATURES)
        X, y, weights = distinct(X, y.astype(np.float64), check_weights(sample_weight, len(y)))
        with jax.enable_x64(True):
            design = self._design(X)
            level = 0.0
            if design.fit_intercept:
                level = float(np.quantile(y, 0.5, weights=weights, method="inverted_cdf"))
            fitted = self._fit(design, y - level, weights)
        self.coef_, self.intercept_, self.n_iter_ = fitted[0], fitted[1] + level, fitted[2]
        return self

    def predict(self, X: Any) -> np.ndarray:
        """`X @ coef_ + intercept_`."""
        return self._scores(X)


def pinball(design: Design, quantile: Any, factor: float = 1.0) -> Function:
    """A multiple of the quantile loss, with a level for each row.

    The hinge and the absolute loss are posed this way too, so all three share a compilation.
    """
    return Partial(_scaled_quantile, factor, design.per_row(quantile, fill=0.5))


def _scaled_quantile(factor: float, quantile: Rows, r: Rows) -> Rows:
    return factor * losses.quantile(r, quantile)


def number(name: str, value: Any, low: float, high: float = np.inf, **options: bool) -> float:
    """A hyperparameter as a Python float, so that 1 and 1.0 share a compilation."""
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not np.isfinite(float(value)):
        raise ValueError(f"{name} must be finite, got {value}.")
    return require_range(name, float(value), low, high, **options)
