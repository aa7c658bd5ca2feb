"""Linear constraints: solutions and multipliers against Clarabel, and problems that have none."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxrcs import RCS, Composite, CoordinateADMM, Status, losses, operators, penalties, solve

from . import oracles
from .oracles import assert_optimal, clarabel, with_multipliers

A, B = oracles.regression_data(60, 6)
X0 = np.zeros(6)


def lad(constraints):
    return Composite(lambda r: abs(r).mean(), lambda x: A @ x - B, constraints=constraints)


def lad_twin(x):
    return cp.norm1(A @ x - B) / 60


def assert_multipliers(solution, expected, rtol=1e-4):
    for got, each in zip(jax.tree.leaves(solution.multipliers), expected, strict=True):
        np.testing.assert_allclose(got, each, atol=rtol * max(abs(np.max(each)), 1e-3), rtol=rtol)


def test_a_cvar_portfolio():
    R = oracles.returns(2000, 20)
    mean = R.mean(0)

    def constraints(w):
        return w.sum() == 1, w >= 0, mean @ w >= np.quantile(mean, 0.8)

    optimum, w, multipliers = with_multipliers(
        lambda w: cp.sum_largest(-R @ w, 100) / 100, 20, constraints
    )
    problem = Composite(lambda w: jax.lax.top_k(-R @ w, 100)[0].mean(), constraints=constraints)
    for w0 in (np.zeros(20), np.full(20, 0.05), np.linspace(-50, 100, 20)):
        solution = solve(problem, w0)
        assert_optimal(solution, optimum)
        assert solution.violation < 1e-8
        np.testing.assert_array_equal(solution.x == 0, w < 1e-7)
        assert_multipliers(solution, multipliers, 1e-3)


@pytest.mark.slow
def test_basis_pursuit_recovers_the_signal_and_bears_repeated_rows():
    rng = np.random.default_rng(0)
    M, x = rng.normal(size=(40, 120)), rng.normal(size=120) * (np.arange(120) % 20 == 0)
    for rows in (M, np.concatenate([M[:-2], M[:2]])):
        problem = Composite(penalties.l1(), constraints=lambda u, M=rows: M @ u == M @ x)
        solution = solve(problem, np.zeros(120))
        optimum, _ = clarabel(cp.norm1, 120, lambda u, M=rows: [M @ u == M @ x], 1e-9)
        assert_optimal(solution, optimum)
        np.testing.assert_allclose(solution.x, x, atol=1e-6)


@pytest.mark.slow
def test_quantiles_that_do_not_cross():
    levels = np.array([[0.3, 0.4, 0.5, 0.6]])

    def objective(w):
        r = B[:, None] - A @ w.reshape((6, 4), "C")
        return cp.sum(cp.maximum(cp.multiply(levels, r), cp.multiply(levels - 1, r)))

    def ordered(W):
        return (A @ W)[:, :-1] <= (A @ W)[:, 1:]

    optimum, _ = clarabel(objective, 24, lambda w: [ordered(w.reshape((6, 4), "C"))])
    assert optimum > 1.001 * clarabel(objective, 24)[0]
    problem = Composite(
        lambda r: losses.quantile(r, levels).sum(),
        lambda W: B[:, None] - A @ W,
        constraints=ordered,
    )
    solution = solve(problem, np.zeros((6, 4)))
    assert_optimal(solution, optimum)
    assert solution.multipliers.shape == (60, 3) and solution.violation < 1e-8


@pytest.mark.slow
def test_monotone_median_regression():
    y = np.linspace(0, 3, 300) ** 2 + np.random.default_rng(0).standard_t(2, 300)
    optimum, _ = clarabel(lambda u: cp.norm1(u - y), 300, lambda u: [cp.diff(u) >= 0])
    problem = Composite(lambda u: abs(u - y).sum(), constraints=lambda u: jnp.diff(u) >= 0)
    for u0 in (np.zeros(300), y):
        solution = solve(problem, u0)
        assert_optimal(solution, optimum)
        assert solution.violation == max(-np.diff(solution.x).min(), 0) < 1e-7


@pytest.mark.slow
def test_least_squares_on_the_simplex_and_multipliers_by_name():
    optimum, x, multipliers = with_multipliers(
        lambda x: cp.sum_squares(A @ x - B), 6, lambda x: [x.sum() == 1, x >= 0]
    )
    problem = Composite(
        lambda r: r @ r,
        lambda x: A @ x - B,
        constraints=lambda x: {"budget": x.sum() == 1, "long": x >= 0},
    )
    solution = solve(problem, X0)
    assert_optimal(solution, optimum)
    assert_multipliers(solution, multipliers)
    assert set(solution.multipliers) == {"budget", "long"}
    np.testing.assert_array_equal(solution.x == 0, x < 1e-7)
    again = pickle.loads(pickle.dumps(solution))
    assert_optimal(solve(problem, X0, state=again.state), optimum)


@pytest.mark.slow
def test_rows_of_any_scale_from_a_sparse_matrix():
    C = scipy.sparse.random_array((8, 6), density=0.6, rng=1, format="csr")
    optimum, _, (multipliers,) = with_multipliers(lad_twin, 6, lambda x: [C @ x >= 0.5])
    for scales in (np.ones(8), np.logspace(-8, 8, 8)):
        M = operators.as_operator(scipy.sparse.diags_array(scales) @ C)
        solution = solve(lad(lambda x, M=M, scales=scales: M @ x >= 0.5 * scales), X0)
        assert_optimal(solution, optimum)
        np.testing.assert_allclose(solution.multipliers * scales, multipliers, atol=1e-4)


@pytest.mark.slow
def test_bounds_hold_exactly_however_they_are_spelt():
    upper = np.array([np.inf, 0.1, 0.1, 0.1, np.inf, 0.1])

    def constraints(x):
        return x[0] == 0.3, -2 * x[1:] <= 0.1, x <= upper

    optimum, _ = clarabel(lad_twin, 6, lambda x: [*constraints(x)[:2], x <= upper.clip(max=99)])
    solution = solve(lad(constraints), np.full(6, 7.0))
    assert_optimal(solution, optimum)
    assert solution.violation == 0 and all(each.all() for each in constraints(solution.x))


@pytest.mark.slow
def test_a_batch_is_feasible_or_not_by_problem():
    def constraints(cap):
        return lambda x: [x.sum() == 1, x[:3].sum() <= cap, x[3:] <= cap]

    caps = np.array([1, 0.26, 0.24, -3, np.nan])
    batch = jax.vmap(lambda cap: solve(lad(constraints(cap)), X0))(caps)
    statuses = ["CONVERGED"] * 2 + ["INFEASIBLE"] * 2 + ["INVALID_INPUT"]
    assert [Status(int(each)).name for each in batch.status] == statuses
    expected = [clarabel(lad_twin, 6, constraints(cap))[0] for cap in caps[:2]]
    np.testing.assert_allclose(batch.value[:2], expected, rtol=1e-6)
    assert np.isinf(batch.gap[2:]).all() and np.isnan(batch.multipliers[0][2:]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraints",
    [lambda x: (x >= 1, x[2] <= 0), lambda x: A @ x == B],
    ids=["bounds that cross", "too many equations"],
)
def test_infeasible(constraints):
    solution = solve(lad(constraints), X0)
    assert solution.status == Status.INFEASIBLE and not solution.converged
    assert solution.violation > 0.1 and "misses a constraint" in solution.message


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        Composite(lambda x: x[0], constraints=lambda x: (x.sum() == 1, x[1:] >= 0)),
        Composite(lambda x: (abs(A) @ x - B).max()),
    ],
    ids=["a linear program", "a maximum"],
)
def test_unbounded(problem):
    assert solve(problem, X0).status == Status.DIVERGED


@pytest.mark.slow
def test_a_run_resumes_from_a_file_and_starts_others_warm(tmp_path):
    def budget(total):
        return lambda x: [x.sum() == total, x[0] - x[1] >= 2]

    file = tmp_path / "run.npz"
    early = solve(lad(budget(9.0)), X0, max_epochs=2, checkpoint=file)
    assert not early.converged
    done = solve(lad(budget(9.0)), X0, checkpoint=file)
    assert_optimal(done, clarabel(lad_twin, 6, budget(9.0))[0])
    moved = solve(lad(budget(12.0)), X0, state=done.state)
    assert_optimal(moved, clarabel(lad_twin, 6, budget(12.0))[0])
    assert moved.violation < 1e-7
    with pytest.raises(ValueError, match="another problem"):
        solve(lad(budget(12.0)), X0, checkpoint=file)


@pytest.mark.slow
def test_sweeps_alone_and_a_smooth_loss():
    def constraints(x):
        return [x.sum() == 1, x >= -0.1]

    swept = solve(lad(constraints), X0, CoordinateADMM(2, finish=False), tol=1e-3)
    assert_optimal(swept, clarabel(lad_twin, 6, constraints)[0], 1e-3)
    logistic = Composite(lambda x: jax.nn.softplus(A @ x - B).mean(), constraints=constraints)
    optimum, _ = clarabel(lambda x: cp.sum(cp.logistic(A @ x - B)) / 60, 6, constraints, 1e-10)
    assert_optimal(solve(logistic, X0), optimum)


@pytest.mark.parametrize(
    ("constraints", "error", "message"),
    [
        (lambda x: x != 0, ValueError, "!= in a constraint"),
        (lambda x: (x <= 0) | (x >= 1), ValueError, r"\| in a constraint"),
        (lambda x: 0 <= x <= 1, ValueError, "side by side"),
        (lambda x: x.sum() == 1 and x[0] >= 0, ValueError, "side by side"),
        (lambda x: x.sum() - 1, TypeError, "must return comparisons"),
        (lambda x: B > 0, ValueError, "does not depend on x"),
        (lambda x: x.sum() <= np.nan, ValueError, "NaN"),
    ],
)
def test_bad_constraints(constraints, error, message):
    with pytest.raises(error, match=message):
        solve(lad(constraints), X0)


def test_a_method_that_cannot_honour_constraints_is_refused():
    with pytest.raises(ValueError, match="constraints"):
        solve(lad(lambda x: x.sum() == 1), X0, RCS())
    curved = Composite(lambda x: jnp.median(A @ jnp.sin(x) - B), constraints=lambda x: x.sum() == 1)
    with pytest.raises(ValueError, match="constraints"):
        solve(curved, X0)
