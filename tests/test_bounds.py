"""Bounds beside other terms, and problems in which most terms can be least at once."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrcs import Composite, Status, penalties, solve
from jaxrcs._certify import stopping
from jaxrcs._certify.evidence import Evidence
from jaxrcs._certify.status import RUNNING

from . import oracles
from .oracles import assert_optimal

A, b = oracles.regression_data(20, 5)
BOXES = [(1e-5, np.inf), (0.1, 0.6), (-1.0, 0.5), (-np.inf, -2.0), (3.0, 3.0)]


@pytest.mark.slow
def test_a_separable_problem_is_solved_exactly():
    targets, starts = np.array([-5.0, 3.0, 0.0, 0.05]), np.array([0.0, 1.0, 1e3])
    shrunk = np.sign(targets) * np.maximum(abs(targets) - 0.1, 0)
    for box, start, constant in itertools.product(BOXES, starts, [0.0, 1e9]):
        problem = Composite(
            lambda r, constant=constant: (r**2).sum() / 2 + constant,
            lambda x: x - targets,
            penalty=penalties.l1(0.1) + penalties.bounds(*box),
        )
        solution = solve(problem, np.full(4, start), tol=1e-12)
        assert solution.converged
        np.testing.assert_allclose(solution.x, shrunk.clip(*box), atol=1e-14)


@pytest.mark.slow
def test_a_start_is_projected_past_knots_that_lie_outside_the_bounds():
    targets = np.random.default_rng(0).normal(size=9) * 5
    for (low, high), start in itertools.product(BOXES[1:3], [0.0, 1e3, -1e3]):
        problem = Composite(
            lambda r: abs(r[0]).sum() + 0.7 * abs(r[1]).sum(),
            lambda x: (x - targets, jnp.diff(x)),
            penalty=penalties.bounds(low, high),
        )
        best, _ = oracles.clarabel(
            lambda x: cp.norm1(x - targets) + 0.7 * cp.norm1(cp.diff(x)),
            9,
            lambda x, low=low, high=high: [x >= low, x <= high],
        )
        assert_optimal(solve(problem, np.full(9, start)), best)


@pytest.mark.slow
def test_a_start_at_which_most_terms_are_least_costs_no_more_steps():
    targets = np.array([-5.0, -1, -2, 3, 4, -3, -1, -4, -2])
    problem = Composite(
        lambda r: (r[0] ** 2).sum() / 2 + 0.7 * abs(r[1]).sum(),
        lambda x: (x - targets, jnp.diff(x)),
        penalty=penalties.bounds(1e-5),
    )
    solution = solve(problem, np.zeros(9), max_epochs=15)
    assert solution.converged
    np.testing.assert_allclose(solution.x[3:5], 3.5 - 0.7, atol=1e-2)  # fused, and pulled down


def power_fit(low, high):
    def penalty(x):
        return (abs(x) ** 1.5).sum() + penalties.bounds(low, high)(x)

    problem = Composite(
        lambda r: abs(r).sum(), lambda x: A @ x - b, penalty=penalty, weak_convexity=0
    )
    return solve(problem, np.ones(5))


def power_oracle(low, high):
    return oracles.clarabel(
        lambda x: cp.norm1(A @ x - b) + cp.sum(cp.abs(x) ** 1.5),
        5,
        lambda x: [x >= max(low, -100), x <= min(high, 100)],
        tol=1e-10,
    )[0]


@pytest.mark.slow
def test_bounds_hold_beside_a_term_with_no_closed_form():
    for low, high in BOXES:
        solution = power_fit(low, high)
        assert_optimal(solution, power_oracle(low, high))
        assert ((solution.x >= low) & (solution.x <= high)).all()
    slope = jax.grad(lambda high: power_fit(-1.0, high).value)(0.5)
    difference = (power_oracle(-1, 0.5001) - power_oracle(-1, 0.4999)) / 2e-4
    assert abs(difference) > 0.1 and slope == pytest.approx(difference, rel=1e-4)


def test_an_optimum_of_zero_is_proved_from_any_start():
    problem = Composite(
        lambda margins: jax.nn.relu(1 - margins).mean(),
        lambda x: A @ x[1:] + x[0],
        penalty=lambda x: 0.01 * (x[1:] ** 2).sum(),
    )
    solution = solve(problem, np.ones(6))
    assert solution.converged and solution.value < 1e-30


@pytest.mark.parametrize(("gap", "status"), [(4.0, Status.STALLED), (1e-9, Status.PRECISION_LIMIT)])
def test_a_stall_is_put_down_to_rounding_only_near_the_optimum(gap, status):
    best = Evidence.of(jnp.zeros(2), None, jnp.array(17.0)).with_gap(gap)
    assert stopping.judge(best, jnp.int32(RUNNING), 1000, 1e-12, np.finfo(float).eps) == status
