import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from jaxrcs import RCS, Composite, losses, models, operators, penalties, solve
from jaxrcs._derivatives.tangents import Optimum, linearise
from jaxrcs._linalg import choose_solver
from jaxrcs._read.binding import bind_model
from jaxrcs._read.objective import trace

from . import oracles

A, B = oracles.regression_data(40, 4)
DATA = {"weight": 0.05, "b": B, "A": A, "w": np.random.default_rng(1).uniform(0.5, 2, 40)}
LABELS = np.sign(B)


def ridge_svm(p):
    return Composite(
        lambda y: (p["w"] * jnp.maximum(y, 0)).mean(),
        lambda x: 1 - p["b"] * (p["A"] @ x),
        penalty=penalties.l2(p["weight"]),
    )


def lasso(p):
    return Composite(
        lambda y: (p["w"] * jnp.abs(y[0])).mean() + p["weight"] * jnp.abs(y[1]).sum(),
        lambda x: (p["A"] @ x - p["b"], x),
    )


def quantile(p):
    return Composite(
        lambda r: (p["w"] * losses.quantile(r, 0.8)).mean(),
        lambda x: p["b"] - p["A"] @ x,
        penalty=penalties.elastic_net(p["weight"], 1.0),
    )


CASES = {
    "svm": (ridge_svm, lambda p: oracles.svm(p["A"], p["b"], p["weight"], p["w"], tol=1e-12)),
    "lasso": (lasso, lambda p: oracles.lad(p["A"], p["b"], p["weight"], weights=p["w"])),
    "quantile": (quantile, lambda p: oracles.highs(p["A"], p["b"], 0.8, p["weight"], p["w"])),
}


def median(b, **options):
    return solve(Composite(lambda y: jnp.abs(y).sum(), lambda x: x - b), 0.0, **options)


def directions():
    """One random direction for each kind of data, stacked."""
    rng = np.random.default_rng(2)
    return {
        name: np.stack([rng.normal(size=np.shape(v)) * (name == other) for other in DATA])
        for name, v in DATA.items()
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_matches_central_differences_in_both_modes(name):
    declare, oracle = CASES[name]
    data = {**DATA, "b": LABELS} if name == "svm" else DATA
    seeds = directions()

    def result(p):
        solution = solve(declare(p), np.zeros(4))
        return jnp.append(solution.x, solution.value)

    forward = jax.vmap(lambda t: jax.jvp(result, (data,), (t,))[1])(seeds)
    jacobian = jax.jacrev(result)(data)
    for i in range(len(DATA)):
        step = {key: value[i] for key, value in seeds.items()}
        ends = [oracle({k: v + h * step[k] for k, v in data.items()}) for h in (1e-5, -1e-5)]
        expected = (np.append(*ends[0][::-1]) - np.append(*ends[1][::-1])) / 2e-5
        reverse = sum(np.tensordot(jacobian[k], step[k], np.ndim(step[k])) for k in data)
        np.testing.assert_allclose(forward[i], expected, rtol=1e-4, atol=1e-4)
        np.testing.assert_allclose(reverse, forward[i], rtol=1e-8, atol=1e-8)


def test_median():
    b = jnp.array([1.0, 2.0, 10.0])
    np.testing.assert_allclose(jax.grad(lambda b: median(b).x)(b), [0, 1, 0], atol=1e-9)
    np.testing.assert_allclose(jax.grad(lambda b: median(b).value)(b), [-1, 0, 1], atol=1e-9)
    assert jnp.isnan(jax.grad(lambda b: median(b, max_epochs=1).x)(b)).all()
    assert jnp.isnan(jax.grad(lambda b: median(b).last)(b)).all()


@pytest.mark.slow
def test_only_the_problems_without_a_derivative_get_nan():
    def result(b):
        solution = median(b)
        return solution.x, solution.value

    flat, tied = [1.0, 2.0, 10.0, 11.0], [1.0, 2.0, 2.0, 10.0]
    dx, d_value = jax.jit(jax.vmap(jax.jacfwd(result)))(jnp.array([flat, tied]))
    assert jnp.isnan(dx).all()  # not unique; not differentiable
    np.testing.assert_allclose(d_value[0], [-1, -1, 1, 1], atol=1e-9)
    assert jnp.isnan(d_value[1]).all()


def test_rcs_refuses():
    with pytest.raises(TypeError, match="differentiating subgradient steps"):
        jax.grad(lambda b: median(b, method=RCS(), max_epochs=1).x)(jnp.ones(3))


@pytest.mark.slow
def test_bounds_and_a_sparse_wide_matrix():
    wide, b = oracles.regression_data(12, 250)
    operator = operators.as_operator(scipy.sparse.csr_array(wide))

    def result(p):
        penalty = penalties.l2(p[0]) + penalties.bounds(upper=p[1])
        return solve(models.robust_regression(operator, b, penalty=penalty), tol=1e-13).x

    p, step = jnp.array([2.0, 0.1]), jnp.array([1.0, 0.3])
    expected = (result(p + 1e-5 * step) - result(p - 1e-5 * step)) / 2e-5
    assert (result(p) == 0.1).any()
    np.testing.assert_allclose(jax.jvp(result, (p,), (step,))[1], expected, atol=1e-5)


@pytest.mark.slow
def test_a_kink_that_only_bisection_can_find():
    def result(b):
        problem = Composite(lambda y: jnp.abs(jnp.exp(y) - b).sum(), lambda x: x * jnp.ones(3))
        return solve(problem, 1.0).x

    np.testing.assert_allclose(
        jax.grad(result)(jnp.array([1.0, 2.0, 10.0])), [0, 0.5, 0], atol=1e-6
    )


@pytest.mark.slow
def test_a_nonconvex_penalty():
    """Firm thresholding: zero up to λ, the slope γ/(γ − 1) up to γλ, and then no shrinkage."""

    def result(b):
        penalty = penalties.mcp(1.0, 3.0)
        return solve(Composite(lambda y: (y**2).sum() / 2, lambda x: x - b, penalty=penalty), b).x

    jacobian = jax.jacfwd(result)(jnp.array([0.5, 2.0, 5.0]))
    np.testing.assert_allclose(jacobian, np.diag([0, 1.5, 1]), atol=1e-6)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_budget():
    def size(epochs):
        gradient = jax.jit(jax.grad(lambda b: median(b, max_epochs=epochs).x))
        return gradient.lower(jnp.ones(3)).compile().memory_analysis().temp_size_in_bytes

    assert size(10**6) == size(10**3)


def ridge(weight, x0):
    penalty = penalties.l2(weight)
    return solve(Composite(lambda r: (r**2).sum() / 2, lambda x: A @ x - B, penalty=penalty), x0)


@pytest.mark.slow
def test_the_start_does_not_matter():
    def exact(weight):
        return jnp.linalg.solve(A.T @ A + weight * np.eye(4), A.T @ B)

    def result(weight, x0):
        solution = ridge(weight, x0)
        return solution.x, solution.value

    for x0 in (np.zeros(4), np.ones(4), exact(2.0)):
        dx, d_value = jax.jacfwd(result)(2.0, x0)
        np.testing.assert_allclose(dx, jax.jacfwd(exact)(2.0), atol=1e-10)
        assert d_value == pytest.approx(float(exact(2.0) @ exact(2.0)) / 2)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint], ids=["", "jit", "remat"])
def test_second_derivatives_raise(outer, inner, wrap):
    second = outer(inner(wrap(lambda weight: ridge(weight, np.zeros(4)).value)))
    with pytest.raises((TypeError, NotImplementedError), match="Second derivatives|nextafter"):
        jax.eval_shape(second, 2.0)


def test_so_do_mixed_ones():
    def value(a, b):
        return median(jnp.array([1.0, 2, 3]) * a, tol=1e-9).value + ridge(a * b, np.zeros(4)).value

    with pytest.raises(TypeError, match="Second derivatives"):
        jax.eval_shape(jax.grad(jax.grad(value), 1), 1.0, 2.0)


@pytest.mark.slow
def test_total_variation_in_reverse():
    """The fit is 0, 0, 5, 5, 5 with each level moved inwards, so it is the mean of its run."""

    def fit(y):
        def h(parts):
            return (parts[0] ** 2).sum() / 2 + 0.3 * jnp.abs(parts[1]).sum()

        return solve(Composite(h, lambda x: (x - y, jnp.diff(x))), np.zeros(5)).x[3]

    gradient = jax.grad(fit)(jnp.array([0.1, 0, 5.1, 5, 4.9]))
    np.testing.assert_allclose(gradient, [0, 0, 1 / 3, 1 / 3, 1 / 3], atol=1e-9)


@pytest.mark.slow
def test_knots_that_coincide_give_the_derivative_from_one_side():
    def fit(lower, upper):
        penalty = penalties.l1(0.1) + penalties.bounds(lower, upper)
        b = np.array([-5.0, 3.0])
        solution = solve(
            Composite(lambda r: (r**2).sum() / 2, lambda x: x - b, penalty=penalty), 0 * b
        )
        return jnp.append(solution.x, solution.value)

    both = jax.jit(jax.jacfwd(fit, (0, 1)))
    *dx, d_value = both(0.0, 9.0)[0]
    assert dx == pytest.approx([1, 0]) and abs(d_value - 5) == pytest.approx(0.1)
    np.testing.assert_allclose(both(1.0, 1.0), [[1, 0, 6.1], [0, 1, -1.9]], atol=1e-9)


@pytest.mark.slow
def test_zeros_among_data_in_small_units():
    """Weights and a bound of zero are moved to part knots, but never as far as f would notice."""
    rng = np.random.default_rng(0)
    counts, change = rng.poisson(1.0, B.size) * 1.0, rng.normal(size=B.size)

    def fit(b, weights, lower):
        problem = Composite(lambda x: weights @ (A @ x - b) ** 2, penalty=penalties.bounds(lower))
        return solve(problem, np.zeros(4)).x

    def exact(b):
        return scipy.optimize.nnls(counts[:, None] ** 0.5 * A, counts**0.5 * b)[0]

    expected = (exact(B + 1e-6 * change) - exact(B - 1e-6 * change)) / 2e-6
    assert (exact(B) == 0).any() and expected.any()
    along = jax.jit(lambda *data: jax.jvp(fit, data, (change, 0 * counts, 0.0))[1])
    for of_b, of_weights in ((1, 1), (1, 1e-14), (1e-16, 1)):
        np.testing.assert_allclose(along(of_b * B, of_weights * counts, 0.0), expected, atol=1e-6)


@pytest.mark.slow
def test_an_outlier_in_float32():
    def objective(weight):
        return lambda x: cp.mean(cp.huber(np.r_[100, B[1:]] - A @ x)) / 2 + weight * cp.norm1(x)

    ends = [oracles.clarabel(objective(0.1 + step), 4)[1] for step in (1e-4, -1e-4)]

    single = A.astype("float32")

    @jax.jit
    @jax.jacfwd
    def slope(weight, b):
        return solve(models.robust_regression(single, b, losses.huber, penalties.l1(weight))).x

    with jax.enable_x64(False):
        for outlier in (1e2, 1e6, 1e12):
            found = slope(0.1, np.float32([outlier, *B[1:]]))
            np.testing.assert_allclose(found, (ends[0] - ends[1]) / 2e-4, atol=1e-3)


@pytest.mark.slow
def test_a_point_that_is_not_optimal_gets_nan():
    """Whatever a method says of it."""
    objective = trace(Composite(lambda y: jnp.abs(y).sum(), lambda x: A @ x - B), np.zeros(4))
    model = bind_model(objective, choose_solver(A.shape, A.size, True))
    x = np.linalg.solve(A[:4], B[:4])  # a vertex, but not the best
    y = np.r_[np.zeros(4), np.sign(A @ x - B)[4:]]
    moving = {i: jnp.ones(40) for i, a in enumerate(objective.data) if a.shape == (40,)}
    optimum = Optimum(model, x, y, size=abs(A @ x - B).sum(), solved=True)
    dx, d_value = jax.jit(lambda: linearise(objective, optimum, list(moving))[0](moving, 1.0))()
    assert jnp.isnan(d_value) and jnp.isnan(dx).all()


@pytest.mark.slow
def test_dependent_columns_at_a_large_offset():
    """The value has a derivative in the targets. It jumps if the matrix regains its rank."""
    matrix = np.c_[np.ones(40), A[:, [0, 1, 1]]]

    def value(matrix, b):
        return solve(Composite(lambda r: (r**2).sum(), lambda x: matrix @ x - b), np.zeros(4)).value

    assert jnp.isnan(jax.grad(value)(matrix, B + 1e8)).all()
    residuals = B - matrix @ np.linalg.lstsq(matrix, B)[0]
    np.testing.assert_allclose(jax.grad(value, 1)(matrix, B + 1e8), 2 * residuals, atol=1e-5)


@pytest.mark.slow
def test_an_offset_that_float32_cannot_resolve():
    matrix, x0 = np.c_[np.ones(40), A].astype("float32"), np.zeros(5, "float32")

    @jax.jit
    @jax.grad
    def slope(b):
        return solve(Composite(lambda r: (r**2).sum(), lambda x: matrix @ x - b), x0).value

    residuals = B - matrix @ np.linalg.lstsq(matrix, B)[0]
    np.testing.assert_allclose(slope(np.float32(B + 10)), 2 * residuals, atol=1e-3)
    assert jnp.isnan(slope(np.float32(B + 1e7))).all()


@pytest.mark.slow
def test_rounding_in_a_smooth_slope_is_no_kink():
    """Near zero the two slopes cancel, and their sum rises in stairs."""

    def fit(b):
        def h(r):
            return (jax.nn.softplus(r) + jax.nn.softplus(-r)).sum()

        return solve(Composite(h, lambda x: A @ x - b, weak_convexity=0), np.zeros(4)).x

    nearly_exact = A @ np.arange(4.0) + 1e-9 * B
    found = jax.jvp(fit, (nearly_exact,), (DATA["w"],))[1]
    np.testing.assert_allclose(found, np.linalg.lstsq(A, DATA["w"])[0], atol=1e-6)


@pytest.mark.slow
def test_two_entries_about_to_leave_their_bounds():
    def fit(b):
        problem = Composite(lambda r: r @ r, lambda x: A @ x - b, penalty=penalties.bounds(0))
        return solve(problem, np.ones(4)).x

    slope = jax.jit(lambda b: jax.jvp(fit, (b,), (B,))[1])
    assert np.isnan(slope(A @ np.array([0.0, 1, 0, 2]))).all()
    free, pinned = np.linalg.lstsq(A, B)[0], np.append(0, np.linalg.lstsq(A[:, 1:], B)[0])
    found = slope(A @ np.array([0.0, 1, 3, 2]))
    assert np.allclose(found, free) or np.allclose(found, pinned)
