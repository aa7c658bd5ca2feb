"""Under JAX's default, float32, a solve computes in float64 and claims only what survives."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn.linear_model import lars_path

from jaxrcs import RCS, Composite, Status, explain, losses, models, penalties, solve
from jaxrcs.operators import Hadamard

from . import oracles
from .oracles import assert_optimal

A, b = oracles.regression_data(61, 4)
WIDE = "solved in float64"


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


def assert_single(solution):
    numbers = solution.x, solution.last, solution.value, solution.gap, solution.history[1:]
    numbers += solution.multipliers, solution.violation
    assert {leaf.dtype for leaf in jax.tree.leaves(numbers)} == {np.dtype("float32")}
    assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(solution.state))


def test_a_peak_far_from_the_origin_converges_and_has_an_error_bar():
    t, rng = np.linspace(1500, 1600, 100), np.random.default_rng(1)
    start, true = np.array([[1000.0, 1550, 8, 0], [2000, 1552, 4, 300]])

    def peak(p, xp=jnp):
        return p[0] * xp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3]

    def fit(y):
        return solve(lambda p: losses.huber(peak(p) - y, 40.0).sum(), start)

    def reference(y):
        options = {"loss": "huber", "f_scale": 40.0, "xtol": 1e-14, "ftol": 1e-14}
        return scipy.optimize.least_squares(lambda p: peak(p, np) - y, true, **options)

    for _ in range(10):
        y = peak(true, np) + 30 * rng.normal(size=100) + 1500 * (rng.random(100) < 0.05)
        assert_optimal(fit(y), reference(y).cost, 1e-4)
    assert_single(fit(y))
    v = rng.normal(size=100)
    expected = (reference(y + 0.05 * v).x[1] - reference(y - 0.05 * v).x[1]) / 0.1
    assert jax.grad(lambda y: fit(y).x[1])(y) @ v == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_a_quadratic_in_an_l1_ball(seed):
    rng = np.random.default_rng(seed)
    L, c = rng.normal(size=(30, 30)) / 3, 2 * rng.normal(size=30)
    problem = Composite(
        lambda z: ((L @ z[0]) ** 2).sum() / 2 + z[0] @ z[0] / 2 - c @ z[0],
        constraints=lambda z: (z[0] <= 1, z[0] >= -1, z[0] <= z[1], -z[0] <= z[1], z[1].sum() <= 2),
    )
    best, _ = oracles.clarabel(
        lambda v: (cp.sum_squares(L @ v) + cp.sum_squares(v)) / 2 - c @ v,
        30,
        lambda v: [cp.abs(v) <= 1, cp.norm1(v) <= 2],
    )
    solution = solve(problem, (np.zeros(30), np.zeros(30)))
    assert_optimal(solution, best, 1e-4)
    assert_single(solution)


def test_a_start_whose_curvature_overflows_float32():
    t = np.arange(20.0)
    y = np.round(3 * np.exp(0.1 * t) + 5 + 0.3 * np.random.default_rng(5).normal(size=20), 2)
    problem = Composite(
        lambda p: ((p[0] * jnp.exp(p[1] * t) + p[2] - y) ** 2).sum(),
        constraints=lambda p: p[0] * p[1] <= 10,
    )
    solution = solve(problem, np.array([1, 1.5, 1]))
    again = scipy.optimize.least_squares(
        lambda p: p[0] * np.exp(p[1] * t) + p[2] - y, np.asarray(solution.x, float), x_scale="jac"
    )
    assert_optimal(solution, 2 * again.cost, 1e-3)


def test_the_derivative_of_a_lasso_just_beside_a_breakpoint():
    weights, _, path = lars_path(A, b, method="lasso")

    def fit(w):
        return solve(lambda x: ((A @ x - b) ** 2).mean() / 2 + w * abs(x).sum(), np.zeros(4)).x

    for share, k in (1.0003, 1), (0.9997, 2):
        expected = (path[:, k + 1] - path[:, k]) / (weights[k + 1] - weights[k])
        np.testing.assert_allclose(jax.jacfwd(fit)(share * weights[2]), expected, atol=1e-5)


def test_a_shortest_path_layer_has_every_gradient():
    edges = [(k, k + 1) for k in range(16) if k % 4 < 3] + [(k, k + 4) for k in range(12)]
    unit, rng = np.eye(16), np.random.default_rng(0)
    N, d = np.array([unit[i] - unit[j] for i, j in edges]).T, unit[0] - unit[15]
    true = rng.uniform(1, 3, 24)

    def loss(c):
        problem = Composite(
            lambda x: c @ x + 0.1 * x @ x, constraints=lambda x: (N @ x == d, x >= 0, x <= 1)
        )
        return true @ solve(problem, np.zeros(24)).x

    def reference(c):
        rules = lambda x: [N @ x == d, x >= 0, x <= 1]  # noqa: E731
        return true @ oracles.clarabel(lambda x: c @ x + 0.1 * cp.sum_squares(x), 24, rules)[1]

    for c, v in zip(2 + 0.22 * rng.normal(size=(16, 24)), rng.normal(size=(16, 24)), strict=True):
        expected = (reference(c + 1e-4 * v) - reference(c - 1e-4 * v)) / 2e-4
        assert jax.grad(loss)(c) @ v == pytest.approx(expected, rel=1e-2, abs=1e-2)


@pytest.mark.parametrize("own", [False, True], ids=["model", "own function"])
def test_dates_are_fitted_where_float32_holds_them_and_refused_where_not(own):
    k = np.arange(200.0)
    y = 0.05 * k + 0.1 * np.random.default_rng(0).laplace(size=200)
    best = oracles.lad(np.c_[k, np.ones(200)], y)[0]

    def fit(step):
        A = np.c_[1.7e9 + step * k, np.ones(200)]
        return solve(
            (lambda x: abs(A @ x - y).mean()) if own else models.robust_regression(A, y),
            np.zeros(2),
        )

    for seconds in 1, 3, 10:
        solution = fit(seconds)
        assert solution.status == Status.PRECISION_LIMIT and "float32" in solution.message
        assert not solution.value - solution.gap > best
    assert_optimal(fit(86400), best, 1e-4)


def test_a_column_that_float32_would_make_constant_is_refused():
    with pytest.raises(ValueError, match="Column 1 .* varies by only 60 .* Subtract its mean"):
        models.robust_regression(np.c_[np.ones(61), 1.7e9 + np.arange(61)], b)
    shares = np.random.default_rng(0).dirichlet([1, 1, 1], 61)
    assert solve(models.robust_regression(shares.sum(1, keepdims=True), b)).converged


def test_large_integers_do_not_wrap_round():
    ones, targets = np.ones((5, 1)), np.arange(5.0)
    penalty = penalties.bounds(upper=np.array([3_000_000_000]))
    assert solve(models.robust_regression(ones, targets, penalty=penalty)).x == pytest.approx(
        2, 1e-4
    )
    for method in None, RCS():
        assert solve(jnp.abs, np.array(3_000_000_000), method, max_epochs=0).last in (3e9, 0)


@pytest.mark.parametrize("loss", [losses.absolute, losses.huber, jnp.square, jnp.cosh])
def test_columns_that_are_dependent_but_for_rounding(loss):
    shares = np.random.default_rng(0).dirichlet([1, 1, 1], 61)
    independent = np.c_[A, shares]
    expected = solve(models.robust_regression(independent, b, loss)).value
    for extra in np.ones(61), A[:, 0] - 2 * A[:, 1]:
        solution = solve(models.robust_regression(np.c_[independent, extra], b, loss))
        assert_optimal(solution, float(expected), 1e-4)
        assert abs(solution.x).max() < 100


def test_an_idle_limit_does_not_hide_that_columns_are_dependent():
    dependent = np.c_[A, A[:, 0] - 2 * A[:, 1]]
    for sign in 1, -1:
        problem = Composite(
            lambda x: abs(dependent @ x - b).mean(),
            constraints=lambda x, sign=sign: sign * x.sum() <= 1e6,
        )
        solution = solve(problem, np.zeros(5))
        assert_optimal(solution, oracles.lad(A, b)[0], 1e-4)


def test_totals_that_agree_but_for_rounding():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        supply, demand, cost = (
            rng.dirichlet(np.ones(5)),
            rng.dirichlet(np.ones(7)),
            rng.random((5, 7)),
        )

        def rules(P, more=0.0, supply=supply, demand=demand):
            return [P >= 0, P.sum(1) == supply, P.sum(0) == demand + more]

        def transport(more, cost=cost, rules=rules):
            problem = Composite(lambda P: (cost * P).sum(), constraints=lambda P: rules(P, more))
            return solve(problem, np.zeros((5, 7)))

        plan = cp.Variable((5, 7))
        best = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, plan))), rules(plan)).solve()
        solution = transport(0.0)
        assert_optimal(solution, best, 1e-4)
        assert solution.epochs < 20 and transport(1e-3).status == Status.INFEASIBLE
    tight = Composite(lambda w: abs(w - 1).sum(), constraints=lambda w: (w.sum() == 1, w <= 0.04))
    assert_optimal(solve(tight, np.zeros(25)), 24, 1e-4)


@pytest.mark.parametrize("delta", [0.3, 0.7, 1.345])
def test_pieces_that_meet_but_for_rounding_keep_their_gap(delta):
    def smooth(r):
        return jnp.where(abs(r) <= delta, 0.5 / delta * r**2, abs(r) - 0.5 * delta)

    solution = solve(models.robust_regression(A, b, smooth))
    best, _ = oracles.clarabel(lambda x: cp.mean(cp.huber(A @ x - b, delta)) / (2 * delta), 4)
    assert_optimal(solution, best, 1e-4)
    assert solution.gap < 1e-4 * best


def test_the_claims_are_about_the_rounded_point():
    single, statuses = A.astype("f4").astype(float), set()
    single[:, 0] = 1
    for offset in 10.0 ** np.arange(1, 6.6, 0.5):
        targets = (b + offset).astype("f4").astype(float)
        solution, best = (
            solve(models.robust_regression(single, targets)),
            oracles.lad(single, targets - offset)[0],
        )
        true = abs(single @ np.asarray(solution.x, float) - targets).mean()
        assert (
            solution.value == pytest.approx(true, rel=2e-7) and true - best <= solution.gap + 1e-9
        )
        assert solution.converged == (true - best <= 1e-4 * best)
        statuses.add(solution.status)
    assert statuses == {Status.CONVERGED, Status.PRECISION_LIMIT}
    assert solve(models.robust_regression(A, b), tol=1e-9).status == Status.PRECISION_LIMIT


def test_a_heavy_term_that_magnifies_the_rounding_of_x_makes_no_fit_exact():
    y = 7 + np.cumsum(0.012 * np.random.default_rng(0).normal(size=400))

    def f(x):
        return ((x - y) ** 2).sum() / 2 + 50 * abs(jnp.diff(x, 3)).sum()

    solution = solve(f, np.zeros(400))
    best, _ = oracles.clarabel(
        lambda x: cp.sum_squares(x - y) / 2 + 50 * cp.norm1(cp.diff(x, 3)), 400, tol=1e-9
    )
    assert (
        solution.status == Status.PRECISION_LIMIT
        and 1e-4 * best < solution.value - best < solution.gap + 1e-5
    )


def test_rounding_keeps_x_within_bounds_and_off_heavy_terms():
    limits = np.arange(1, 9.0)
    walls = Composite(
        lambda x: ((x - 5) ** 2).sum(),
        penalty=lambda x: jnp.where(7 * x > limits, jnp.inf, 0).sum(),
    )
    solution = solve(walls, np.zeros(8))
    assert_optimal(solution, ((limits / 7 - 5) ** 2).sum(), 1e-6)
    assert (7 * np.asarray(solution.x, float) <= limits).all()
    for limit in 0.1 * limits:
        heavy = solve(
            lambda x, limit=limit: ((x - 1) ** 2).sum() + 1e7 * losses.hinge(x.sum() - limit),
            np.zeros(3),
        )
        assert_optimal(heavy, (3 - limit) ** 2 / 3, 1e-4)


def test_masks_and_bins_are_those_of_float32():
    def f(x):
        grid = jnp.arange(61) * 0.1
        bins = jnp.floor(grid * 10).astype(int) % 3
        noise = jax.random.normal(jax.random.key(0), (61,))
        return (abs(x[bins] - b - noise) * (grid <= 3.3)).sum()

    solution = solve(f, np.zeros(3))
    assert WIDE in explain(f, np.zeros(3)) and solution.converged
    assert solution.value == pytest.approx(float(f(solution.x)), rel=1e-6)


def rollout(p):
    def step(y, key):
        y = jax.lax.cond(y > 0, lambda: y * jnp.exp(-p[1] / 9), lambda: y)
        return y + 0.01 * jax.nn.softplus(jax.random.normal(key) * p[1]), y

    return jax.lax.scan(step, p[0], jax.random.split(jax.random.key(0), 20))[1]


@jax.custom_vjp
def decay(p):
    return p[0] * jnp.exp(-p[1] * np.linspace(0, 2, 20))


decay.defvjp(lambda p: (decay(p), p), lambda p, ct: jax.vjp(decay.fun, p)[1](ct))


@jax.custom_jvp
def foreign(a):
    return jax.pure_callback(
        np.exp, jax.ShapeDtypeStruct(a.shape, a.dtype), a, vmap_method="expand_dims"
    )


foreign.defjvp(lambda a, t: (foreign(*a), foreign(*a) * t[0]))
MODELS = {
    "scan": (rollout, True),
    "custom_vjp": (decay, True),
    "solve": (lambda p: jnp.linalg.solve(np.tri(20) * p[1] + np.eye(20), jnp.full(20, p[0])), True),
    "fft": (lambda p: jnp.fft.irfft(p[0] / (1 + 1j * p[1] * np.arange(11))), True),
    "callback": (lambda p: p[0] * foreign(-p[1] * np.linspace(0, 2, 20)), False),
}


@pytest.mark.parametrize("name", MODELS)
def test_what_is_inside_the_model_is_widened_if_it_can_be(name):
    model, is_widened = MODELS[name]
    targets = np.asarray(model(jnp.array([3.0, 1.2]))) + 0.3 * (np.arange(20) % 7 == 3)

    def f(p):
        return abs(model(p) - targets).sum()

    solution = solve(f, np.array([2.0, 1.0]))
    assert (WIDE in explain(f, np.ones(2))) == is_widened
    assert_optimal(solution, 0.9, 1e-4)
    np.testing.assert_allclose(solution.x, [3.0, 1.2], rtol=1e-3)


def test_what_stays_in_float32():
    def matrix(rows):
        return models.robust_regression(np.ones((rows, 64), "f4"), np.ones(rows))

    assert WIDE in explain(matrix(1 << 15)) and WIDE not in explain(matrix(1 + (1 << 15)))
    assert WIDE not in explain(matrix(9), method=RCS())
    phases = models.phase_retrieval(Hadamard(np.ones((4, 1 << 14))), np.ones(1 << 16))
    assert WIDE not in explain(phases, np.ones(1 << 14))


def test_a_large_problem_is_solved_and_differentiated_in_float32(as_if_large):
    def fit(weight):
        return solve(models.robust_regression(A, b, penalty=penalties.l1(weight)))

    best, x = oracles.lad(A, b, 0.1)
    assert_optimal(fit(0.1), best, 1e-4)
    assert jax.grad(lambda w: fit(w).value)(0.1) == pytest.approx(abs(x).sum(), rel=1e-3)


@pytest.mark.parametrize(("x64", "weight"), [(False, 1e4), (True, 1e13)])
def test_the_rounding_of_heavy_terms_makes_no_exact_fit(as_if_large, x64, weight):
    def status(y):
        def f(x):
            return ((x - y) ** 2).sum() + weight * jnp.abs(jnp.diff(x, 2)).sum()

        with jax.enable_x64(x64):
            return solve(f, 0 * y).status

    assert status(1000 + np.random.default_rng(0).normal(size=400)) == Status.PRECISION_LIMIT
    assert status(np.full(400, 5.0)) == Status.CONVERGED


def test_a_run_goes_on_in_the_other_precision(tmp_path, request):
    problem, best = models.robust_regression(A, b), oracles.lad(A, b)[0]
    wide = solve(problem, max_epochs=3, checkpoint=tmp_path / "run")
    request.getfixturevalue("as_if_large")
    for options in {"state": wide.state}, {"checkpoint": tmp_path / "run"}:
        assert solve(problem, max_epochs=3 * ("checkpoint" in options), **options).epochs == 3
        assert_optimal(solve(problem, **options), best, 1e-4)


def ridge(weight):
    """The first coefficient, which is smooth in the weight."""
    return solve(models.robust_regression(A, b, jnp.square, penalties.l2(weight))).x[0]


def exact_ridge(weight):
    return jnp.linalg.solve(2 * A.T @ A / 61 + weight * np.eye(4), 2 * A.T @ b / 61)[0]


def mapped(f):
    return lambda w: jax.vmap(f)(jnp.stack([w, 2 * w])).sum()


def scanned(f):
    return lambda w: jax.lax.scan(
        lambda c, k: (c + f(k * w + c**2), None), 0.0, jnp.arange(1.0, 3)
    )[0]


def branched(f):
    return lambda w: jax.lax.cond(w > 0, f, jnp.sin, w)


TRANSFORMS = {"jit": jax.jit, "vmap": mapped, "scan": scanned, "cond": branched}
TRANSFORMS |= {"grad": jax.grad, "jvp": jax.jacfwd, "remat": jax.checkpoint}
NESTINGS = [
    *("jit grad vmap", "vmap grad", "grad vmap vmap", "grad scan", "jvp vmap", "grad remat"),
    *("scan vmap jit grad", "grad jit scan vmap", "vmap jvp scan jit", "vmap grad cond jit"),
]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("nesting", NESTINGS)
def test_any_nesting_of_transformations(nesting):
    def nested(f):
        return functools.reduce(lambda f, name: TRANSFORMS[name](f), nesting.split()[::-1], f)

    found = nested(ridge)(jnp.float32(0.3))
    assert found.dtype == np.float32
    assert found == pytest.approx(float(nested(exact_ridge)(jnp.float32(0.3))), rel=1e-4)


def test_a_pullback_is_linear_and_a_second_derivative_is_refused():
    pull = jax.vjp(ridge, 0.3)[1]
    assert jax.grad(lambda ct: pull(ct)[0])(2.0) == pytest.approx(
        float(jax.grad(exact_ridge)(0.3)), 1e-4
    )
    for inner in jax.grad(ridge), lambda w: jax.value_and_grad(ridge)(w)[0]:
        for wrap in (lambda f: f), jax.jit, scanned:
            with pytest.raises(TypeError, match="Second derivatives"):
                jax.eval_shape(jax.grad(wrap(inner)), 0.3)


@pytest.mark.slow
def test_the_state_survives_the_callers_jit():
    def run(epochs, state=None):
        return solve(models.robust_regression(A, b), tol=0, max_epochs=epochs, state=state).state

    part = jax.jit(lambda state: state)(run(3))
    jax.tree.map(np.testing.assert_array_equal, run(4, part), run(7))
    carried = jax.lax.scan(lambda state, _: (run(2, state), None), part, length=2)[0]
    assert solve(models.robust_regression(A, b), max_epochs=0, state=carried).epochs == 7


@pytest.mark.parametrize("narrow", [False, True])
def test_the_twin_of_a_sparse_factor_lowers_with_products_of_full_precision(narrow, request):
    if narrow:
        request.getfixturevalue("as_if_large")

    def fit(y):
        return solve(lambda x: ((x - y) ** 2).sum() + jnp.abs(jnp.diff(x, 2)).sum(), 0 * y).x

    text = jax.jit(fit).trace(jnp.ones(400)).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert "cusolver" in text and all("HIGHEST" in line for line in products)
    assert products or not narrow
