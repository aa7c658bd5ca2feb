"""The interior-point core: its length, the classic programmes, and its starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from benchmarks import control, counts
from benchmarks.nonlinear.sets import load
from jaxrcs import Composite, Status, explain, losses, solve
from jaxrcs._kernels.primitive import is_available

from . import oracles

A, B = oracles.regression_data(500, 13)


def absolute_fit(A, b, **options):
    return solve(lambda x: jnp.abs(A @ x - b).sum(), jnp.zeros(13), **options)


def test_the_program_of_an_absolute_fit_is_short():
    assert 1000 < counts.equations(absolute_fit, A, B) <= 2000


def test_an_interior_point_epoch_is_short(monkeypatch):
    monkeypatch.delenv("JAXRCS_COMPILE", raising=False)
    three, five = (counts.operations(lambda k=k: absolute_fit(A, B, max_epochs=k)) for k in (3, 5))
    assert 100 < (five - three) / 2 <= 400


@pytest.mark.parametrize(
    "name",
    "lp/afiro lp/kb2 lp/degen2 lp/scagr7 qp/TAME qp/PRIMALC2 qp/QSCSD1 qp/DUALC1 "
    "infeasible/klein1 infeasible/box1".split(),
)
def test_classic_programmes(name):
    if (programmes := load("programmes")) is None or not is_available():
        pytest.skip("it needs the published sets, and the kernels")
    f, constraints, x0, optimum = programmes.load(programmes.FOLDER / f"{name}.npz")
    solution = solve(Composite(f, constraints=constraints), x0)
    if optimum == np.inf:
        assert solution.status == Status.INFEASIBLE
    else:
        assert solution.converged and solution.gap < np.inf
        assert solution.value == pytest.approx(optimum, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("far", [np.inf, 1e9, 1e15, 1e30])
def test_degenerate_linear_programmes_with_scaled_rows_and_distant_bounds(far):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        E = rng.normal(size=(8, 20)) * (rng.random((8, 20)) < 0.4)
        E = np.vstack([E, E[0] + E[1]]) * 10 ** rng.uniform(-3, 3, (9, 1))
        x = rng.random(20) * (np.arange(20) < 5)
        q = E.T @ (rng.normal(size=9) / abs(E).max(1)) + rng.random(20) * (np.arange(20) > 9)
        limits = lambda u, E=E, e=E @ x: (E @ u == e, u >= 0, u <= far)  # noqa: E731
        solution = solve(Composite(lambda u, q=q: q @ u, constraints=limits), np.zeros(20))
        oracles.assert_optimal(solution, scipy.optimize.linprog(q, A_eq=E, b_eq=E @ x).fun)


@pytest.mark.parametrize("budget", [1e-9, 1e7, 1e9, 1e15])
def test_a_feasible_start_far_inside_limits_that_matter(budget):
    rng = np.random.default_rng(0)
    G, gains = rng.random((8, 20)), rng.random(20)
    problem = Composite(lambda u: -gains @ u, constraints=lambda u: (G @ u <= budget, u >= 0))
    optimum = scipy.optimize.linprog(-gains, G, np.ones(8)).fun
    solution = solve(problem, np.zeros(20))
    assert solution.converged and solution.value / budget == pytest.approx(optimum, rel=1e-6)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("cost", [control.kinked, control.quadratic])
def test_warm_starts_shorten_closed_loop_control(cost, single):
    with jax.enable_x64(not single):
        loop = control.closed_loop(cost, control.by_matrix, 100)
    assert not loop.unconverged and loop.worst <= (2e-4 if single else 2e-6)
    assert loop.warm_epochs <= 0.7 * loop.cold_epochs


def test_bounds_that_fix_an_entry_are_explained_without_a_warning():
    low, high = np.r_[1, np.zeros(12)], np.r_[1, np.full(12, np.inf)]
    problem = Composite(lambda x: abs(A @ x - B).sum(), constraints=lambda x: (x >= low, x <= high))
    assert "CoordinateADMM" in explain(problem, np.zeros(13))


def test_a_nearby_problem_with_the_same_active_set_takes_one_step():
    first = absolute_fit(A, B)
    shifted = B + A @ np.full(13, 1e-3)
    warm = absolute_fit(A, shifted, state=first.state)
    oracles.assert_optimal(warm, 500 * oracles.lad(A, shifted)[0])
    assert warm.epochs == 1


def test_a_useless_warm_start_costs_no_more_than_a_cold_one():
    other = 1e3 * np.random.default_rng(1).normal(size=500)
    warm, cold = absolute_fit(A, other, state=absolute_fit(A, B).state), absolute_fit(A, other)
    assert warm.converged and warm.epochs <= cold.epochs + 2


@pytest.mark.parametrize("seed", range(4))
def test_the_answer_is_the_point_on_its_kinks_though_an_interior_one_was_lower(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(150, 40))
    y = X[:, :8] @ rng.normal(size=8) + rng.standard_t(3, 150)

    def f(x):
        return abs(X @ x - y).mean() + 0.2 * jnp.linalg.norm(x.reshape(10, 4), axis=1).sum()

    x = solve(f, np.zeros(40)).x
    assert (x == 0).sum() == (abs(x) < 1e-5).sum() >= 8


def test_a_point_without_scales_is_not_converged_by_anothers_bound():
    """The constant is so large that any value is within tol of the bound."""
    solution = solve(lambda x: jnp.abs(A @ x - B).sum() + 1e12, np.ones(13))
    assert solution.converged
    assert np.abs(A @ solution.x - B).sum() == pytest.approx(500 * oracles.lad(A, B)[0], rel=1e-6)


@pytest.mark.parametrize("epochs", [2, 6])
def test_a_run_that_is_cut_short_has_a_gap(epochs):
    optimum = 500 * oracles.lad(A, B)[0]
    solution = absolute_fit(A, B, max_epochs=epochs)
    assert 0 < solution.value - optimum <= solution.gap < np.inf


@pytest.mark.slow
def test_a_state_passes_between_known_and_traced_terms():
    """Known terms have fewer ramps than their formulas have room for."""

    def fit(delta, state=None, **options):
        problem = Composite(lambda r: losses.huber(r, delta).sum(), lambda x: A @ x - B)
        return solve(problem, np.zeros(13), state=state, **options)

    whole = fit(1.0)
    traced = jax.jit(lambda delta, state: fit(delta, state, max_epochs=2))(
        1.0, fit(1.0, max_epochs=2).state
    )
    resumed = fit(1.0, traced.state)
    assert resumed.converged and resumed.value == pytest.approx(float(whole.value), rel=1e-6)


LOOPS = {
    "linear": (lambda x, u: (0.9 * x + u, x), True),
    "with a scatter": (lambda x, u: (x.at[1].set(x[0] * 2) + u, x), True),
    "bilinear": (lambda x, u: (x * u, x), False),
    "saturating": (lambda x, u: (jnp.tanh(x) + u, x), False),
    "nonlinear from the second round": (lambda x, u: (jnp.stack([u[0], x[0] ** 2]), x), False),
}


@pytest.mark.parametrize("name", LOOPS)
def test_a_scan_is_affine_only_if_all_its_rounds_are(name):
    body, is_affine = LOOPS[name]

    def f(U):
        return abs(jax.lax.scan(body, jnp.ones(2), U)[1] - 2).sum() + abs(U).sum()

    assert ("CoordinateADMM" in explain(f, np.zeros((5, 2)))) == is_affine


def test_a_rollout_by_scan_gets_the_gap_of_one_by_a_matrix():
    start, zeros = np.array([3.0, -2, 0, 0.5]), np.zeros((control.HORIZON, 2))
    by_scan, by_matrix = (
        solve(lambda u, roll=roll: control.kinked(roll(start, u), u), zeros)
        for roll in (control.by_scan, control.by_matrix)
    )
    assert by_scan.converged and by_scan.gap < np.inf
    assert by_scan.value == pytest.approx(float(by_matrix.value), rel=1e-6)
