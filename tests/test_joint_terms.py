"""Maxima, sums of the largest, 2-norms and nuclear norms, against Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from sklearn.datasets import load_sample_image, load_wine

from jaxrcs import Composite, CoordinateADMM, Status, explain, operators, penalties, solve

from . import oracles
from .oracles import assert_optimal, clarabel

A, B = oracles.regression_data(60, 6)


def residuals(x):
    return A @ x - B


def assert_proved(solution, optimum, rtol=1e-6):
    assert_optimal(solution, optimum, rtol)
    assert solution.value - optimum - 1e-9 * abs(optimum) <= solution.gap < np.inf


@pytest.mark.slow
def test_a_minimax_polynomial_in_monomials():
    u = np.linspace(0, 1, 200)
    V, y = np.vander(u, 6), np.sqrt(u + 0.1)
    problem = Composite(lambda r: jnp.abs(r).max(), lambda x: V @ x - y)
    optimum = 1e-3 * clarabel(lambda x: cp.norm_inf(V @ x - 1e3 * y), 6)[0]
    for x0 in (np.zeros(6), np.arange(6.0) * 100):
        assert_proved(solve(problem, x0), optimum)


@pytest.mark.slow
def test_the_mean_of_the_worst_losses():
    R = oracles.returns(2000, 20)
    problem = Composite(
        lambda z: jax.lax.top_k(z[0], 100)[0].mean() + jnp.abs(z[1]),
        lambda w: (-R @ w, w.sum() - 1),
        penalty=penalties.bounds(0),
    )
    optimum, _ = clarabel(
        lambda w: cp.sum_largest(-R @ w, 100) / 100 + cp.abs(cp.sum(w) - 1), 20, lambda w: [w >= 0]
    )
    assert_proved(solve(problem, np.ones(20) / 20), optimum)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("penalty", "l1"),
    [
        (lambda x: 0.1 * optax.safe_norm(x.reshape(10, 4), 0.0, axis=1).sum(), 0),
        (penalties.group_l2(0.1, np.arange(40) // 4) + penalties.l1(0.005), 0.005),
    ],
    ids=["groups", "sparse groups"],
)
def test_a_quantile_group_lasso_has_exact_zeros(penalty, l1):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(150, 40))
    b = A[:, :8] @ rng.normal(size=8) + rng.standard_t(3, 150)

    def objective(x):
        groups = cp.sum(cp.norm(x.reshape((10, 4), "C"), axis=1))
        return cp.norm1(A @ x - b) / 300 + 0.1 * groups + l1 * cp.norm1(x)

    optimum, x = clarabel(objective, 40, tol=1e-9)
    problem = Composite(lambda r: jnp.abs(r).mean() / 2, lambda x: b - A @ x, penalty=penalty)
    solution = solve(problem, np.zeros(40))
    assert_proved(solution, optimum)
    assert (abs(x) < 1e-7).sum() >= 8
    np.testing.assert_array_equal(solution.x == 0, abs(x) < 1e-7)


@pytest.mark.slow
def test_robust_pca_has_exactly_low_rank_and_no_derivative():
    rng = np.random.default_rng(0)
    M = rng.normal(size=(25, 2)) @ rng.normal(size=(2, 20)) + 10 * (rng.random((25, 20)) < 0.05)

    def fit(weight):
        def h(z):
            return jnp.linalg.norm(z[0], "nuc") + weight * jnp.abs(z[1]).sum()

        return solve(Composite(h, lambda X: (X, M - X)), 0 * M)

    def objective(x):
        return cp.normNuc(x.reshape(M.shape, "C")) + 0.2 * cp.norm1(M.ravel() - x)

    solution = fit(0.2)
    assert_optimal(solution, clarabel(objective, M.size, tol=1e-7)[0])
    assert np.linalg.matrix_rank(solution.x) <= 5
    with pytest.raises(TypeError, match="nuclear norm has no derivative"):
        jax.eval_shape(jax.grad(lambda weight: fit(weight).value), 0.2)


@pytest.mark.slow
def test_the_square_root_lasso_also_where_it_interpolates():
    A, b = oracles.regression_data(30, 50)
    for weight in (1.5, 0.01):
        problem = Composite(jnp.linalg.norm, lambda x: A @ x - b, penalty=penalties.l1(weight))
        optimum, x = clarabel(
            lambda x, w=weight: cp.norm2(A @ x - b) + w * cp.norm1(x), 50, tol=1e-9
        )
        solution = solve(problem, np.zeros(50))
        assert_proved(solution, optimum)
        np.testing.assert_array_equal(solution.x == 0, abs(x) < 1e-6)


def geometric_median(points):
    return Composite(lambda d: jnp.linalg.norm(d, axis=1).sum(), lambda x: points - x[None])


@pytest.mark.slow
def test_the_geometric_median_from_anywhere_and_on_a_point():
    repeated = np.where(np.arange(60)[:, None] < 25, A[0], A)
    for points in (A, repeated):
        optimum, _ = clarabel(lambda x, P=points: sum(cp.norm2(p - x) for p in P), 6)
        for x0 in (np.zeros(6), points[-1], np.full(6, 1e4)):
            assert_proved(solve(geometric_median(points), x0), optimum)


def test_wild_points_do_not_loosen_the_geometric_median():
    def with_five_at(distance):
        return np.where(np.arange(60)[:, None] < 5, distance * A, A)

    pull = (A[:5] / np.linalg.norm(A[:5], axis=1, keepdims=True)).sum(0)
    _, x = clarabel(lambda x: sum(cp.norm2(p - x) for p in A[5:]) - pull @ x, 6)
    solution = solve(geometric_median(with_five_at(1e10)), np.zeros(6))
    assert solution.converged
    np.testing.assert_allclose(solution.x, x, atol=1e-3)


@pytest.mark.slow
def test_crammer_singer_on_unscaled_wine():
    X, labels = load_wine(return_X_y=True)
    Y = np.eye(3)[labels]

    def h(scores):
        return ((scores + 1 - Y).max(1) - (scores * Y).sum(1)).mean()

    def objective(w):
        scores = X @ w.reshape((13, 3), "C")
        hinges = cp.sum(cp.max(scores + 1 - Y, axis=1)) - cp.sum(cp.multiply(scores, Y))
        return hinges / len(X) + 0.005 * cp.sum_squares(w)

    problem = Composite(h, lambda W: X @ W, penalty=penalties.l2(0.01))
    assert_proved(solve(problem, np.zeros((13, 3))), clarabel(objective, 39)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "twin"),
    [(jnp.abs, cp.abs), (lambda r: 4 * r**2, lambda r: 4 * r**2)],
    ids=["TV-L1", "ROF"],
)
def test_isotropic_total_variation_of_a_photograph(loss, twin):
    image = load_sample_image("china.jpg")[100:356:4, 100:356:4].mean(2) / 255
    image += 0.1 * np.random.default_rng(0).normal(size=(64, 64))

    def slopes(u):
        return (u[1:] - u[:-1])[:, :-1], (u[:, 1:] - u[:, :-1])[:-1]

    def objective(u):
        u = u.reshape((64, 64), "C")
        pairs = cp.vstack([each.flatten("C") for each in slopes(u)])
        return cp.sum(twin(u - image)) + 0.6 * cp.sum(cp.norm(pairs, axis=0))

    problem = Composite(lambda u: loss(u - image).sum() + 0.6 * jnp.hypot(*slopes(u)).sum())
    assert_optimal(solve(problem, 0 * image), clarabel(objective, 64**2, tol=1e-8)[0])


@pytest.mark.slow
def test_a_filter_by_the_modulus_of_its_error():
    frequencies = np.r_[np.linspace(0, 1, 40), np.linspace(1.5, np.pi, 60)]
    F = np.exp(-1j * np.outer(frequencies, np.arange(12)))
    wanted = np.exp(-4j * frequencies) * (frequencies <= 1)
    optimum, _ = clarabel(lambda x: cp.sum(cp.abs(F @ x - wanted)), 12, tol=1e-9)
    problem = Composite(lambda x: jnp.abs(F @ x - wanted).sum())
    assert_optimal(solve(problem, np.zeros(12)), optimum)


@pytest.mark.slow
def test_a_sparse_matrix_and_sweeps_alone():
    S = scipy.sparse.random_array((200, 30), density=0.2, rng=0, format="csr")
    b, M = np.random.default_rng(0).normal(size=200), operators.as_operator(S)
    problem = Composite(
        lambda r: jnp.sort(abs(r))[-20:].mean(),
        lambda x: M @ x - b,
        penalty=penalties.group_l2(0.02, np.arange(30) % 7),
    )

    def objective(x):
        groups = sum(cp.norm2(x[i::7]) for i in range(7))
        return cp.sum_largest(cp.abs(S @ x - b), 20) / 20 + 0.02 * groups

    optimum, _ = clarabel(objective, 30)
    assert_proved(solve(problem, np.zeros(30)), optimum)
    swept = solve(problem, np.zeros(30), CoordinateADMM(finish=False), tol=1e-3)
    assert_proved(swept, optimum, 1e-3)


@pytest.mark.slow
def test_a_batch_of_weights_has_a_status_for_each():
    def fit(weight):
        penalty = penalties.group_l2(weight, np.arange(6) // 2)
        return solve(Composite(lambda r: abs(r).max(), residuals, penalty=penalty), np.zeros(6))

    def objective(weight):
        return lambda x: (
            cp.norm_inf(residuals(x)) + weight * cp.sum(cp.norm(x.reshape((3, 2), "C"), axis=1))
        )

    weights = np.array([0, 0.3, 50, np.nan])
    batch = jax.jit(jax.vmap(fit))(weights)
    assert batch.status.tolist() == [Status.CONVERGED] * 3 + [Status.INVALID_INPUT]
    expected = [clarabel(objective(weight), 6)[0] for weight in weights[:3]]
    np.testing.assert_allclose(batch.value[:3], expected, rtol=1e-6)
    assert (batch.x[2] == 0).all()


@pytest.mark.slow
def test_float32():
    optimum, _ = clarabel(lambda x: cp.norm_inf(residuals(x)) + 0.1 * cp.norm2(x), 6)
    with jax.enable_x64(False):
        problem = Composite(lambda x: abs(residuals(x)).max() + 0.1 * jnp.linalg.norm(x))
        solution = solve(problem, np.zeros(6, np.float32))
    assert solution.x.dtype == np.float32
    assert_optimal(solution, optimum, 1e-4)


COUNTS = np.random.default_rng(0).poisson(np.exp(A[:, 0] / 2))
SMOOTH = {
    "logistic": (
        lambda s: jax.nn.softplus(-np.sign(B) * s).mean(),
        lambda s: cp.sum(cp.logistic(cp.multiply(-np.sign(B), s))) / 60,
    ),
    "one that overflows far out": (
        lambda s: jnp.sqrt(1 + abs(s - B) ** 3).mean(),
        lambda s: cp.sum(cp.norm(cp.vstack([np.ones(60), cp.abs(s - B) ** 1.5]), axis=0)) / 60,
    ),
    "Poisson": (
        lambda s: (jnp.exp(s) - COUNTS * s).mean(),
        lambda s: cp.sum(cp.exp(s) - cp.multiply(COUNTS, s)) / 60,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_convex_losses_get_a_gap_undeclared(name):
    h, twin = SMOOTH[name]
    optimum, _ = clarabel(lambda x: twin(A @ x) + 0.02 * cp.norm1(x), 6, tol=1e-10)
    solution = solve(Composite(h, lambda x: A @ x, penalty=penalties.l1(0.02)), np.zeros(6))
    assert_proved(solution, optimum)


def test_explain_names_the_terms():
    problem = Composite(lambda r: r.max(), residuals, penalty=jnp.linalg.norm)
    text = str(explain(problem, np.zeros(6)))
    assert "maximum" in text and "2-norm" in text


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: penalties.group_l2(-1.0), "weight"),
        (lambda: penalties.group_l2(1.0, [0.5, 1.5]), "integer label"),
        (lambda: penalties.group_l2(1.0, [0, 0, 1])(jnp.ones(4)), "3 labels"),
        (lambda: penalties.group_l2(np.ones(3))(jnp.ones((2, 2))), "does not fit"),
    ],
)
def test_bad_groups(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "twin"),
    [(jnp.max, cp.max), (jnp.linalg.norm, cp.norm2), (lambda t: abs(t).sum(), cp.norm1)],
    ids=["maximum", "norm", "elementwise"],
)
def test_a_light_term_with_most_of_the_rows(term, twin):
    """The rows of the loss then look like an exact penalty."""
    C = np.random.default_rng(1).normal(size=(200, 6))
    for weight in (1e-4, 1e-6, 1e-8):
        optimum, _ = clarabel(
            lambda x, w=weight: cp.norm1(residuals(x)) + w * twin(C @ x), 6, tol=1e-9
        )
        problem = Composite(lambda x, w=weight: abs(residuals(x)).sum() + w * term(C @ x))
        assert_proved(solve(problem, np.zeros(6)), optimum)


@pytest.mark.slow
def test_an_interpolating_fit_takes_no_longer_on_badly_scaled_columns():
    """The rows of the penalty dwarf those of the loss in the small columns."""
    for seed in range(4):
        rng = np.random.default_rng(seed)
        C, d = rng.normal(size=(24, 32)) * 10 ** rng.uniform(-2, 3, 32), 5 * rng.normal(size=24)
        optimum, _ = clarabel(
            lambda x, C=C, d=d: 1e3 * cp.norm2(C @ x - d) + cp.norm_inf(x), 32, tol=1e-9
        )
        problem = Composite(lambda x, C=C, d=d: 1e3 * jnp.linalg.norm(C @ x - d) + abs(x).max())
        solution = solve(problem, np.zeros(32))
        assert_proved(solution, optimum)
        assert solution.epochs < 20
