"""Entries of x that no row pulls on, so that the multipliers give no scale."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

from jaxrcs import Composite, penalties, solve

TARGETS = np.array([0.3, -0.2, 1.3, 0.2, -1.1, 0.7, 2.6, 1.9])
STARTS = np.zeros(8), np.linspace(-2, 2, 8), np.full(8, 1e3)


@pytest.mark.slow
def test_a_separable_term_with_no_closed_form_converges():
    """Where `4 r³` balances the ℓ1 penalty."""
    for scale, start in itertools.product([1, 100], STARTS):
        targets = scale * TARGETS
        problem = Composite(
            lambda r: (r**4).sum(), lambda x, t=targets: x - t, penalty=penalties.l1(0.3)
        )
        solution = solve(problem, start)
        expected = np.sign(targets) * np.maximum(abs(targets) - (0.3 / 4) ** (1 / 3), 0)
        assert solution.converged
        np.testing.assert_allclose(solution.x, expected, atol=1e-5)


@pytest.mark.slow
def test_a_separable_term_that_bends_down_converges():
    problem = Composite(
        lambda r: jnp.log1p(r**2).sum(), lambda x: x - TARGETS, penalty=penalties.l1(0.3)
    )
    shift = brentq(lambda r: 2 * r / (1 + r**2) - 0.3, 0, 1)
    for start in STARTS[:2]:
        solution = solve(problem, start)
        assert solution.converged
        np.testing.assert_allclose(solution.x, TARGETS - np.sign(TARGETS) * shift, atol=1e-5)


@pytest.mark.slow
def test_a_slack_constraint_neither_stalls_a_run_nor_ends_it_early():
    problem = Composite(
        lambda r: (abs(r) ** 1.5).sum(),
        lambda x: x - TARGETS,
        penalty=lambda x: jnp.maximum(x.sum() - 1e9, 0),
    )
    for start in STARTS:
        solution = solve(problem, start)
        assert solution.converged
        np.testing.assert_allclose(solution.x, TARGETS, atol=1e-13, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("declared", [0, None])
def test_an_empty_column_does_not_stall_newton_steps(declared):
    rng = np.random.default_rng(0)
    A = np.delete(rng.normal(size=(50, 5)), 2, 1)
    b = A.sum(1) + rng.normal(size=50)

    def fit(A, start):
        problem = Composite(
            lambda r: jnp.logaddexp(r, -r).sum(),
            lambda x: A @ x - b,
            penalty=penalties.l1(0.3),
            weak_convexity=declared,
        )
        return solve(problem, np.full(A.shape[1], start))

    for start in (0.5, 1.0, 3.0, 30.0):
        solution = fit(np.c_[A, np.zeros(50)], start)
        assert solution.converged and solution.x[-1] == 0
        assert solution.value == pytest.approx(float(fit(A, 0.0).value), rel=2e-6)
