"""Derivatives through joint terms and constraints, against central differences of SCS.

On cones it gives x far more digits than Clarabel does.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrcs import Composite, penalties, solve

from . import oracles

A, B = oracles.regression_data(40, 6)

# The data, a bound that is active, f in JAX and in cvxpy, and the constraints in both.
CASES = {
    "minimax": (
        np.c_[A, B],
        -2.0,
        lambda D, x: abs(D[:, :6] @ x - D[:, 6]).max(),
        lambda D, x: cp.norm_inf(D[:, :6] @ x - D[:, 6]),
        lambda bound, x: [x[:3].sum() <= bound],
    ),
    "group lasso": (
        np.c_[A, B],
        -0.5,
        lambda D, x: (
            ((D[:, :6] @ x - D[:, 6]) ** 2).mean() + penalties.group_l2(1.5)(x.reshape(3, 2))
        ),
        lambda D, x: (
            cp.sum_squares(D[:, :6] @ x - D[:, 6]) / 40
            + 1.5 * cp.sum(cp.norm(x.reshape((3, 2), "C"), axis=1))
        ),
        lambda bound, x: [x[:2].sum() <= bound],
    ),
    "geometric median": (
        A,
        0.5,
        lambda D, x: jnp.linalg.norm(D - x[None], axis=1).sum(),
        lambda D, x: sum(cp.norm2(point - x) for point in D),
        lambda bound, x: [x[0] >= bound],
    ),
    "portfolio": (
        100 * oracles.returns(200, 6),
        0.2,
        lambda D, w: jax.lax.top_k(-D @ w, 10)[0].mean(),
        lambda D, w: cp.sum_largest(-D @ w, 10) / 10,
        lambda bound, w: [w.sum() == 1, w >= 0, w <= bound],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_in_the_data_and_in_a_bound(name):
    data, bound, f, twin, constraints = CASES[name]

    def fit(data, bound):
        problem = Composite(lambda x: f(data, x), constraints=lambda x: constraints(bound, x))
        solution = solve(problem, np.zeros(6))
        return jnp.append(solution.x, solution.value)

    def oracle(data, bound):
        x = cp.Variable(6)
        problem = cp.Problem(cp.Minimize(twin(data, x)), constraints(bound, x))
        value = problem.solve(solver="SCS", eps_abs=1e-12, eps_rel=1e-12)
        return np.append(x.value, value)

    by_data, by_bound = jax.jacrev(fit, (0, 1))(data, bound)
    change, step = np.random.default_rng(1).normal(size=data.shape), 1e-5
    for got, (d, b) in (((by_data * change[None]).sum((1, 2)), (change, 0)), (by_bound, (0, 1))):
        ahead, behind = (oracle(data + h * d, bound + h * b) for h in (step, -step))
        expected = (ahead - behind) / (2 * step)
        assert abs(expected[:6]).max() > 0.01
        np.testing.assert_allclose(got, expected, atol=1e-4 * abs(expected).max())


@pytest.mark.slow
def test_neither_units_nor_an_offset_change_a_derivative():
    """A dummy in tiny units has a huge coefficient, which its zeros must keep out of other rows."""
    rng = np.random.default_rng(2)
    design, weights = np.c_[np.ones(40), np.arange(40) % 2, A], rng.uniform(0.5, 2, 40)
    data = design, B, np.r_[0.0, 0.0, np.ones(6)], weights
    change = tuple(rng.normal(size=a.shape) * (a != 0) * (a != 1) for a in data)

    def fit(design, b, row, weights):
        problem = Composite(
            lambda x: jnp.sqrt(weights @ (design @ x - b) ** 2) + 0.5 * abs(x[2:]).sum(),
            constraints=lambda x: row @ x <= -2,
        )
        solution = solve(problem, np.zeros(8))
        return jnp.append(solution.x[2:], solution.value)

    along = jax.jit(lambda *data: jax.jvp(fit, data, change)[1])
    expected = along(*data)
    assert abs(expected[:6]).max() > 0.01
    for unit, offset in ((1e-13, 0), (1, 1e9)):
        got = along(design * np.r_[1, unit, np.ones(6)], B + offset, *data[2:])
        np.testing.assert_allclose(got, expected, atol=1e-5 * abs(expected).max())


@pytest.mark.slow
def test_weights_of_zero_have_their_one_sided_derivatives():
    """That of the value is the slope of f in them, at the solution."""

    def f(x, share, weights):
        r = A @ x - B
        return jnp.sqrt(weights @ r**2) + (1 - share) * abs(r).max()

    def fit(*data):
        solution = solve(Composite(lambda x: f(x, *data)), np.zeros(6), tol=1e-12)
        return solution.value, solution.x

    data = 1.0, 1.0 * (np.arange(40) > 2)
    for i in range(2):
        got, x = jax.grad(fit, i, has_aux=True)(*data)
        np.testing.assert_allclose(got, jax.grad(f, i + 1)(x, *data), rtol=1e-4)
