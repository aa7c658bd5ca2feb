"""However a function is spelt, it is solved as written, or the claims about it are withdrawn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental import sparse

from jaxrcs import RCS, Composite, Status, models, penalties, solve
from jaxrcs._read import objective
from jaxrcs._read.programs import rewrites
from jaxrcs._read.terms import curves
from jaxrcs.estimators import LinearSVC, QuantileRegressor

from . import oracles
from .oracles import assert_optimal

A, B = oracles.regression_data(30, 3)


def squares(r):
    return (r**2).sum()


def absolutes(r):
    return jnp.abs(r).sum()


@pytest.mark.slow
def test_a_complex_sparse_matrix():
    C = A + 1j * A[::-1]
    S, b = sparse.BCOO.fromdense(C), C @ np.arange(3.0) + B
    problem = Composite(lambda r: squares(r.real) + squares(r.imag), lambda x: S @ (x + 0j) - b)
    least = np.linalg.lstsq(np.vstack([C.real, C.imag]), np.r_[b.real, b.imag])[1][0]
    assert_optimal(solve(problem, np.zeros(3)), least)


def test_sparse_indices_that_count_from_the_end():
    i, b = np.arange(5), np.array([1.0, 5, 2, 8, -9])
    indices = np.c_[np.r_[i, i, 0], np.r_[i, i - 1, -9]]  # the last is outside, and so padding
    D = sparse.BCOO((np.r_[np.ones(5), -np.ones(5), 7], indices), shape=(5, 5))
    problem = Composite(lambda y: squares(y[0]) + 2 * absolutes(y[1]), lambda x: (x - b, D @ x))
    assert_optimal(solve(problem, np.zeros(5)), 64.5)


def test_a_broadcast_that_permutes():
    def phi(X):
        return jax.lax.broadcast_in_dim(X, (1, 3, 3), (2, 1)) - A[None, :3]

    solution = solve(Composite(absolutes, phi), np.zeros((3, 3)))
    assert solution.converged
    np.testing.assert_allclose(solution.x, A[:3].T, atol=1e-12)


def test_knots_at_a_large_offset():
    for level in (10.0, 1.7e9, -3e11):
        b = level + 3 * np.arange(4.0)

        def f(x, b=b):
            return jnp.maximum((x - b) ** 2 - 1, 0).sum() + 0.5 * (x - b).sum()

        solution = solve(Composite(f, lambda x: x), b)
        np.testing.assert_allclose(solution.x, b - 1, rtol=1e-15)
        assert solution.value + 2 <= solution.gap < 1e-14 * abs(level)


@pytest.mark.slow
def test_many_leaves_and_an_empty_one():
    x0 = [np.zeros(2 * (i != 4)) for i in range(15)]
    problem = Composite(squares, lambda x: jnp.concatenate(x) - 1, penalty=penalties.l1(0.1))
    assert_optimal(solve(problem, x0), 28 * 0.0975)


@pytest.mark.slow
@pytest.mark.parametrize(
    "drop", [lambda v: jnp.where(np.array([True, False, True]), v, 0), lambda v: v[::2]]
)
def test_a_dropped_entry_may_leave_the_domain(drop):
    b = np.array([1.0, -2.0, 3.0])
    problem = Composite(
        squares, lambda x: x - b, penalty=lambda x: drop(x**1.5).sum(), weak_convexity=0
    )
    roots = (np.sqrt(0.75**2 + 4 * b[::2]) - 0.75) / 2  # of 2 (r² − b) + 1.5 r
    solution = solve(problem, np.ones(3))
    assert_optimal(solution, (squares(roots**2 - b[::2]) + (roots**3).sum()))
    assert solution.x[1] == pytest.approx(-2, abs=1e-3)


@pytest.mark.slow
def test_matrices_in_half_precision(tmp_path):
    half = (300 * A).astype(np.float16)
    np.save(tmp_path / "A.npy", half)
    optimum, _ = oracles.lad(half.astype(float), B)
    for matrix in (np.load(tmp_path / "A.npy", mmap_mode="r"), sparse.BCOO.fromdense(half)):
        assert_optimal(solve(models.robust_regression(matrix, B)), optimum)


MASKED = np.ma.masked_greater(B, 1.0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: models.robust_regression(A, MASKED),
        lambda: models.robust_regression(np.ma.masked_greater(A, 1.0), B),
        lambda: models.robust_regression(A, B, sample_weight=abs(MASKED)),
        lambda: solve(Composite(squares, lambda x: x), MASKED),
        lambda: penalties.l1(abs(MASKED)),
        lambda: QuantileRegressor().fit(A, MASKED),
        lambda: QuantileRegressor().fit(A, B, sample_weight=abs(MASKED)),
        lambda: LinearSVC().fit(np.ma.masked_greater(A, 1.0), B > 0),
    ],
)
def test_a_mask_is_never_dropped(call):
    with pytest.raises(ValueError, match="masked array with .* hidden entries"):
        call()


def test_a_masked_array_that_hides_nothing_is_data():
    problem = models.robust_regression(np.ma.array(A), np.ma.array(B))
    assert problem(np.ones(3)) == pytest.approx(abs(B - A.sum(1)).mean())


@pytest.mark.parametrize("method", [None, RCS()])
def test_a_domain_in_pieces_is_refused(method):
    def run(b):
        def lot(x):
            return jnp.where((x == 0) | (x >= 1), 0.0, jnp.inf).sum()

        return solve(Composite(squares, lambda x: x - b, penalty=lot), np.array([0.0, 3]), method)

    with pytest.raises(ValueError, match="finite on separate pieces"):
        run(np.array([0.1, 3]))
    if method:
        assert jax.jit(run)(np.array([0.1, 3])).status == Status.INVALID_INPUT


@pytest.mark.slow
def test_a_convex_sum_of_terms_that_are_not():
    def ripple(x):
        return (jnp.sin(x) * jnp.exp(-(x**2) / 50)).sum()

    M = 3 * np.eye(2) + 0.1
    problem = Composite(squares, lambda x: M @ x, penalty=ripple, weak_convexity=0)
    least = scipy.optimize.minimize(problem, np.zeros(2), jac=jax.grad(problem), tol=1e-12).fun
    solution = solve(problem, np.zeros(2))
    assert_optimal(solution, least)
    assert solution.gap == np.inf


def trade(x):
    """Buy at 1 and sell at 0.5. Autodiff's slope at 0 is 0, which is no subgradient."""
    return (jax.nn.relu(x) - 0.5 * jax.nn.relu(-x)).sum()


@pytest.mark.slow
def test_a_zero_from_autodiff_is_not_taken_for_a_subgradient():
    problem = Composite(lambda x: trade(x) + (x**2).max(), lambda x: x, weak_convexity=0)
    for method in (RCS(), None):
        solution = solve(problem, np.zeros(4), method)
        assert solution.value == pytest.approx(-1, abs=1e-6)
        assert solution.gap >= solution.value + 1


@pytest.mark.slow
def test_nor_in_a_numerical_term():
    def f(x):
        return jnp.exp(jax.nn.relu(x) - 0.5 * jax.nn.relu(-x)).sum() + squares(x)

    least = scipy.optimize.minimize_scalar(lambda t: np.exp(t / 2) + t**2).fun
    assert_optimal(solve(Composite(f, lambda x: x, weak_convexity=0), np.zeros(2)), 2 * least)


def assert_withdrawn(problem, solution, cause):
    assert solution.status == Status.STALLED and solution.gap == np.inf
    assert cause in solution.message
    assert solution.value == pytest.approx(float(problem(solution.x)), rel=1e-12)


@pytest.fixture
def unshared(monkeypatch):
    """Faults planted in the reader must not be hidden, or spread, by its cache."""
    monkeypatch.setattr(objective, "_shared_structure", objective.Structure)


def test_a_fault_in_a_rewrite_is_caught(monkeypatch, unshared):
    def doubled(graph, eqn):
        return graph.call(lambda t: 2 * jnp.square(t), eqn.ins[:1], eqn.source)

    monkeypatch.setitem(rewrites._REWRITES, "pow", doubled)
    # The two agree at the solution, where both are zero, and differ only around it.
    problem = Composite(lambda r: (r**2.0).sum(), lambda x: A @ (x - 1))
    assert_withdrawn(problem, solve(problem, np.zeros(3)), "differ from the terms")


@pytest.mark.slow
def test_a_fault_in_the_knots_is_caught(monkeypatch, unshared):
    monkeypatch.setitem(curves._RULES, "max", curves._RULES["min"])
    problem = Composite(
        lambda r: (r**2 + jnp.maximum(r, 0) + 2 * jnp.abs(r)).sum(), lambda x: A @ x - B
    )
    assert_withdrawn(problem, solve(problem, np.zeros(3)), "differ from the terms")


@pytest.mark.slow
def test_a_wrong_custom_slope_is_caught():
    @jax.custom_jvp
    def soft(t):
        return jnp.sqrt(1 + t**2)

    soft.defjvp(lambda p, dt: (soft(*p), dt[0] * jnp.tanh(p[0] - 0.5)))
    problem = Composite(lambda r: soft(r).sum(), lambda x: A @ x - B, weak_convexity=0)
    assert_withdrawn(problem, solve(problem, np.zeros(3)), "custom")


def test_a_false_declaration_is_caught():
    problem = Composite(lambda y: -squares(y), lambda x: x, weak_convexity=0)
    assert_withdrawn(problem, solve(problem, np.zeros(3), RCS()), "not convex")


@pytest.mark.slow
def test_rounding_inside_a_term_raises_no_doubt():
    def soft(r):
        return (1e6 * (jnp.sqrt(1 + (r / 1e3) ** 2) - 1)).sum()

    for b in (B, A.sum(1)):
        solution = solve(Composite(soft, lambda x, b=b: A @ x - b, weak_convexity=0), np.zeros(3))
        assert solution.converged
        np.testing.assert_allclose(solution.x, np.linalg.lstsq(A, b)[0], atol=1e-3)


def test_a_fixed_entry_beside_other_knots():
    penalty = penalties.l1(0.1) + penalties.bounds([1.0, -2.0, -9], [1.0, -2.0, 9])
    solution = solve(Composite(squares, lambda x: x - 3, penalty=penalty), np.zeros(3))
    assert_optimal(solution, 4.1 + 25.2 + 0.2975)


@pytest.mark.slow
def test_a_model_is_traced_once_unless_it_holds_a_function_of_the_user(monkeypatch):
    traces, lift, b, weight = [], objective.lift, B.copy(), [1.0]
    monkeypatch.setattr(objective, "lift", lambda *a, **k: traces.append(a) or lift(*a, **k))
    for l1 in (0.01, 0.1):
        traces.clear()
        b += 1
        solution = solve(models.robust_regression(A, b, penalty=penalties.l1(l1)))
        assert_optimal(solution, oracles.lad(A, b, l1)[0])
    assert not traces
    problem = models.robust_regression(A, b, lambda r: weight[0] * jnp.abs(r))
    for weight[0] in (1.0, 3.0):
        assert_optimal(solve(problem), weight[0] * oracles.lad(A, b)[0])
