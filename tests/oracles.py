"""Optima from solvers that share nothing with jaxrcs."""

import cvxpy as cp
import numpy as np
import scipy.optimize
import scipy.sparse as sp


def highs(A, b, q=0.5, l1=0.0, weights=None, scale=1.0, nonnegative=False):
    """Minimise `scale × mean(weights × pinball(b − A x)) + l1 ‖x‖₁`; returns the value and x."""
    (n, d), A = A.shape, sp.csr_array(A)
    w = scale * (np.ones(n) if weights is None else weights) / n
    l1 = np.broadcast_to(l1, d)
    result = scipy.optimize.linprog(
        np.concatenate([l1, l1, q * w, (1 - q) * w]),
        A_eq=sp.hstack([A, -A, sp.eye_array(n), -sp.eye_array(n)]),
        b_eq=b,
        bounds=[(0, None)] * d + [(0, 0 if nonnegative else None)] * d + [(0, None)] * 2 * n,
        method="highs-ipm" if n * d > 1e5 else "highs",
    )
    assert result.success
    return result.fun, result.x[:d] - result.x[d : 2 * d]


def lad(A, b, l1=0.0, **options):
    return highs(A, b, 0.5, l1, scale=2.0, **options)


def clarabel(objective, d, constraints=lambda x: [], tol=1e-11):
    x = cp.Variable(d)
    problem = cp.Problem(cp.Minimize(objective(x)), constraints(x))
    problem.solve(solver="CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    return problem.value, x.value


def with_multipliers(objective, d, constraints, tol=1e-11):
    """For `a <= b` and `a == b`, minus the derivative of the value in `b`."""
    made = []
    value, x = clarabel(objective, d, lambda x: made.extend(constraints(x)) or made, tol)
    return value, x, [each.dual_value for each in made]


def svm(A, labels, l2, weights=1.0, **options):
    def objective(x):
        hinge = cp.multiply(weights, cp.pos(1 - cp.multiply(labels, A @ x)))
        return cp.sum(hinge) / len(labels) + l2 / 2 * cp.sum_squares(x)

    return clarabel(objective, A.shape[1], **options)


def regression_data(n=60, d=5, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, d))
    return A, A @ rng.normal(size=d) + rng.laplace(size=n)


def returns(n, d):
    """Of `d` assets with heavy tails and a common factor."""
    rng = np.random.default_rng(0)
    shocks = rng.standard_t(4, (n, d)) + rng.normal(size=(n, 1))
    return 0.01 * shocks * rng.uniform(0.5, 2, d) + rng.uniform(0, 1e-3, d)


def assert_optimal(solution, optimum, rtol=1e-6):
    assert solution.converged, solution
    assert abs(solution.value - optimum) <= rtol * abs(optimum), (solution, optimum)
