"""With default options, answers match independent solvers and statuses are true."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn import datasets

from jaxrcs import (
    Composite,
    CoordinateADMM,
    Status,
    losses,
    models,
    operators,
    penalties,
    solve,
    stationarity,
)
from problems import _data

from . import oracles
from .oracles import assert_optimal

UPPER = functools.partial(losses.quantile, q=0.8)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", _data.SVM_SETS)
def test_svm_optima(real_data, name):
    A, labels = real_data.classification(name)
    for p, optimum in real_data.optima()["svm"]["optimum"][name].items():
        assert_optimal(solve(models.svm(A, labels, float(p[2:]))), optimum)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", _data.REGRESSION_SETS)
def test_quantile_optima(real_data, name):
    problem = models.robust_regression(*real_data.regression(name), UPPER)
    assert_optimal(solve(problem), real_data.optima()["quantile"]["optimum"][name])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "d", "nonzeros", "p"), [(500, 1000, 20, 0.1), (1000, 2000, 40, 0.07)]
)
def test_m_estimator(n, d, nonzeros, p):
    A, b, _ = _data.m_estimator(n, d, nonzeros)
    optimum, x = oracles.lad(A, b, p)
    plain = Composite(
        lambda y: jnp.abs(y[0]).mean() + p * jnp.abs(y[1]).sum(), lambda x: (A @ x - b, x)
    )
    for problem in (models.robust_regression(A, b, penalty=penalties.l1(p)), plain):
        solution = solve(problem, np.zeros(d))
        assert_optimal(solution, optimum)
        assert (solution.x == 0).sum() >= 0.95 * (x == 0).sum()


@pytest.mark.slow
def test_mcp_recovers_the_planted_coefficients():
    errors = []
    for seed in range(10):
        A, b, x = _data.m_estimator(500, 1000, 20, outliers=0.25, seed=seed)
        solution = solve(models.robust_regression(A, b, losses.mcp, penalties.l1(0.05)))
        errors.append(np.linalg.norm(solution.x - x) / np.linalg.norm(x))
        assert solution.gap == np.inf
    assert sorted(errors)[8] < 1e-6


@pytest.mark.slow
def test_phase_retrieval_recovers_the_signal():
    errors = []
    for seed in range(10):
        x = np.random.default_rng(seed).normal(size=1024)
        A = operators.Hadamard.random(jax.random.key(seed), 6, 1024)
        solution = solve(models.phase_retrieval(A, _data.corrupt((A @ x) ** 2, seed=seed)), 0 * x)
        errors.append(_data.distance_up_to_sign(solution.x, x))
    assert sorted(errors)[8] < 1e-6


@pytest.mark.slow
def test_phase_retrieval_converges_in_float32():
    x = _data.photograph(128).ravel().astype("float32")
    A = operators.Hadamard.random(jax.random.key(0), 6, x.size)
    solution = solve(models.phase_retrieval(A, _data.corrupt((A @ x) ** 2)))
    assert solution.converged and solution.epochs < 100
    assert _data.distance_up_to_sign(solution.x, x) < 1e-4


@pytest.mark.slow
def test_a_local_maximum_is_left_behind():
    A, _ = oracles.regression_data(80, 4)
    intensities = (A @ np.ones(4)) ** 2
    solution = solve(
        Composite(lambda y: jnp.abs(y).mean(), lambda x: (A @ x) ** 2 - intensities), np.zeros(4)
    )
    assert solution.converged and _data.distance_up_to_sign(solution.x, np.ones(4)) < 1e-6


@pytest.mark.slow
def test_unscaled_breast_cancer():
    A, target = datasets.load_breast_cancer(return_X_y=True)
    labels = 2.0 * target - 1
    for l2 in (1.0, 1e-3):
        assert_optimal(solve(models.svm(A, labels, l2)), oracles.svm(A, labels, l2)[0])
    single = solve(models.svm(A.astype("float32"), labels.astype("float32"), 1e-3))
    assert single.x.dtype == np.float32
    assert_optimal(single, oracles.svm(A, labels, 1e-3)[0], 1e-4)


@pytest.mark.slow
def test_unscaled_diabetes():
    A, b = datasets.load_diabetes(return_X_y=True, scaled=False)
    A = np.column_stack([A, np.ones(len(b))])
    optimum = oracles.highs(A, b, 0.8)[0]
    assert_optimal(solve(models.robust_regression(A, b, UPPER)), optimum)
    single = solve(models.robust_regression(A.astype("float32"), b.astype("float32"), UPPER))
    assert_optimal(single, optimum, 1e-4)


A, B = oracles.regression_data(1000, 10)
AWKWARD = {
    "column scales": (A * np.logspace(-3, 6, 10), B, 1.0),
    "large targets": (A, B, 1e6),
    "small targets": (A, B, 1e-6),
    "duplicate, constant and zero columns": (
        np.c_[A[:, [0, 0, 1, 1, 2, 3, 4]], 0 * B, B**0, B**0],
        B,
        1.0,
    ),
    "correlated columns": (A[:, :1] + 1e-3 * A, B, 1.0),
    "offsets": (np.c_[A[:, 1:] + 1e4, B**0], B + 1e5, 1.0),
    "gross outliers": (A, np.where(np.arange(1000) < 9, 1e7, B), 1.0),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("l1", [0.0, 0.01])
def test_awkward_data(name, l1):
    A, b, scale = AWKWARD[name]
    solution = solve(models.robust_regression(A, scale * b, penalty=penalties.l1(l1)))
    assert_optimal(solution, scale * oracles.lad(A, b, l1)[0])


@pytest.mark.parametrize("name", ["correlated columns", "duplicate, constant and zero columns"])
def test_awkward_data_in_float32(name):
    A, b = (array.astype("float32") for array in AWKWARD[name][:2])
    solution = solve(models.robust_regression(A, b))
    assert solution.status in (Status.CONVERGED, Status.PRECISION_LIMIT)
    value = abs(A @ np.asarray(solution.x, float) - b).mean()
    assert value == pytest.approx(oracles.lad(A.astype(float), b.astype(float))[0], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "d"), [(100, 10), (10_000, 10), (50, 1), (20, 300)])
def test_shapes(n, d):
    A, b = oracles.regression_data(n, d)
    solution = solve(models.robust_regression(A, b, penalty=penalties.l1(0.05)))
    assert_optimal(solution, oracles.lad(A, b, 0.05)[0])


@pytest.mark.slow
def test_bounds_hold_exactly():
    solution = solve(
        models.robust_regression(A, B, penalty=penalties.bounds(lower=0)), -np.ones(10)
    )
    optimum, x = oracles.lad(A, B, nonnegative=True)
    assert_optimal(solution, optimum)
    np.testing.assert_array_equal(np.sign(solution.x), np.sign(x))
    fixed = penalties.bounds([0.1] + [-np.inf] * 9, [0.1] + [np.inf] * 9)
    solution = solve(models.robust_regression(A, B, penalty=fixed))
    assert_optimal(solution, oracles.lad(A[:, 1:], B - 0.1 * A[:, 0])[0])
    assert solution.x[0] == 0.1


def test_nothing_to_do_succeeds_at_once():
    def run(A, b, x0=None, l1=0.01):
        return solve(models.robust_regression(A, b, penalty=penalties.l1(l1)), x0)

    for solution in (run(0 * A, 0 * B), run(A, A @ np.ones(10), np.ones(10), 0.0)):
        assert solution.converged and solution.epochs == 0
    for l1 in (0.0, 0.2):
        solution = run(A, B, oracles.lad(A, B, l1)[1], l1)
        assert solution.converged and solution.epochs <= 1


def test_tol_and_budget_have_their_statuses():
    problem = models.robust_regression(A, B, penalty=penalties.l1(0.01))
    beyond, short = solve(problem, tol=1e-20), solve(problem, max_epochs=2)
    assert beyond.status == Status.PRECISION_LIMIT and "float64" in beyond.message
    assert short.status == Status.MAX_EPOCHS and "2 epochs" in short.message
    spent = solve(problem, tol=0, max_epochs=300)
    assert spent.epochs == 300 and spent.value == pytest.approx(float(beyond.value), rel=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("declared", [0, None])
def test_a_loss_in_plain_jnp_with_no_closed_form(declared):
    A, b = oracles.regression_data(80, 6)

    def h(y):
        return (jnp.abs(y[0]) ** 1.5).mean() + 0.8 * jnp.abs(y[1]).sum()

    solution = solve(Composite(h, lambda x: (A @ x - b, x), weak_convexity=declared), np.zeros(6))
    optimum, x = oracles.clarabel(
        lambda x: cp.mean(cp.abs(A @ x - b) ** 1.5) + 0.8 * cp.norm1(x), 6, tol=1e-9
    )
    assert_optimal(solution, optimum)
    assert solution.value - optimum - 1e-8 <= solution.gap < np.inf
    np.testing.assert_array_equal(solution.x == 0, abs(x) < 1e-6)


@pytest.mark.slow
def test_logistic_regression_with_an_intercept():
    A, b = oracles.regression_data(80, 6)

    def f(x):
        return jax.nn.softplus(-np.sign(b) * (A @ x[1:] + x[0])).mean() + 0.01 * x[1:] @ x[1:]

    optimum = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(f)), np.zeros(7), jac=True, tol=1e-12
    ).fun
    assert_optimal(solve(Composite(f, lambda x: x, weak_convexity=0), np.zeros(7)), optimum)


def test_sweeps_alone_reach_the_optimum():
    A, b, _ = _data.m_estimator(200, 103, 5)
    problem = models.robust_regression(A, b, penalty=penalties.l1(0.05))
    assert_optimal(
        solve(problem, method=CoordinateADMM(10, finish=False)), oracles.lad(A, b, 0.05)[0]
    )


def test_an_unbounded_problem_is_not_converged():
    solution = solve(
        Composite(lambda y: (0.5 * jnp.abs(y) - y).sum(), lambda x: x * jnp.ones(3)), 0.0
    )
    assert solution.status in (Status.DIVERGED, Status.STALLED) and solution.gap == np.inf


FAMILIES = {
    "quantile": (UPPER, lambda r: cp.maximum(0.8 * r, -0.2 * r), (40, 8), None),
    "hinge": (losses.hinge, cp.pos, (12, 220), None),
    "huber": (losses.huber, lambda r: cp.huber(r) / 2, (30, 30), None),
    "sweeps": (losses.absolute, cp.abs, (40, 8), CoordinateADMM(3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_gap_and_status_are_true_on_random_problems(name):
    """Fifty problems a family, with random scales, penalties and bounds, at five budgets."""
    loss, cvx_loss, (n, d), method = FAMILIES[name]
    converged = 0
    for seed in range(50):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(n, d)) + rng.integers(2) * 3 * rng.normal(size=(n, 1))
        A *= 10 ** rng.uniform(-1, 2, d) * (rng.random((n, d)) < rng.choice([0.3, 1]))
        b = 1 + rng.standard_t(2, n) * 10 ** rng.uniform(-1, 1)
        free = np.arange(d) < rng.choice([0, 1, 4])
        weight, ratio = 10 ** rng.uniform(-2, 0) * ~free, rng.choice([0, 0.5, 1])
        lower = rng.choice([-np.inf, -0.1, 0])

        def f(x, A=A, b=b, weight=weight, ratio=ratio):
            penalty = ratio * cp.abs(x) + (1 - ratio) / 2 * cp.square(x)
            return cp.mean(cvx_loss(b - A @ x)) + weight @ penalty

        _, x = oracles.clarabel(
            f, d, lambda x, lower=lower: [x >= lower] * bool(lower > -np.inf), 1e-9
        )
        attained = f(cp.Constant(np.maximum(x, lower))).value  # no less than the optimum
        penalty = penalties.elastic_net(weight, ratio) + penalties.bounds(lower)
        for budget in (0, 1, 3, 10, None):
            solution = solve(
                models.robust_regression(A, b, loss, penalty), None, method, max_epochs=budget
            )
            excess = f(cp.Constant(np.asarray(solution.x))).value - attained
            assert solution.gap >= excess, (seed, budget)
            assert not solution.converged or excess <= 1e-6 * attained + 1e-14, (seed, budget)
        converged += solution.converged
    assert converged == 50


@pytest.mark.slow
def test_stationarity_is_the_gradient_of_the_moreau_envelope():
    problem = Composite(lambda y: jnp.abs(y).sum(), lambda x: x**2 - 1)  # ρ = 2, so λ = 1/4
    grid = np.linspace(-4, 4, 800_001)
    for x in (0.2, 0.9, 1.0, 3.0):
        nearest = grid[np.argmin(abs(grid**2 - 1) + 2 * (grid - x) ** 2)]
        assert stationarity(problem, x) == pytest.approx(4 * abs(x - nearest), abs=1e-4)
    with pytest.raises(ValueError, match="weak_convexity"):
        stationarity(Composite(jnp.min, lambda x: x * x[::-1] + x), np.ones(2))
