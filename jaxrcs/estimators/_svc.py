"""The linear support vector classifier."""

from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from .. import penalties
from .._base.arrays import unmasked
from ._base import FEATURES, LinearModel, number, pinball
from ._samples import check_weights, distinct


class LinearSVC(ClassifierMixin, LinearModel):
    """Minimise `C Σ max(0, 1 − y (X w + c)) + ‖w‖²/2`, as `SVC(kernel="linear")` does.

    With more than two classes, each is fitted against the rest.

    Args:
        C: the weight of the loss.
        penalty: "l2", or "l1" for `‖w‖₁` in place of `‖w‖²/2`.
        fit_intercept: whether to fit `c`, which is never penalised.
        class_weight: a factor on the weights of each class's rows: a dict by label, or "balanced"
            for the inverse of their share of the rows, whatever their sample weights.
        tol: the relative accuracy of the objective.
        max_iter: the most epochs to run for each class.

    Attributes:
        classes_: the labels of the rows with a positive sample weight, sorted.
        coef_: `w`, of shape `(1, n_features)` for two classes, else `(n_classes, n_features)`.
        intercept_: `c`, one for each row of `coef_`.
        n_iter_: the most epochs that any class took.

    >>> model = LinearSVC().fit([[0], [1], [4], [5]], ["low", "low", "high", "high"])
    >>> model.predict([[3]]).tolist()
    ['high']
    """

    def __init__(
        self,
        *,
        C: float = 1.0,
        penalty: str = "l2",
        fit_intercept: bool = True,
        class_weight: Mapping[Any, float] | str | None = None,
        tol: float = 1e-6,
        max_iter: int = 3000,
    ) -> None:
        self.C = C
        self.penalty = penalty
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse `X`. A weight of k is the same as k copies of the row."""
        C = number("C", self.C, 0, open_below=True)
        if self.penalty not in ("l1", "l2"):
            raise ValueError(f'penalty must be "l1" or "l2", got {self.penalty!r}.')
        X, y = validate_data(self, unmasked("X", X), unmasked("y", y), **FEATURES)
        check_classification_targets(y)
        labels, codes = np.unique(y, return_inverse=True)
        counts = np.bincount(codes)
        X, codes, weights = distinct(X, codes, check_weights(sample_weight, len(y)))
        present = np.unique(codes)
        if present.size < 2:
            raise ValueError(
                "LinearSVC needs rows of positive weight from at least two classes, but got one "
                f"class: {labels[present[0]]}."
            )
        weights = weights * self._class_factors(labels, codes, counts)

        fits = []
        with jax.enable_x64(True):
            design = self._design(X)
            strength = design.penalty_weights(1 / (C * weights.sum()))
            penalty = penalties.elastic_net(strength, float(self.penalty == "l1"))
            for code in present[1:] if present.size == 2 else present:
                # The hinge is the 1-quantile loss of 1 − score, or the 0-quantile of −1 − score.
                inside = codes == code
                signs, loss = np.where(inside, 1.0, -1.0), pinball(design, inside)
                fits.append(self._solve(design, signs, weights, loss, penalty))
        self.coef_, self.intercept_, epochs = map(np.array, zip(*fits, strict=True))
        self.classes_, self.n_iter_ = labels[present], int(epochs.max())
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The score of each class; for two classes one score, positive for `classes_[1]`."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The label with the highest score."""
        scores = self.decision_function(X)
        return self.classes_[
            (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        ]

    def _class_factors(
        self, labels: np.ndarray, codes: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """What `class_weight` multiplies each row's weight by. `counts` are the rows by class."""
        if self.class_weight == "balanced":
            return counts[np.unique(codes)].mean() / counts[codes]
        if not isinstance(self.class_weight, Mapping | None):
            raise ValueError(
                f'class_weight must be a dict, "balanced" or None, got {self.class_weight!r}.'
            )
        given = dict(self.class_weight or {}) or None
        factors = compute_class_weight(given, classes=labels, y=labels)[codes]
        if not (np.isfinite(factors).all() and factors.min() >= 0 and factors.any()):
            raise ValueError(
                f"class_weight must be finite, nonnegative and not all zero, got {given}."
            )
        return factors
