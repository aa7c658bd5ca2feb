"""Quantile regression with an ℓ1 penalty."""

from .. import penalties
from ._base import Function, LinearRegressor, number, pinball
from ._design import Design


class QuantileRegressor(LinearRegressor):
    """Minimise `mean(losses.quantile(y − X w − c, quantile)) + alpha ‖w‖₁`, as scikit-learn does.

    Args:
        quantile: the level to predict, strictly between 0 and 1.
        alpha: the weight of the penalty.
        fit_intercept: whether to fit `c`, which is never penalised.
        tol: the relative accuracy of the objective.
        max_iter: the most epochs to run.

    Attributes:
        coef_: `w`, of shape `(n_features,)`.
        intercept_: `c`, a float.
        n_iter_: the epochs run.

    >>> line = QuantileRegressor(alpha=0).fit([[0], [1], [2], [3], [4]], [1, 3, 50, 7, 9])
    >>> line.predict([[10]]).round(2).tolist()
    [21.0]
    """

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = 3000,
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter

    def _terms(self, design: Design) -> tuple[Function, Function]:
        quantile = number("quantile", self.quantile, 0, 1)
        if quantile in (0, 1):
            raise ValueError(f"quantile must be strictly between 0 and 1, got {self.quantile}.")
        weights = design.penalty_weights(number("alpha", self.alpha, 0))
        return pinball(design, quantile), penalties.elastic_net(weights, 1.0)
