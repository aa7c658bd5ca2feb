"""Problems large enough for row sweeps and working sets: the answers, and which step found them."""

import signal
import threading
from functools import cache, partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import sklearn.svm

from jaxrcs import (
    Composite,
    CoordinateADMM,
    Status,
    explain,
    losses,
    models,
    operators,
    penalties,
    solve,
)
from jaxrcs._kernels.primitive import is_available
from jaxrcs._steps import sweep
from jaxrcs._steps.base import Rank
from jaxrcs._steps.interior import step as interior
from jaxrcs.estimators import LinearSVC, _base
from problems import _data

from . import oracles

compiled = pytest.mark.skipif(not is_available(), reason="the kernels are off")


def last_step(solution):
    arrays = solution.state.arrays
    return "handing over" if arrays["turn.arriving"] else Rank(int(arrays["turn.rank"]))


def assert_swept(solution):
    assert not is_available() or last_step(solution) == Rank.ROW_SWEEP


def assert_no_full_step(solution):
    assert last_step(solution) != Rank.FINISH


@cache
def classes(n=900, d=120):
    """Sorted by label, with some empty rows and an empty column."""
    rng = np.random.default_rng(0)
    A = rng.normal(0.3, 1, (n, d)) * (rng.random((n, d)) < 0.2)
    A[::50], A[:, 3] = 0, 0
    scores = A @ rng.normal(size=d) + rng.normal(size=n)
    return A[np.argsort(scores)], np.where(np.arange(n) < 0.3 * n, -1.0, 1.0)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array])
def test_svm(form):
    A, y = classes()
    for l2 in 1.0, 0.02:
        solution, optimum = solve(models.svm(form(A), y, l2)), oracles.svm(A, y, l2)[0]
        oracles.assert_optimal(solution, optimum)
        assert solution.value - optimum <= solution.gap + 1e-10
        assert_swept(solution)


def test_svm_in_float32_from_a_start_and_cut_short():
    A, y = classes()
    problem, optimum = models.svm(A.astype("f4"), y.astype("f4"), 0.02), oracles.svm(A, y, 0.02)[0]
    start = np.ones(A.shape[1], "f4")
    oracles.assert_optimal(solve(problem, start), optimum, 1e-4)
    for epochs in 1, 3:
        short = solve(problem, start, tol=0, max_epochs=epochs)
        assert 0 <= short.value - optimum <= short.gap


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_plain_functions_with_a_free_intercept(form):
    (A, y), scale = classes(), np.linspace(1, 2, 120)
    operator = operators.as_operator(form(A))
    problem = Composite(
        lambda margins: jnp.maximum(0, 1 - margins).mean(),
        lambda x: y * (operator @ (scale * x["w"]) + x["b"]),
        penalty=lambda x: 0.05 * x["w"] @ x["w"],
    )
    solution = solve(problem, {"w": np.zeros(120), "b": 0.0})

    def objective(x):
        hinge = cp.pos(1 - cp.multiply(y, A * scale @ x[1:] + x[0]))
        return cp.mean(hinge) + 0.05 * cp.sum_squares(x[1:])

    oracles.assert_optimal(solution, oracles.clarabel(objective, 121)[0])
    assert_swept(solution)


@pytest.mark.slow
def test_the_classifier_sweeps_rows(monkeypatch):
    (A, y), seen = classes(), []
    monkeypatch.setattr(_base, "solve", lambda *a, **k: seen.append(solve(*a, **k)) or seen[-1])
    ours = LinearSVC(C=0.02, tol=1e-9).fit(A, y)
    theirs = sklearn.svm.SVC(C=0.02, kernel="linear", tol=1e-9).fit(A, y)
    np.testing.assert_allclose(ours.decision_function(A), theirs.decision_function(A), atol=1e-3)
    assert_swept(seen[0])


@pytest.mark.slow
def test_other_terms_and_penalties_that_rows_cannot_sweep():
    """One structure: strongly convex with kinks, barely, not at all, and but for two entries."""
    A, y = classes()
    for weight, share, free in (0.05, 0.1, 0), (1e-7, 0.5, 0), (0.01, 1.0, 0), (0.05, 0.0, 2):
        weights = weight * (np.arange(120) >= free)
        penalty = penalties.elastic_net(weights, share)
        solution = solve(models.robust_regression(A, y, losses.epsilon_insensitive, penalty))

        def objective(x, weights=weights, share=share):
            penalty = weights @ (share * cp.abs(x) + (1 - share) / 2 * cp.square(x))
            return cp.mean(cp.pos(cp.abs(y - A @ x) - 0.1)) + penalty

        oracles.assert_optimal(solution, oracles.clarabel(objective, 120)[0])
        assert not is_available() or (last_step(solution) == Rank.ROW_SWEEP) == (share == 0.1)


@pytest.mark.slow
@compiled
def test_each_problem_of_a_batch_takes_its_own_steps_and_has_a_derivative():
    (A, y), l2 = classes(), np.array([0.5, 1e-7])

    def fit(l2):
        solution = solve(models.svm(A, y, l2))
        return solution.value, solution

    slopes, solutions = jax.jit(jax.vmap(jax.grad(fit, has_aux=True)))(l2)
    optima, minimisers = zip(*(oracles.svm(A, y, each) for each in l2), strict=True)
    assert solutions.state.arrays["turn.rank"].tolist() == [Rank.ROW_SWEEP, Rank.FINISH]
    np.testing.assert_allclose(solutions.value, optima, rtol=1e-6)
    np.testing.assert_allclose(slopes, [x @ x / 2 for x in minimisers], rtol=1e-3)


@pytest.mark.slow
@compiled
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_derivative_of_a_minimiser_that_rows_were_swept_for(form):
    (A, y), step = classes(), 1e-5
    operator = operators.as_operator(form(A))
    slope = jax.grad(lambda l2: solve(models.svm(operator, y, l2)).x.sum())(0.1)
    above, below = (oracles.svm(A, y, 0.1 + each, tol=1e-13)[1].sum() for each in (step, -step))
    np.testing.assert_allclose(slope, (above - below) / (2 * step), rtol=1e-2)


@pytest.mark.slow
@compiled
def test_an_exported_solve_runs_the_twins():
    A, y = classes()
    exported = jax.export.export(jax.jit(lambda y: solve(models.svm(A, y, 1.0)).value))(y)
    np.testing.assert_allclose(exported.call(y), oracles.svm(A, y, 1.0)[0], rtol=1e-6)


@pytest.mark.slow
def test_a_run_that_is_cut_at_every_epoch_is_the_same(tmp_path):
    problem = models.svm(*classes(), 1e-7)
    whole, state = solve(problem), None
    for epochs in range(1, whole.epochs + 1):
        state = solve(problem, state=state, max_epochs=1).state
        saved = solve(problem, max_epochs=epochs, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(state.arrays["best.x"], whole.x)
    oracles.assert_optimal(saved, oracles.svm(*classes(), 1e-7)[0])


@pytest.mark.slow
def test_ctrl_c_stops_a_run_on_numpy():
    problem = models.svm(*classes(), 0.02)
    solve(problem, tol=0, max_epochs=200)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    try:
        stopped = solve(problem, tol=0, max_epochs=10**9)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert stopped.status == Status.INTERRUPTED


N, D = 24_000, 6


def tall(kind):
    rng = np.random.default_rng(1)
    A, noise = np.column_stack([np.ones(N), rng.normal(size=(N, D - 1))]), rng.normal(size=N)
    if kind == "growing noise":
        A[:, 1] = np.linspace(0, 1, N)
        noise *= np.exp(6 * A[:, 1])
    if kind == "rare dummies":
        A[:, 2:] = rng.permuted(np.arange(N)[:, None] < np.array([[1, 3, 20, 200]]), axis=0)
    if kind == "rare baseline":
        A[:, 2:] = np.where(np.arange(N) % 5000 == 7, -1, np.arange(N) % 4)[:, None] == np.arange(4)
    if kind == "heavy tails":
        A[:, 1:] = rng.standard_cauchy((N, D - 1))
    if kind == "exact fit":
        noise *= rng.random(N) < 0.1
    b = A @ rng.normal(0, 5, D) + noise
    order = np.argsort(b) if kind == "sorted" else np.arange(N)
    return A[order], b[order]


def quantile_optimum(A, b, q):
    """From the dual linear programme, which HiGHS solves far sooner."""
    found = scipy.optimize.linprog(
        -b, A_eq=A.T, b_eq=np.zeros(D), bounds=(q - 1, q), method="highs-ipm"
    )
    return -found.fun / len(b)


KINDS = "sorted", "growing noise", "rare dummies", "rare baseline", "heavy tails", "exact fit"


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_working_set_of_rows(kind):
    A, b = tall(kind)
    for q, start in (0.5, None), (0.9, np.full(D, 30.0)):
        solution = solve(models.robust_regression(A, b, partial(losses.quantile, q=q)), start)
        oracles.assert_optimal(solution, quantile_optimum(A, b, q))
        if start is None:
            assert_no_full_step(solution)


def test_wild_targets_do_not_move_a_working_sets_answer():
    A, b = tall("sorted")
    far, wild = (np.where(np.arange(N) % 50 == 0, size, b) for size in (1e3, 1e12))
    loss = partial(losses.quantile, q=0.5)
    expected, found = (solve(models.robust_regression(A, t, loss), tol=1e-9) for t in (far, wild))
    oracles.assert_optimal(expected, quantile_optimum(A, far, 0.5), 1e-8)
    assert found.converged
    np.testing.assert_allclose(found.x, expected.x, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_working_set_of_columns(form):
    A, b, _ = _data.m_estimator(360, 720, 8, noise=0.1)
    problem = models.robust_regression(form(A), b, penalty=penalties.l1(0.13))
    solution = solve(problem)
    oracles.assert_optimal(solution, oracles.lad(A, b, 0.13)[0])
    assert (solution.x != 0).sum() < 100
    if is_available():
        assert_no_full_step(solution)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("dtype, far, tol", [("f4", 1e6, 1e-4), ("f8", 1e12, 1e-6)])
def test_the_scales_of_a_far_start_do_not_end_a_row_sweep(dtype, far, tol):
    rng = np.random.default_rng(0)
    A = rng.normal(3, 1, (200, 600)) * (rng.random((200, 600)) < 0.1)
    A[:, 0], y = 1, np.where(np.arange(200) % 2, 1.0, -1.0)
    signed = (y[:, None] * A).astype(dtype)
    problem = Composite(
        lambda margins: (jnp.maximum(0, 1 - margins) ** 2).mean(),
        lambda x: signed @ x,
        penalty=lambda x: 0.01 * x[1:] @ x[1:],
    )

    def objective(x):
        return cp.mean(cp.square(cp.pos(1 - signed @ x))) + 0.01 * cp.sum_squares(x[1:])

    solution = solve(problem, far * rng.normal(size=600).astype(dtype))
    oracles.assert_optimal(solution, oracles.clarabel(objective, 600)[0], tol)


@pytest.mark.slow
def test_the_scales_of_a_far_start_do_not_end_a_column_sweep():
    A, b, _ = _data.m_estimator(300, 100, 8, noise=0.1)
    direction = np.random.default_rng(0).normal(size=100).astype("f4")
    for weight, far in (0.3, 1e7), (1.0, 1e5):
        penalty = penalties.l1(weight)
        problem = models.robust_regression(A.astype("f4"), b.astype("f4"), penalty=penalty)
        solution = solve(problem, far * direction, CoordinateADMM(blocks=100))
        oracles.assert_optimal(solution, oracles.lad(A, b, weight)[0], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_working_set_with_no_solution_does_not_lead_uphill(seed):
    """Far out along two equal columns. Rounding is then as large as the data, but no exact fit."""
    rng, (A, b) = np.random.default_rng(seed), tall("sorted")
    A[:, 2] = A[:, 1]
    scale = 10 ** rng.uniform(-1.5, 1.5, N)
    A, b, loss = scale[:, None] * A, scale * b, partial(losses.quantile, q=0.95)
    problem = models.robust_regression(A.astype("f4"), b.astype("f4"), loss)
    solution = solve(problem, 1e7 * rng.normal(size=D).astype("f4"))
    assert solution.history.value[1] <= solution.history.value[0]
    assert solution.value < 1e-4 * solution.history.value[0]
    # The equal columns' entries stay near ±1e7, where float32 holds their sum only to a unit.
    optimum = quantile_optimum(A, b, 0.95)
    is_held = solution.gap <= 1e-4 * optimum
    assert solution.status == (Status.CONVERGED if is_held else Status.PRECISION_LIMIT)
    assert 0 <= solution.value - optimum <= solution.gap <= 1e-2 * optimum


@pytest.mark.parametrize("start", [0.0, 1e6])
def test_a_wide_lasso_with_rows_and_columns_of_all_sizes(start):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(80, 260)) * 10 ** rng.uniform(-2, 2, 260)
    A *= 10 ** rng.uniform(-1.5, 1.5, (80, 1))
    b = A[:, :10].sum(1) + rng.normal(size=80)
    problem = Composite(lambda r: (r**2).mean(), lambda x: A @ x - b, penalty=penalties.l1(0.1))
    optimum = oracles.clarabel(lambda x: cp.mean((A @ x - b) ** 2) + 0.1 * cp.norm1(x), 260)[0]
    oracles.assert_optimal(solve(problem, start * rng.normal(size=260)), optimum)


@pytest.mark.slow
def test_skipped_certificates_delay_no_stop(monkeypatch):
    """Against runs that certify every interior step, and every check of the sweeps."""
    A, b, _ = _data.m_estimator(300, 8, 4, noise=1.0)
    H = operators.Hadamard.random(jax.random.key(0), 6, 1 << 12)
    intensities = _data.corrupt((H @ np.random.default_rng(0).random(1 << 12)) ** 2)
    problems = models.robust_regression(A, b), models.phase_retrieval(H, intensities)

    def epochs():
        jax.clear_caches()
        found = [solve(problem, tol=tol) for problem in problems for tol in (1e-2, 1e-4, 1e-6)]
        assert all(solution.converged for solution in found)
        return [solution.epochs for solution in found]

    with monkeypatch.context() as patch:
        patch.setattr(interior, "_NEAR", np.inf)
        patch.setattr(sweep, "_CERTIFY_EVERY", 1)
        eager = epochs()
    assert epochs() == eager


@pytest.mark.parametrize("d", [1 << 12, 1 << 20])
def test_large_problems_begin_with_sweeps(d):
    A = operators.Hadamard(np.ones((6, d), np.int8))
    text = explain(models.phase_retrieval(A, np.ones(6 * d, "f4")), np.ones(d, "f4"))
    assert "up to 300 sweeps" in text
