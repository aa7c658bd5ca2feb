import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxrcs import RCS, Composite, losses, models, operators, penalties, solve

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


@pytest.mark.parametrize("name", CASES)
def test_matches_central_differences_in_both_modes(name):
    declare, oracle = CASES[name]
    data = {**DATA, "b": LABELS} if name == "svm" else DATA
    tangents = directions()

    def result(p):
        solution = solve(declare(p), np.zeros(4))
        return jnp.append(solution.x, solution.value)

    forward = jax.jit(jax.vmap(lambda t: jax.jvp(result, (data,), (t,))[1]))(tangents)
    jacobian = jax.jacrev(result)(data)
    for i in range(len(DATA)):
        step = {key: value[i] for key, value in tangents.items()}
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


def test_a_kink_that_only_bisection_can_find():
    def result(b):
        problem = Composite(lambda y: jnp.abs(jnp.exp(y) - b).sum(), lambda x: x * jnp.ones(3))
        return solve(problem, 1.0).x

    np.testing.assert_allclose(
        jax.grad(result)(jnp.array([1.0, 2.0, 10.0])), [0, 0.5, 0], atol=1e-6
    )


def test_a_nonconvex_penalty():
    """Firm thresholding: zero up to λ, the slope γ/(γ − 1) up to γλ, and then no shrinkage."""

    def result(b):
        penalty = penalties.mcp(1.0, 3.0)
        return solve(Composite(lambda y: (y**2).sum() / 2, lambda x: x - b, penalty=penalty), b).x

    jacobian = jax.jacfwd(result)(jnp.array([0.5, 2.0, 5.0]))
    np.testing.assert_allclose(jacobian, np.diag([0, 1.5, 1]), atol=1e-6)


def test_memory_does_not_grow_with_the_budget():
    def size(epochs):
        gradient = jax.jit(jax.grad(lambda b: median(b, max_epochs=epochs).x))
        return gradient.lower(jnp.ones(3)).compile().memory_analysis().temp_size_in_bytes

    assert size(10**6) == size(10**3)
