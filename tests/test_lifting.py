"""Whatever is convex by the rules of composition gets a gap, and nothing else does."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from benchmarks.race import nested_problems
from benchmarks.truth.nestings import checks
from jaxrcs import CoordinateADMM, Status, explain, solve
from jaxrcs._kernels import library

RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(12, 4)), RNG.normal(size=12), RNG.normal(size=4)
HALVES = RNG.normal(size=(4, 3, 3))
BASIS = HALVES + HALVES.transpose(0, 2, 1)
SINGULAR, ZEROS = A[:2].T @ A[:2], np.zeros(4)
norm = jnp.linalg.norm


def distance(x, centre=C):
    return ((x - centre) ** 2).sum()


def matrix(x):
    return sum(x[i] * BASIS[i] for i in range(4)) + np.eye(3)


def cvxpy_solves(f, constraints=()):
    problem = cp.Problem(cp.Minimize(f), list(constraints))
    return problem.solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)


def assert_proved(solution, optimum, tol=1e-6):
    assert solution.converged and solution.gap <= tol * abs(optimum)
    assert solution.value == pytest.approx(optimum, rel=tol)


@jax.custom_jvp
def opaque_product(x):
    return A @ x


opaque_product.defjvp(lambda x, dx: (A @ x[0], A @ dx[0]))


def drawdown_by_scan(values):
    def step(carry, value):
        peak = jnp.maximum(carry[0], value)
        return (peak, jnp.maximum(carry[1], peak - value)), None

    return lax.scan(step, (-jnp.inf, 0.0), values)[0][1]


ATOMS = {
    "sorted l1": (
        lambda x: jnp.sort(abs(x)) @ np.arange(4.0),
        lambda x: cp.dotsort(cp.abs(x), np.arange(4.0)),
    ),
    "drawdown by scan": (
        lambda x: drawdown_by_scan(A @ x),
        lambda x: cp.max(cp.cummax(A @ x) - A @ x),
    ),
    "drawdown by a ufunc": (
        lambda x: (jnp.maximum.accumulate(A @ x) - A @ x).sum(),
        lambda x: cp.sum(cp.cummax(A @ x) - A @ x),
    ),
    "rolling maximum": (
        lambda x: lax.reduce_window(A @ x, -jnp.inf, lax.max, [3], [2], [(2, 1)], [1], [2]).sum(),
        lambda x: sum(cp.max((A @ x)[max(i - 2, 0) : i + 3 : 2]) for i in range(0, 11, 2)),
    ),
    "loop with a counter": (
        lambda x: abs(lax.fori_loop(0, 3, lambda i, v: v / 2 + i * x, x)).max() ** 2,
        lambda x: cp.square(cp.norm_inf(2.625 * x)),
    ),
    "custom_jvp": (lambda x: abs(opaque_product(x)).max(), lambda x: cp.norm_inf(A @ x)),
    "3-norm": (lambda x: norm(A @ x - B, 3), lambda x: cp.pnorm(A @ x - B, 3)),
    "logsumexp of kinks": (
        lambda x: jax.nn.logsumexp(abs(A @ x)),
        lambda x: cp.log_sum_exp(cp.abs(A @ x)),
    ),
    "root of a singular form": (lambda x: jnp.sqrt(x @ SINGULAR @ x), lambda x: cp.norm(A[:2] @ x)),
    "largest eigenvalue": (
        lambda x: jnp.linalg.eigvalsh(matrix(x))[-1],
        lambda x: cp.lambda_max(matrix(x)),
    ),
    "spectral norm": (lambda x: norm(matrix(x)[:2], 2), lambda x: cp.sigma_max(matrix(x)[:2])),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ATOMS)
def test_an_atom_in_the_objective_and_in_a_constraint(name):
    (ours, theirs), x = ATOMS[name], cp.Variable(4)
    optimum = cvxpy_solves(cp.sum_squares(x - C) + theirs(x))
    assert_proved(solve(lambda x: distance(x) + ours(x), ZEROS), optimum)
    limit = float(ours(ZEROS) + ours(C)) / 2
    optimum = cvxpy_solves(cp.sum_squares(x - C), [theirs(x) <= limit])
    assert_proved(solve(distance, ZEROS, constraints=lambda x: ours(x) <= limit), optimum)


@pytest.mark.parametrize(
    ("f", "optimum"),
    [
        (lambda x: C @ x + x @ jnp.log(x), -np.log(np.exp(-C).sum())),
        (lambda x: -(x[0] ** 0.3) * x[1] ** 0.5, -(0.375**0.3) * 0.625**0.5),
        (lambda x: -(x.prod() ** 0.25), -0.25),
    ],
)
def test_a_start_outside_the_domain(f, optimum):
    assert_proved(solve(f, ZEROS - 1, constraints=lambda x: (x.sum() == 1, x >= 0)), optimum)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(12))
def test_random_nestings(seed):
    (result,) = checks.run(seed)
    assert not result.faults and result.solved == result.solvable


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["portfolio", "control", "filter"])
def test_float32(kind):
    arrays = nested_problems.arrays(kind, 40, 2 if kind == "control" else 6)
    optimum = nested_problems.programme(kind, *arrays)[0].solve("CLARABEL")
    with jax.enable_x64(False):
        f, rules = nested_problems.in_jax(kind, *arrays)
        solution = solve(f, nested_problems.start(kind, arrays[0]), constraints=rules)
        assert solution.x.dtype == np.float32
        assert_proved(solution, optimum, 1e-4)


def limits(x):
    return {"sum": abs(x).sum() <= 1, "fit": norm(A @ x - B, 3) <= 3, "each": abs(x) <= 0.4}


def test_multipliers_are_those_of_the_comparisons_as_written():
    x = cp.Variable(4)
    theirs = {"sum": cp.norm1(x) <= 1, "fit": cp.pnorm(A @ x - B, 3) <= 3, "each": cp.abs(x) <= 0.4}
    cvxpy_solves(cp.sum_squares(x - C), theirs.values())
    ours = solve(distance, ZEROS, constraints=limits).multipliers
    for name, rule in theirs.items():
        np.testing.assert_allclose(ours[name], rule.dual_value, atol=1e-4)


def test_a_stored_run_goes_on(tmp_path):
    whole = solve(distance, ZEROS, constraints=limits)
    part = solve(distance, ZEROS, constraints=limits, max_epochs=3, checkpoint=tmp_path / "run")
    for stored in (
        {"state": pickle.loads(pickle.dumps(part)).state},
        {"checkpoint": tmp_path / "run"},
    ):
        rest = solve(distance, ZEROS, constraints=limits, **stored)
        assert rest.converged and rest.epochs == whole.epochs
        np.testing.assert_allclose(rest.x, whole.x, atol=1e-9)


def test_the_constraints_that_conflict_are_named():
    def rules(x):
        return {"small": abs(x).sum() <= 1, "innocent": norm(A @ x) <= 99, "large": x[0] >= 2}

    solution = solve(distance, ZEROS, constraints=rules)
    assert solution.status == Status.INFEASIBLE
    assert "small" in solution.message and "large" in solution.message
    assert "innocent" not in solution.message


def test_an_unbounded_problem_says_so():
    solution = solve(lambda x: -x[0], ZEROS, constraints=lambda x: norm(x[1:]) <= x[0])
    assert solution.status == Status.DIVERGED and "unbounded" in solution.message


@pytest.mark.parametrize(
    "term",
    [
        lambda x: -jnp.linalg.eigvalsh(matrix(x))[-1],
        lambda x: jnp.sort(abs(x)) @ np.array([0, 2, 1, 3.0]),
        lambda x: (abs(x).sum() - 1) ** 2,
        lambda x: jnp.sqrt(x @ (SINGULAR - 0.1 * np.eye(4)) @ x + 9),
    ],
)
def test_a_look_alike_gets_no_gap(term):
    def f(x):
        return distance(x) + term(x)

    assert solve(f, C, max_epochs=20).gap == np.inf
    (line,) = (line for line in explain(f, C).splitlines() if line.startswith("convexity"))
    assert "not proved" in line and "test_lifting.py:" in line


def test_kinks_in_constraints_that_are_not_convex():
    centres = np.array([[0, 0], [1.5, 0]])
    solution = solve(
        lambda p: distance(p, np.array([0.6, 0.1])),
        np.array([0.5, 2]),
        constraints=lambda p: norm(centres - p[None], axis=1).min() >= 1,
    )
    assert solution.converged and solution.gap == np.inf
    np.testing.assert_allclose(solution.x, [0.75, 7**0.5 / 4], atol=1e-6)
    t = np.linspace(0, 2, 20)
    solution = solve(
        lambda p: p[0],
        np.ones(2),
        constraints=lambda p: abs(p[0] * jnp.exp(-p[1] * t) - 2 * np.exp(-t)).max() <= 0.05,
    )
    assert solution.converged and solution.value == pytest.approx(1.95)


def test_a_traced_weight_of_the_wrong_sign_gets_a_status():
    def fit(weight):
        return solve(distance, ZEROS, constraints=lambda x: weight * abs(x).sum() <= 1)

    both = jax.vmap(fit)(jnp.array([1.0, -1.0]))
    assert both.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
    assert both.value[0] == pytest.approx(fit(1.0).value)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["sorted l1", "3-norm", "largest eigenvalue"])
def test_derivatives_against_differences_of_clarabel(name):
    (ours, theirs), x = ATOMS[name], cp.Variable(4)
    limit, direction, step = float(ours(ZEROS) + ours(C)) / 2, np.array([1, -2, 0.5, 1]), 1e-2

    def fit(centre):
        return solve(lambda x: distance(x, centre), ZEROS, constraints=lambda x: ours(x) <= limit).x

    def oracle(centre):
        cvxpy_solves(cp.sum_squares(x - centre), [theirs(x) <= limit])
        return x.value

    expected = (oracle(C + step * direction) - oracle(C - step * direction)) / (2 * step)
    np.testing.assert_allclose(jax.jvp(fit, [C], [direction])[1], expected, atol=3e-3)


def test_a_large_smooth_problem_takes_newton_steps_unless_a_gap_is_asked_for():
    rows = np.tile(A, (250, 1))

    def f(weights):
        return -jax.nn.log_softmax(rows @ weights)[:, 0].mean() + (weights**2).sum()

    assert "ProxLinear: f is convex" in explain(f, np.zeros((4, 3)))
    assert "after eliminating" in explain(f, np.zeros((4, 3)), CoordinateADMM())


def control(horizon):
    inputs, first = nested_problems.arrays("control", horizon, 2)
    return inputs, first, *nested_problems.in_jax("control", inputs, first)


def test_a_long_loop_gets_a_banded_factor_where_there_is_one(monkeypatch):
    inputs, first, f, rules = control(120)
    optimum = nested_problems.programme("control", inputs, first)[0].solve("CLARABEL")
    assert "a sparse factorisation" in explain(f, inputs, constraints=rules)
    assert_proved(solve(f, inputs, constraints=rules), optimum)
    part = solve(f, inputs, constraints=rules, max_epochs=4)
    monkeypatch.setattr(library, "obstacle", lambda: "they are off")
    assert "240 × 240" in explain(f, inputs, constraints=rules)
    assert_proved(solve(f, inputs, constraints=rules, state=part.state), optimum)


def test_unstable_dynamics():
    """Over the horizon they grow 10⁸ times, which the Gram matrix of the inputs would square."""
    drift, push, first = np.array([[1.1, 0.1], [0, 1.05]]), np.array([[0], [0.3]]), np.ones(2)

    def states(inputs):
        return lax.scan(lambda x, u: (drift @ x + push @ u,) * 2, first, inputs, reverse=True)[1]

    U, X = cp.Variable((190, 1)), cp.Variable((191, 2))
    steps = [X[-1] == first, X[:-1] == X[1:] @ drift.T + U @ push.T, cp.abs(X) <= 3]
    optimum = cvxpy_solves(cp.sum(cp.abs(X[:-1] - 0.5)) + cp.sum_squares(U), steps)
    solution = solve(
        lambda U: abs(states(U) - 0.5).sum() + (U**2).sum(),
        np.zeros(U.shape),
        constraints=lambda U: abs(states(U)).max() <= 3,
    )
    assert_proved(solution, optimum)


@pytest.mark.slow
def test_the_derivative_through_a_long_loop():
    inputs, first, *_ = control(60)
    direction, step = np.array([1, 0.5, -0.2, 0.1]), 1e-3

    def effort(first):
        f, rules = nested_problems.in_jax("control", inputs, first)
        return (solve(f, inputs, constraints=rules).x ** 2).sum()

    def oracle(first):
        problem, x = nested_problems.programme("control", inputs, first)
        cvxpy_solves(problem.objective.expr, problem.constraints)
        return (x.value**2).sum()

    expected = (oracle(first + step * direction) - oracle(first - step * direction)) / (2 * step)
    assert jax.grad(effort)(first) @ direction == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("centre", [C, ZEROS])
@pytest.mark.parametrize("loss", [jnp.square, jnp.abs])
@pytest.mark.parametrize("starts_there", [True, False])
def test_an_exact_fit_within_its_limits_follows_its_centre(centre, loss, starts_there):
    """Then the multipliers vanish, or x, or both."""

    def fit(centre, x0):
        return solve(
            lambda x: loss(A @ (x - centre)).sum(), x0, constraints=lambda x: norm(x, 3) <= 9
        ).x

    x0 = centre if starts_there else centre + 1
    np.testing.assert_allclose(jax.jvp(lambda c: fit(c, x0), [centre], [C])[1], C, atol=1e-6)
