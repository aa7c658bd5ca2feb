"""Wild rows, constants, exact fits and exact penalties, and the random objectives that mix them."""

import dataclasses
import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.truth import cases, checks
from benchmarks.truth.family import Family
from jaxrcs import Composite, CoordinateADMM, Status, losses, models, penalties, solve
from jaxrcs.estimators import QuantileRegressor

from . import oracles
from .oracles import assert_optimal


def contaminated(count, level=1e12, seed=0, n=200):
    """Data with wild targets, and HiGHS's fit. HiGHS gets them at ±1000: same minimiser."""
    A, b = oracles.regression_data(n, 4, seed)
    A[:, 0] = 1
    rng = np.random.default_rng(seed)
    rows, signs = rng.choice(n, count, replace=False), rng.choice([1, (-1) ** seed], count)
    b[rows] = 1e3 * signs
    x = oracles.lad(A, b)[1]
    assert abs(A @ x).max() < 100
    b[rows] = level * signs
    return A, b, x


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 7, 20])
def test_a_tenth_of_the_targets_may_be_wild(count):
    for seed, level in enumerate([1e12] * 6 + [1e6, 1e9, 9.97e36]):
        A, b, x = contaminated(count, level, seed)
        solution = solve(models.robust_regression(A, b))
        assert solution.converged
        np.testing.assert_allclose(solution.x, x, atol=1e-4)
        fit = QuantileRegressor(alpha=0).fit(A[:, 1:], b)
        np.testing.assert_allclose([fit.intercept_, *fit.coef_], x, atol=1e-4)


@pytest.mark.slow
def test_wild_rows_under_sweeps():
    A, b, x = contaminated(20)
    solution = solve(models.robust_regression(A, b), method=CoordinateADMM(2))
    assert solution.converged
    np.testing.assert_allclose(solution.x, x, atol=1e-4)


@pytest.mark.slow
def test_wild_rows_with_a_nonconvex_penalty():
    A, b, x = contaminated(20)
    solution = solve(models.robust_regression(A, b, penalty=penalties.mcp(1e-3)))
    assert solution.converged  # all coefficients lie on the plateau, where nothing shrinks them
    np.testing.assert_allclose(solution.x, x, atol=1e-4)


def test_times_that_are_missing_as_zeros():
    A, b, x = contaminated(20, 1e7)
    solution = solve(
        models.robust_regression(A, np.where(b == 1e7, 2e9, 1e9 - 1 + b) - 1e9 * (b == -1e7))
    )
    np.testing.assert_allclose(solution.x - np.array([1e9 - 1, 0, 0, 0]), x, atol=1e-4)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("link", [lambda t: t, jnp.sinh], ids=["linear", "nonlinear"])
def test_an_offset_that_rounds_the_misfit_away_is_no_exact_fit(link):
    rng = np.random.default_rng(0)
    t, noise = rng.normal(size=(2, 25)).astype("f4")

    def fit(y):
        return solve(lambda x: abs(x[0] + link(x[1] * t) - y).sum(), np.array([y[0], 1], "f4"))

    exact = np.asarray(link(0.7 * t))
    assert fit(exact + 10).converged and fit(exact + 0.3 * noise).converged
    for offset in 1e6, 1e7:
        assert fit(exact + 0.3 * noise + np.float32(offset)).status == Status.PRECISION_LIMIT


def test_wild_rows_that_decide_the_fit():
    A, b, _ = contaminated(20)
    solution = solve(models.robust_regression(A, b, functools.partial(losses.quantile, q=0.97)))
    assert_optimal(solution, 1e12 * oracles.highs(A, b / 1e12, 0.97)[0])


def test_targets_that_are_mostly_zero():
    A, b, _ = contaminated(0)
    b[50:] = 0
    for x0 in (None, np.ones(4)):
        for targets in (b, 0 * b):
            solution = solve(models.robust_regression(A, targets), x0)
            assert solution.converged and abs(solution.x).max() < 1e-6


def test_a_constant_does_not_loosen_tol():
    A, b, x = contaminated(0)
    solution = solve(Composite(lambda r: jnp.abs(r).mean() + 1e9, lambda x: A @ x - b), np.zeros(4))
    assert solution.converged
    np.testing.assert_allclose(solution.x, x, atol=1e-4)


@pytest.mark.slow
def test_an_exact_fit_with_dependent_columns():
    rng = np.random.default_rng(0)
    levels = np.exp(np.cumsum(0.05 + 0.05 * rng.normal(size=(20, 31)), 0))
    panel = levels[rng.integers(0, 20, 300)].round(2)
    X, y = np.c_[rng.normal(size=300), panel[:, :-1]], panel[:, -1]
    np.testing.assert_allclose(QuantileRegressor(alpha=0).fit(X, y).predict(X), y, atol=1e-12)


@pytest.mark.slow
def test_gini_mean_difference_on_the_simplex():
    rng = np.random.default_rng(0)
    R, (i, j) = (
        0.01 * (rng.normal(size=(150, 30)) + rng.normal(size=(150, 1))),
        np.triu_indices(150, 1),
    )
    problem = Composite(
        lambda y: jnp.abs(y[0][i] - y[0][j]).mean() + jnp.abs(y[1]),
        lambda w: (R @ w, w.sum() - 1),
        penalty=penalties.bounds(0),
    )
    optimum, _ = oracles.clarabel(
        lambda w: cp.norm1((R[i] - R[j]) @ w) / i.size, 30, lambda w: [w >= 0, cp.sum(w) == 1], 1e-9
    )
    assert_optimal(solve(problem, np.ones(30) / 30), optimum)


@pytest.mark.slow
def test_rounding_in_a_heavy_term_does_not_pass_for_an_exact_fit():
    A, b, _ = contaminated(0)
    A, b = A.astype("float32"), b.astype("float32")
    problem = Composite(
        lambda y: jnp.abs(y[0]).mean() + 1e8 * jnp.abs(y[1]), lambda x: (A @ x - b, x.sum() - 1)
    )
    solution = solve(problem, np.float32([1, 0, 0, 0]))
    optimum, _ = oracles.clarabel(
        lambda x: cp.mean(cp.abs(A @ x - b)), 4, lambda x: [cp.sum(x) == 1]
    )
    assert solution.converged and solution.value == pytest.approx(optimum, rel=1e-4)


def family(seed, derivatives, **choices):
    return pytest.param(
        dataclasses.replace(Family.draw(seed, elementwise=True), **choices),
        derivatives,
        id=str(seed),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "derivatives"),
    [
        family(
            1000,
            True,
            dtype="float64",
            rows=60,
            size=8,
            loss="absolute",
            penalty="l1",
            rule="equal",
        ),
        family(
            1001, True, dtype="float32", rows=40, size=3, loss="huber", penalty="ridge", rule="none"
        ),
        family(
            1002, False, dtype="float64", rows=90, size=32, leaves=30, loss="quantile", penalty="l1"
        ),
        family(1003, False, dtype="float64", rows=24, size=32, loss="tube", rule="at most"),
        family(1004, True, dtype="float64", loss="quantile", total="largest", rule="inequality"),
        family(
            1006,
            False,
            dtype="float64",
            loss="square",
            total="norm",
            penalty="groups",
            rule="equality",
        ),
    ],
)
def test_random_objectives(family, derivatives):
    """`python -m benchmarks.truth` runs many more."""
    results = [checks.run(family, index, derivatives, family.seed == 1001) for index in range(12)]
    assert not [(r.index, r.faults) for r in results if r.faults]
    assert sum(r.judged for r in results) >= 10
    assert all(r.status in ("CONVERGED", "INFEASIBLE") for r in results)
    assert not derivatives or sum(r.derivatives for r in results) >= 12


@pytest.mark.slow
def test_the_checks_notice_false_claims(monkeypatch):
    def boastful(problem, x0, **options):
        solution = solve(problem, x0, **options | {"max_epochs": 1})
        return dataclasses.replace(solution, converged=True, gap=0.0, value=solution.value + 1)

    monkeypatch.setattr(checks, "solve", boastful)
    chosen = dataclasses.replace(
        Family.draw(1003, elementwise=True),
        dtype="float64",
        rows=24,
        size=32,
        loss="tube",
        rule="at most",
    )
    with jax.enable_x64(True):
        faults = " ".join(checks.run(chosen, 0, derivatives=False).faults)
    assert all(claim in faults for claim in ("value is", "gap is", "converged, but"))


@pytest.mark.parametrize("factor", [3e3, 3e4, 1e8])
def test_rows_that_dwarf_the_others(factor):
    """They are constraints in all but name. The factors lie on both sides of the rescaling."""
    A, b, _ = contaminated(0)
    weights = np.where(np.arange(len(b)) < 2, factor, 1)
    x = oracles.lad(A, b, weights=np.minimum(weights, 1e3))[1]
    solution = solve(models.robust_regression(A * weights[:, None], b * weights))
    assert solution.converged
    np.testing.assert_allclose(solution.x, x, atol=1e-4)


@pytest.mark.slow
def test_a_smooth_loss_with_wild_rows():
    """Its slope is ±1 to the last bit at 1000 already, so the minimiser is the same."""

    def problem(b):
        return Composite(lambda r: jnp.logaddexp(r, -r).mean(), lambda x: A @ x - b, **declared)

    declared = {"penalty": penalties.l1(0.05), "weak_convexity": 0}
    A, b, _ = contaminated(20, 1e3)
    _, x = oracles.clarabel(
        lambda x: cp.mean(cp.logistic(2 * (A @ x - b)) - (A @ x - b)) + 0.05 * cp.norm1(x), 4
    )
    solution = solve(problem(contaminated(20)[1]), np.zeros(4))
    assert solution.converged and solution.epochs < 50
    np.testing.assert_allclose(solution.x, x, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "index"), [(9, 9), (21, 17), (28, 10)])
def test_the_rounding_of_a_heavy_term_excuses_no_large_gap(seed, index):
    """In float32, with a weight of 1e3 to 1e6 beside an offset or wild rows."""
    result = checks.run(Family.draw(seed, elementwise=True), index, derivatives=False)
    assert result.judged and not result.faults


@pytest.mark.slow
def test_newton_steps_see_past_the_kinks_of_an_elastic_net():
    """With a smooth loss, bounds, and more columns than rows."""
    for index in (26, 35):
        result = checks.run(Family.draw(7, elementwise=True), index, derivatives=False)
        assert result.status == "CONVERGED" and result.judged and not result.faults


@pytest.mark.slow
def test_a_saturated_exact_penalty_does_not_blur_the_other_kinks():
    result = checks.run(Family.draw(17, elementwise=True), 6)
    assert result.judged and result.derivatives and not result.faults


@pytest.mark.slow
def test_a_bound_that_holds_nothing_does_not_make_the_minimiser_unique():
    """The columns are dependent, so the derivative of x must be refused."""
    result = checks.run(Family.draw(28), 27)
    assert result.judged and result.derivatives < 2 and not result.faults


@pytest.mark.slow
@pytest.mark.parametrize(("index", "status"), [(6, "CONVERGED"), (12, "PRECISION_LIMIT")])
def test_maxima_in_float32_lose_no_tie_and_an_offset_excuses_no_violation(index, status):
    result = checks.run(Family.draw(17), index, derivatives=False)
    assert result.judged and not result.faults
    assert result.status == status


@pytest.mark.slow
def test_a_start_that_misjudges_the_scale_of_joint_terms():
    """An offset of 1e8 under constraints, whose rounding is above `tol` times the optimum, 0.14."""
    result = checks.run(Family.draw(27), 36, derivatives=False)
    assert result.status == "PRECISION_LIMIT" and not result.faults


@pytest.mark.slow
def test_an_exact_penalty_beside_a_maximum_is_solved_to_its_rounding():
    """Its weight is 1e8, and x decides 0.34 of a value of 30,000. The gap that `tol` asks for is
    some ten roundings, so the status depends on the processor. The gap that is proven does not."""
    family = Family.draw(29)
    case = cases.draw(family, 41)
    solution = solve(family.problem(case.data), family.tree(case.x0))
    assert solution.gap <= 1e-10 * solution.value
    assert not checks.run(family, 41, derivatives=False).faults


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "index", "derivatives"), [(21, 17, True), (9, 42, False)])
def test_an_offset_that_leaves_a_norm_no_digits_gets_no_claim(seed, index, derivatives):
    result = checks.run(Family.draw(seed), index, derivatives)
    assert result.judged and not result.faults


@pytest.mark.slow
def test_a_group_near_its_kink_has_the_right_derivative_in_float32():
    """Its curvature is a thousand times the others', and changes with the least move."""
    for index in (7, 10):
        result = checks.run(Family.draw(41), index)
        assert result.judged and result.derivatives == 2 and not result.faults
