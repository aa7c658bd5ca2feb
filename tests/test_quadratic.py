"""Quadratic forms: a gap where they are convex, and none where they are not."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from jaxrcs import Composite, CoordinateADMM, ProxLinear, Status, explain, solve
from jaxrcs._kernels.primitive import is_available
from jaxrcs.operators import as_operator

from .oracles import assert_optimal, clarabel, with_multipliers

RNG = np.random.default_rng(0)
D = 8
F, A = RNG.normal(size=(D, D)), RNG.normal(size=(12, D))
P, Q, CENTRE = F @ F.T, RNG.normal(size=D), RNG.normal(size=D)
INDEFINITE, ZERO = P - 4 * np.eye(D), np.zeros(D)


def on_simplex(x):
    return x.sum() == 1, x >= 0


def simplex(x):
    return [cp.sum(x) == 1, x >= 0]


def in_box(x):
    return x >= -1, x <= 1


SPELLINGS = {
    "matmul": lambda x: x @ P @ x,
    "bracketed": lambda x: (0.5 * x) @ (2 * P @ x),
    "einsum": lambda x: jnp.einsum("i,ij,j", x, P, x),
    "outer product": lambda x: (P * jnp.outer(x, x)).sum(),
    "triangle": lambda x: x @ (2 * np.triu(P, 1) + np.diag(np.diag(P))) @ x,
    "trace": lambda x: jnp.trace(x[None] @ P @ x[:, None]),
    "two factors": lambda x: (x @ F) @ (F.T @ x),
    "by squares": lambda x: x @ INDEFINITE @ x + 4 * (x**2).sum(),
    "shifted": lambda x: (x - CENTRE) @ P @ (x + CENTRE) + CENTRE @ P @ CENTRE,
    "operator": lambda x, M=as_operator(sp.csr_array(P)): x @ (M @ x),  # noqa: B008
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_get_a_gap_and_multipliers(name):
    optimum, _, (of_sum, of_signs) = with_multipliers(
        lambda x: cp.quad_form(x, P) + 9 * Q @ x, D, simplex
    )
    solution = solve(
        Composite(lambda x: SPELLINGS[name](x) + 9 * Q @ x, constraints=on_simplex), ZERO
    )
    assert_optimal(solution, optimum)
    assert solution.multipliers[0] == pytest.approx(float(of_sum), rel=1e-3)
    np.testing.assert_allclose(solution.multipliers[1], of_signs, atol=1e-2)


BESIDE = {
    "nothing": (lambda x: 0, lambda x: 0),
    "absolute": (lambda x: abs(A @ x - 1).sum(), lambda x: cp.norm1(A @ x - 1)),
    "maximum": (lambda x: (A @ x).max(), lambda x: cp.max(A @ x)),
    "norm": (lambda x: jnp.linalg.norm(x - 1), lambda x: cp.norm2(x - 1)),
    "logistic": (lambda x: jax.nn.softplus(A @ x).sum(), lambda x: cp.sum(cp.logistic(A @ x))),
}


@pytest.mark.parametrize("name", BESIDE)
def test_a_form_beside_other_terms_on_columns_of_any_size(name):
    term, twin = BESIDE[name]
    optimum, _ = clarabel(lambda x: cp.quad_form(x, P) + Q @ x + twin(x), D, tol=1e-8)
    units = 10.0 ** np.linspace(-4, 4, D)
    solution = solve(lambda u: (x := u * units) @ P @ x + Q @ x + term(x), ZERO + 1)
    assert_optimal(solution, optimum)


@pytest.mark.parametrize("single", [False, True])
def test_a_singular_covariance_is_convex_to_the_rounding_of_its_entries(single):
    returns = 0.01 * RNG.normal(size=(15, 40)) + 0.01 * RNG.normal(size=(15, 1))
    centred, S = (returns - returns.mean(0)) / 14**0.5, np.cov(returns.T)
    optimum, _ = clarabel(lambda w: cp.sum_squares(100 * centred @ w), 40, simplex)
    with jax.enable_x64(not single):
        solution = solve(Composite(lambda w: w @ S @ w, constraints=on_simplex), np.zeros(40))
    assert solution.converged and solution.gap < np.inf
    assert solution.value == pytest.approx(optimum / 1e4, rel=1e-4 if single else 1e-6)


def test_a_flat_direction_that_falls_is_unbounded():
    singular = F[:, :3] @ F[:, :3].T
    assert solve(lambda x: x @ singular @ x + Q @ x, ZERO).status == Status.DIVERGED
    held = solve(Composite(lambda x: x @ singular @ x + Q @ x, constraints=in_box), ZERO)
    optimum, _ = clarabel(
        lambda x: cp.sum_squares(x @ F[:, :3]) + Q @ x, D, lambda x: [cp.abs(x) <= 1]
    )
    assert_optimal(held, optimum)


def assert_local_minimum_in_box(f, solution):
    assert solution.converged and solution.gap == np.inf
    moves = np.random.default_rng(0).normal(size=(500, D)) * np.logspace(-4, -2, 500)[:, None]
    assert jax.vmap(f)((solution.x[None] + moves).clip(-1, 1)).min() >= solution.value * (1 + 1e-6)


@pytest.mark.parametrize("shift", [1e-6, 4, 100])
def test_an_indefinite_form_gets_no_gap(shift):
    S = P - (np.linalg.eigvalsh(P)[0] + shift) * np.eye(D)
    problem = Composite(lambda x: x @ S @ x + Q @ x, constraints=in_box)
    assert_local_minimum_in_box(problem, solve(problem, ZERO))
    with pytest.raises(ValueError, match="quadratic form at .* is not convex"):
        solve(problem, ZERO, CoordinateADMM())


@pytest.mark.slow
def test_traced_forms_are_told_apart_within_one_batch():
    def run(S, q):
        return solve(Composite(lambda x: x @ S @ x + q @ x, constraints=in_box), ZERO)

    forms, slopes = np.stack([P, INDEFINITE, -P]), np.stack([Q, Q, ZERO])  # the last starts on top
    solutions = jax.jit(jax.vmap(run))(forms, slopes)
    convex, *others = (jax.tree.map(lambda a, i=i: a[i], solutions) for i in range(3))
    optimum, _ = clarabel(lambda x: cp.quad_form(x, P) + Q @ x, D, lambda x: [cp.abs(x) <= 1])
    assert_optimal(convex, optimum)
    for S, q, solution in zip(forms[1:], slopes[1:], others, strict=True):
        assert_local_minimum_in_box(lambda x, S=S, q=q: x @ S @ x + q @ x, solution)
        assert solution.value < -1


def test_derivatives_match_differences():
    def run(data):
        root, q, h = data
        f = lambda x: x @ (root @ root.T) @ x / 2 + q @ x  # noqa: E731
        limits = lambda x: (x.sum() == 1, A @ x <= h, x >= -0.3)  # noqa: E731
        solution = solve(Composite(f, constraints=limits), ZERO, tol=1e-12)
        return jnp.append(solution.x, solution.value)

    data = F, 5 * Q, np.ones(12)
    step = jax.tree.map(lambda a: np.random.default_rng(1).normal(size=a.shape), data)
    ends = (run(jax.tree.map(lambda a, b, t=t: a + t * b, data, step)) for t in (1e-5, -1e-5))
    np.testing.assert_allclose(
        jax.jvp(run, (data,), (step,))[1], jnp.subtract(*ends) / 2e-5, atol=1e-5
    )


@pytest.mark.skipif(not is_available(), reason="a sparse factorisation needs the kernels")
@pytest.mark.parametrize("shift", [0.0, 1e-3])
def test_a_large_sparse_form_is_factored_as_one(shift):
    n = 4000
    step = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(n - 1, n))
    L, y = (
        as_operator((step.T @ step - shift * sp.eye_array(n)).tocsr()),
        np.sin(np.arange(n) / 200),
    )
    problem = Composite(lambda x: x @ (L @ x) - y @ x / 1e3, constraints=in_box)
    if shift:
        assert "ProxLinear" in explain(problem, np.zeros(n))
        return
    assert "a sparse factorisation with" in explain(problem, np.zeros(n))
    optimum, _ = clarabel(
        lambda x: cp.sum_squares(step @ x) - y @ x / 1e3, n, lambda x: [cp.abs(x) <= 1]
    )
    assert_optimal(solve(problem, np.zeros(n)), optimum)


def test_a_run_that_began_by_linearising_goes_on_so():
    problem = Composite(lambda x: x @ P @ x + Q @ x, constraints=on_simplex)
    resumed = solve(problem, ZERO, state=solve(problem, ZERO, ProxLinear(), max_epochs=2).state)
    assert resumed.method == "ProxLinear" and resumed.converged
    assert resumed.value == pytest.approx(float(solve(problem, ZERO).value), rel=1e-6)
