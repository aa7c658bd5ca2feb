"""The estimators, against scikit-learn's own checks and solvers.

Nearly all the data here fits the smallest padded shape, so each loss and penalty compiles once.
"""

import importlib
import pickle
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from sklearn import datasets, linear_model, svm
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import check_estimator

from jaxrcs import losses, penalties
from jaxrcs._run.plan import Plan
from jaxrcs.estimators import LinearSVC, QuantileRegressor, RobustRegressor, _robust
from jaxrcs.estimators._design import Design
from jaxrcs.estimators._samples import distinct

from .test_long_runs import keyboard  # noqa: F401

DIABETES = datasets.load_diabetes(return_X_y=True, scaled=False)
CANCER = datasets.load_breast_cancer(return_X_y=True)
CANCER = scale(CANCER[0]), CANCER[1]
WINE = datasets.load_wine(return_X_y=True)
WINE = scale(WINE[0]), WINE[1]
EACH = [
    (QuantileRegressor(alpha=0.01), DIABETES),
    (LinearSVC(), WINE),
    (RobustRegressor(), DIABETES),
]
each = pytest.mark.parametrize(("model", "data"), EACH, ids=["quantile", "svc", "robust"])
formats = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])


def planted(outliers=0.2):
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(300, 8)), np.array([3.0, -2, 0, 0, 4, 0, 0, 0])
    y = X @ w - 7 + 0.05 * rng.normal(size=300)
    y[: round(300 * outliers)] += 50
    return X, y, w


def squared(r):
    return r**2


def hinge_objective(X, inside, w, c, costs):
    return (costs * np.maximum(0, 1 - np.where(inside, 1, -1) * (X @ w + c))).sum() + w @ w / 2


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", [QuantileRegressor, LinearSVC, RobustRegressor])
def test_check_estimator(kind):
    results = check_estimator(kind(), on_skip=None)
    others = {result["check_name"] for result in results if result["status"] != "passed"}
    assert others <= {"check_array_api_input"}  # which runs only with SCIPY_ARRAY_API set


@pytest.mark.filterwarnings("error")
def test_a_classifier_that_can_only_name_the_majority_converges():
    rng = np.random.default_rng(0)
    for _ in range(40):
        common = rng.uniform(size=(30, 3)) * (rng.random((30, 3)) < 0.4)
        rare = common[rng.choice(30, 10, replace=False)]  # with twins, so that no plane helps
        X, inside = np.vstack([common, rare]), np.arange(40) >= 30
        fit = LinearSVC().fit(X, inside)
        value = hinge_objective(X, inside, fit.coef_[0], fit.intercept_[0], 1)
        assert value == pytest.approx(2 * len(rare), rel=1e-9)  # each pair of twins costs 2


@formats
@pytest.mark.parametrize(
    ("quantile", "alpha", "fit_intercept"), [(0.5, 1, True), (0.9, 0, True), (0.1, 0.03, False)]
)
def test_quantile_objective_matches_scikit_learn(form, quantile, alpha, fit_intercept):
    X, y = DIABETES
    weights = np.random.default_rng(0).uniform(0, 3, len(y))

    def objective(kind, X):
        model = kind(quantile=quantile, alpha=alpha, fit_intercept=fit_intercept).fit(X, y, weights)
        loss = mean_pinball_loss(y, model.predict(X), alpha=quantile, sample_weight=weights)
        return loss + alpha * abs(model.coef_).sum()

    expected = objective(linear_model.QuantileRegressor, X)
    assert objective(QuantileRegressor, form(X)) == pytest.approx(expected, rel=1e-5)


@formats
@pytest.mark.parametrize(("C", "factors"), [(0.01, None), (1, "balanced"), (10, {0: 3.0})])
def test_svc_objective_matches_scikit_learn(form, C, factors):
    X, y = (part if form is np.asarray else part[:250] for part in CANCER)  # the smallest shapes
    theirs = svm.SVC(kernel="linear", C=C, class_weight=factors, tol=1e-9).fit(X, y)
    ours = LinearSVC(C=C, class_weight=factors).fit(form(X), y)
    costs = C * theirs.class_weight_[y]
    got, primal = (
        hinge_objective(X, y, m.coef_[0], m.intercept_[0], costs) for m in (ours, theirs)
    )
    # libsvm keeps its kernel in float32, which leaves its primal value less exact than its dual.
    dual = abs(theirs.dual_coef_).sum() - (theirs.coef_**2).sum() / 2
    assert got == pytest.approx(dual, rel=1e-5)
    assert got <= primal * (1 + 1e-5)


def test_svc_fits_each_named_class_against_the_rest():
    X, y = WINE[0], np.array(["nebbiolo", "barbera", "grignolino"])[WINE[1]]
    model = LinearSVC(C=0.1).fit(X, y)
    assert model.classes_.tolist() == ["barbera", "grignolino", "nebbiolo"]
    for label, w, c in zip(model.classes_, model.coef_, model.intercept_, strict=True):
        one = svm.SVC(kernel="linear", C=0.1, tol=1e-9).fit(X, y == label)
        expected = hinge_objective(X, y == label, one.coef_[0], one.intercept_[0], 0.1)
        assert hinge_objective(X, y == label, w, c, 0.1) == pytest.approx(expected, rel=1e-5)
    assert model.score(X, y) > 0.98


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_l1_svc_matches_a_linear_program(fit_intercept):
    X, y = CANCER
    (n, d), signs = X.shape, 2.0 * y[:, None] - 1
    rows = np.hstack([signs * X, -signs * X, np.eye(n), fit_intercept * np.hstack([signs, -signs])])
    costs = np.r_[np.ones(2 * d), np.full(n, 0.1), 0, 0]
    program = scipy.optimize.linprog(costs, -rows, -np.ones(n))
    model = LinearSVC(C=0.1, penalty="l1", fit_intercept=fit_intercept).fit(X, y)
    hinges = np.maximum(0, 1 - signs[:, 0] * model.decision_function(X))
    assert 0.1 * hinges.sum() + abs(model.coef_).sum() == pytest.approx(program.fun, rel=1e-5)
    assert ((model.coef_[0] == 0) == (program.x[:d] == program.x[d : 2 * d])).all()


@each
@formats
def test_weights_equal_repeated_rows(model, data, form):
    X, y = data
    rng = np.random.default_rng(0)
    counts = rng.integers(0, 4, len(y))
    rows = rng.permutation(np.repeat(np.arange(len(y)), counts))
    weighted, repeated = (
        clone(model).fit(form(X), y, counts),
        clone(model).fit(form(X[rows]), y[rows]),
    )
    np.testing.assert_array_equal(weighted.coef_, repeated.coef_)
    np.testing.assert_array_equal(weighted.intercept_, repeated.intercept_)


@formats
def test_only_equal_rows_are_merged(form):
    X = np.array([[1e30, 1], [1e30, 2], [0, 5], [0, 5], [0, 5], [9, 9]])  # the first two sort alike
    samples = distinct(form(X), np.array([0, 0, 0, 0, 1, 1]), np.array([1.0, 2, 3, 4, 5, 0]))
    assert samples.weights.tolist() == [7, 1, 2, 5]
    assert samples.y.tolist() == [0, 0, 0, 1]


def test_a_class_of_no_weight_is_left_out():
    X, y = WINE
    model = LinearSVC(class_weight="balanced").fit(X, y, y != 1)
    without = LinearSVC(class_weight="balanced").fit(X[y != 1], y[y != 1])
    assert model.classes_.tolist() == [0, 2]
    np.testing.assert_array_equal(model.coef_, without.coef_)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "data", "grid"),
    [
        (QuantileRegressor(), DIABETES, {"alpha": [1, 0.01], "fit_intercept": [False, True]}),
        (LinearSVC(), CANCER, {"C": [1e-4, 1], "penalty": ["l1", "l2"]}),
        (RobustRegressor(), DIABETES, {"alpha": [10, 0.001], "penalty": ["l1", "l2"]}),
    ],
)
def test_a_grid_search_compiles_nothing_new(model, data, grid, builds):
    X, y = data
    pipeline = make_pipeline(StandardScaler(), model)
    clone(pipeline).fit(X[:100, :5], y[:100])
    builds.clear()
    step = pipeline.steps[-1][0]
    grid = {f"{step}__{name}": values for name, values in grid.items()}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(X, y)
    assert not builds
    strength = next(iter(grid))
    assert search.best_params_[strength] == grid[strength][1]
    assert search.best_score_ > 0.4


@pytest.mark.slow
def test_sparse_folds_compile_nothing_new(builds):
    X, y = np.maximum(WINE[0], 0), WINE[1]
    LinearSVC().fit(scipy.sparse.csr_array(X), y)
    builds.clear()
    LinearSVC().fit(scipy.sparse.coo_matrix(X[::2]), y[::2])
    assert not builds


@each
@formats
def test_a_huge_offset_changes_only_the_intercept(model, data, form):
    X, y = np.round(data[0] * 64) / 64, data[1]  # so that adding the offset is exact
    plain = clone(model).fit(form(X), y)
    moved = clone(model).fit(form(X + 2.0**33), y if isinstance(model, LinearSVC) else y + 2.0**40)
    np.testing.assert_allclose(moved.coef_, plain.coef_, atol=1e-9)
    level = 0 if isinstance(model, LinearSVC) else 2.0**40
    np.testing.assert_allclose(moved.predict(X + 2.0**33) - level, plain.predict(X), atol=1e-2)


def test_a_constant_column_gets_no_coefficient():
    X, y, _ = planted()
    assert RobustRegressor().fit(np.c_[X, np.full(len(y), 0.1)], y).coef_[-1] == 0


def test_a_data_frame_of_mixed_columns_fits_like_its_numbers():
    X, y, _ = planted()
    frame = pd.DataFrame({"size": X[:, 0], "count": (3 * X[:, 1]).astype(int), "flag": X[:, 4] > 0})
    model = RobustRegressor().fit(frame, pd.Series(y))
    assert model.feature_names_in_.tolist() == ["size", "count", "flag"]
    from_lists = RobustRegressor().fit(frame.to_numpy(float).tolist(), y.tolist())
    np.testing.assert_array_equal(model.coef_, from_lists.coef_)


def test_a_large_sparse_matrix_stays_sparse():
    n = 200_000
    X = scipy.sparse.hstack([scipy.sparse.eye_array(n), 1e9 + np.arange(n)[:, None]], format="csr")
    design = Design(distinct(X, np.zeros(n), np.ones(n)).X, True)
    assert design.A.values.size < 1.3 * 3 * n
    assert np.flatnonzero(design.centre).tolist() == [n]


@pytest.mark.parametrize("shape", [(300_001, 2), (9, 100_001), (2049, 257)])
def test_padding_wastes_little_on_large_data(shape):
    assert Design(np.zeros(shape), True).A.size < 1.3 * shape[0] * (shape[1] + 1)


@each
def test_float64_is_used_but_not_switched_on(model, data):
    expected = clone(model).fit(*data).coef_
    jax.config.update("jax_enable_x64", False)
    try:
        coef = clone(model).fit(*data).coef_
        assert jnp.zeros(1).dtype == jnp.float32
    finally:
        jax.config.update("jax_enable_x64", True)
    assert coef.dtype == np.float64
    np.testing.assert_array_equal(coef, expected)


@each
def test_a_pickle_holds_only_numpy(model, data):
    model = clone(model).fit(*data)
    saved = pickle.dumps(model)
    assert b"jax." not in saved and b"jaxlib" not in saved
    np.testing.assert_array_equal(pickle.loads(saved).predict(data[0]), model.predict(data[0]))


@each
def test_a_spent_budget_warns(model, data):
    with pytest.warns(
        ConvergenceWarning, match="budget ran out after 2 epochs.*max_iter"
    ) as caught:
        assert clone(model).set_params(max_iter=2).fit(*data).n_iter_ == 2
    assert caught[0].filename == __file__


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("model", "data"),
    [*EACH, (QuantileRegressor(quantile=[0.48, 0.5], alpha=0, non_crossing=True), DIABETES)],
)
@pytest.mark.usefixtures("keyboard")
def test_ctrl_c_in_any_solve_of_a_fit_stops_a_grid_search(model, data, monkeypatch):
    advance, calls, fatal = Plan.advance, [], []

    def counted(*args):
        calls.append(None)
        if len(calls) in fatal:
            signal.raise_signal(signal.SIGINT)
        return advance(*args)

    monkeypatch.setattr(Plan, "advance", counted)
    clone(model).fit(*data)
    rows = np.arange(len(data[1]))
    for call in range(1, len(calls) + 1):
        calls[:], fatal[:] = [], [call]
        with pytest.raises(KeyboardInterrupt):
            GridSearchCV(model, {"max_iter": [3000, 2000]}, cv=[(rows, rows)]).fit(*data)
        assert len(calls) == call


PARAMETERS = {
    "elastic_net": {"l1_ratio": 0.3},
    "mcp": {"gamma": 2.5},
    "scad": {"gamma": 2.5},
    "bounds": {"lower": [0, -1, -1, -1], "upper": 0.5},
    "group_l2": {"groups": [0, 0, 1, 1]},
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", sorted(_robust._PENALTIES, key="group_l2".__ne__))
def test_each_named_penalty_is_its_function(name):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 4))
    y = X @ [2, -1, 0, 0] + 3 + 0.1 * rng.laplace(size=60)
    for params in {}, PARAMETERS.get(name, {}):
        own = getattr(penalties, name)(*([] if name == "bounds" else [0.2]), **params)
        named = RobustRegressor(penalty=name, alpha=0.2, penalty_params=params).fit(X, y)
        given = RobustRegressor(penalty=own).fit(X, y)
        np.testing.assert_allclose(named.coef_, given.coef_, atol=2e-3)
        assert named.intercept_ == pytest.approx(given.intercept_, abs=2e-3)


def test_balanced_classes_count_rows_and_not_their_weights():
    X, y = (part[:250] for part in CANCER)
    weights = np.where(y, 4.0, 1.0) * np.random.default_rng(0).integers(1, 4, 250)
    options = {"C": 0.01, "class_weight": "balanced"}
    theirs = svm.SVC(kernel="linear", tol=1e-9, **options).fit(X, y, weights)
    ours = LinearSVC(tol=1e-10, **options).fit(X, y, weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-4)


@pytest.mark.slow
def test_nonconvex_terms_find_the_support_without_bias():
    X, y, w = planted()
    model = RobustRegressor(loss="mcp", loss_params={"gamma": 2}, penalty="scad", alpha=0.2).fit(
        X, y
    )
    assert ((model.coef_ == 0) == (w == 0)).all()
    np.testing.assert_allclose(np.r_[model.coef_, model.intercept_], np.r_[w, -7], atol=0.02)


@pytest.mark.slow
def test_own_loss_with_bounds_on_all_but_the_intercept():
    X, y, _ = planted(outliers=0)
    lower = np.r_[0, -1, np.zeros(6)]
    model = RobustRegressor(loss=squared, penalty=penalties.bounds(lower), tol=1e-10).fit(X, y)
    A, limits = np.c_[X, np.ones(len(y))], (np.r_[lower, -np.inf], np.inf)
    expected = scipy.optimize.lsq_linear(A, y, limits, method="bvls").x
    np.testing.assert_allclose(np.r_[model.coef_, model.intercept_], expected, atol=1e-5)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).fit(X, y).coef_, model.coef_)


@pytest.mark.parametrize(
    ("name", "params"),
    [
        ("absolute", {}),
        ("epsilon_insensitive", {"epsilon": 1}),
        ("hinge", {}),
        ("huber", {"delta": 2}),
        ("mcp", {"threshold": 0.5, "gamma": 2}),
        ("quantile", {"q": 0.8}),
        ("scad", {"gamma": 3}),
    ],
)
def test_a_named_loss_is_the_built_in(name, params):
    design, function = Design(np.eye(9), True), getattr(losses, name)
    r = design.per_row(np.linspace(-4, 4, 9))
    for loss in (name, function):
        got = RobustRegressor(loss=loss, loss_params=params)._terms(design)[0](r)
        np.testing.assert_allclose(got[:9], function(r[:9], **params))


@pytest.mark.parametrize(
    ("penalty", "params", "expected"),
    [
        (None, None, penalties.l1(0)),
        ("l1", None, penalties.l1(2)),
        ("l2", None, penalties.l2(2)),
        ("elastic_net", {"l1_ratio": 0.2}, penalties.elastic_net(2, 0.2)),
        ("mcp", {"gamma": 1}, penalties.mcp(2, 1)),
        ("scad", None, penalties.scad(2)),
        ("bounds", {"upper": 3}, penalties.l1(0)),
        ("bounds", {"lower": 0}, penalties.bounds(0)),
        (penalties.l1([1, 0, 3]), None, penalties.l1([2, 0, 6])),
        (lambda w, by: by * (w**2).sum(), {"by": 3}, penalties.l2(12)),
    ],
)
def test_a_penalty_sees_alpha_but_not_the_intercept(penalty, params, expected):
    design, w = Design(np.eye(3), True), np.array([1.0, -5, 3])
    x = np.r_[w, 100, np.zeros(design.A.shape[1] - 4)]
    model = RobustRegressor(penalty=penalty, penalty_params=params, alpha=2)
    assert float(model._terms(design)[1](x)) == pytest.approx(float(expected(w)))


@pytest.mark.parametrize(
    ("model", "error", "words"),
    [
        (QuantileRegressor(quantile=1), ValueError, "strictly between"),
        (QuantileRegressor(alpha=-1), ValueError, "alpha must be at least 0"),
        (QuantileRegressor(alpha=np.nan), ValueError, "alpha must be finite"),
        (QuantileRegressor(tol="small"), TypeError, "tol must be a number"),
        (QuantileRegressor(max_iter=0), ValueError, "max_iter"),
        (QuantileRegressor(fit_intercept="no"), TypeError, "True or False"),
        (LinearSVC(C=0), ValueError, "C must be above 0"),
        (LinearSVC(penalty="l3"), ValueError, '"l1" or "l2"'),
        (LinearSVC(class_weight="equal"), ValueError, "balanced"),
        (LinearSVC(class_weight={0: -1}), ValueError, "nonnegative"),
        (RobustRegressor(penalty="nuclear"), ValueError, "one of.*'mcp', 'scad'"),
        (RobustRegressor(loss="l1"), ValueError, "one of.*huber"),
        (RobustRegressor(loss="huber", loss_params={"epsilon": 1}), ValueError, "takes.*delta"),
        (RobustRegressor(penalty="scad", penalty_params={"gamma": 1}), ValueError, "above 1"),
        (RobustRegressor(loss=jnp.sum), ValueError, "one value per residual"),
        (RobustRegressor(penalty=jnp.abs), ValueError, r"scalar, but returned shape \(13,\)"),
    ],
)
def test_a_bad_parameter_is_named(model, error, words):
    with pytest.raises(error, match=words):
        model.fit(*WINE)


def test_a_negative_weight_is_refused():
    with pytest.raises(ValueError, match="nonnegative"):
        RobustRegressor().fit([[0], [1]], [0, 1], sample_weight=[1, -1])


def test_without_scikit_learn_the_import_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "jaxrcs.estimators")
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        importlib.import_module("jaxrcs.estimators")
