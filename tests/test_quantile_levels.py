"""`QuantileRegressor` with several levels."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from sklearn import linear_model
from sklearn.metrics import d2_pinball_score, mean_pinball_loss

from jaxrcs.estimators import QuantileRegressor

rng = np.random.default_rng(0)
X = rng.normal(size=(40, 4)) * [1, 30, 0.1, 1] + [0, 1000, 0, 0]
y = X[:, 0] + rng.standard_t(2, 40)
WEIGHTS = rng.integers(1, 4, 40)
LEVELS = [0.95, 0.1, 0.7, 0.85, 0.78]
ORDER = np.argsort(LEVELS)


def objectives(model, alpha):
    columns = (X @ model.coef_.T + model.intercept_).T
    return [
        mean_pinball_loss(y, column, alpha=q, sample_weight=WEIGHTS) + alpha * abs(w).sum()
        for column, q, w in zip(columns, LEVELS, model.coef_, strict=True)
    ]


@pytest.mark.slow
def test_each_level_gets_its_own_fit_in_the_order_given():
    model = QuantileRegressor(quantile=LEVELS, alpha=0.01).fit(X, y, WEIGHTS)
    for q, found in zip(LEVELS, objectives(model, 0.01), strict=True):
        peer = linear_model.QuantileRegressor(quantile=q, alpha=0.01).fit(X, y, WEIGHTS)
        loss = mean_pinball_loss(y, peer.predict(X), alpha=q, sample_weight=WEIGHTS)
        assert found == pytest.approx(loss + 0.01 * abs(peer.coef_).sum(), rel=1e-6)
    predictions = model.predict(X)
    assert np.diff(predictions[:, ORDER]).min() < -0.01  # so the next test has work to do
    shares = [d2_pinball_score(y, p, alpha=q) for p, q in zip(predictions.T, LEVELS, strict=True)]
    assert model.score(X, y) == pytest.approx(np.mean(shares))
    assert QuantileRegressor(quantile=[0.5], non_crossing=True).fit(X, y).predict(X).shape == (
        40,
        1,
    )


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("alpha, intercept", [(0.0, True), (0.01, False)])
def test_levels_that_may_not_cross_match_the_linear_programme(form, alpha, intercept):
    w, c = cp.Variable((4, 5)), cp.Variable((1, 5))
    fits = X @ w + intercept * np.ones((40, 1)) @ c
    r, q = np.tile(y[:, None], 5) - fits, np.tile(np.sort(LEVELS), (40, 1))
    loss = cp.sum(WEIGHTS @ cp.maximum(cp.multiply(q, r), cp.multiply(q - 1, r))) / WEIGHTS.sum()
    twin = cp.Problem(cp.Minimize(loss + alpha * cp.sum(cp.abs(w))), [fits[:, 1:] >= fits[:, :-1]])
    twin.solve(cp.CLARABEL, canon_backend="SCIPY")
    model = QuantileRegressor(
        quantile=LEVELS, alpha=alpha, fit_intercept=intercept, non_crossing=True
    ).fit(form(X), y, WEIGHTS)
    assert sum(objectives(model, alpha)) == pytest.approx(twin.value, rel=2e-6)
    np.testing.assert_allclose(model.predict(X), X @ model.coef_.T + model.intercept_, atol=1e-6)
    far = pickle.loads(pickle.dumps(model)).predict(100 * (X - X.mean(0)))
    assert (np.diff(far[:, ORDER]) >= 0).all()


@pytest.mark.parametrize("quantile", [[], [0.5, 1.0], [[0.5]], [0.5, "high"], [0.5, np.nan]])
def test_bad_levels_are_named(quantile):
    with pytest.raises((TypeError, ValueError), match="quantile must be"):
        QuantileRegressor(quantile=quantile).fit(X, y)
