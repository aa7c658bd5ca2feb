"""The convex peers, each in the formulation that suits it best.

A function here takes the data and returns `run(tol) -> x`. Only `run` is timed: what comes before
it is imports and a change of storage format. Imports are local, so a worker loads one peer only.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .workloads import Data

Run = Callable[[float], np.ndarray]
_UNLIMITED = 10**9  # iterations: the time cap is the only budget
_RIDGE = 0.03  # ReHLine's ridge in quantile regression, over √tol


def highs(method: str, data: Data) -> Run:
    """The dual programme, `max bᵀu` over a box with `|Aᵀu| ≤ n p`, whose multipliers are `x`.

    It has one copy of `A` and no slack variables, and solves far faster than the primal.
    """
    A, (n, d) = scipy.sparse.csr_matrix(data.A), data.A.shape
    low, high, slack = (data.p - 1, data.p, 0) if data.kind == "quantile" else (-1, 1, n * data.p)
    box = np.full(n, float(low)), np.full(n, float(high))
    rows = np.full(d, -float(slack)), np.full(d, float(slack))
    return lambda tol: -solve_with_highs(method, tol, -data.b, A, box, rows)


def solve_with_highs(method: str, tol: float, cost: Any, A: Any, box: Any, rows: Any) -> np.ndarray:
    """The multipliers of the least `costᵀu` with `u` in the `box`, and `Aᵀu` between the `rows`."""
    import highspy

    solver = highspy.Highs()
    options = {"output_flag": False, "solver": method, "presolve": "off"}
    if method == "ipm":
        options |= {"ipm_optimality_tolerance": tol, "run_crossover": "off"}
    for name, value in options.items():
        solver.setOptionValue(name, value)
    sizes = *A.shape, A.nnz, int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize)
    continuous = np.zeros(A.shape[0], np.int32)
    solver.passModel(*sizes, 0.0, cost, *box, *rows, A.indptr, A.indices, A.data, continuous)
    solver.run()
    return np.array(solver.getSolution().row_dual)


def clarabel(data: Data) -> Run:
    import cvxpy as cp

    def run(tol: float) -> np.ndarray:
        # A variable for the residual keeps a second copy of A out of the cone programme.
        r, x = (cp.Variable(size) for size in data.A.shape)
        objective = cp.Minimize(cp.norm1(r) + r.size * data.p * cp.norm1(x))
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
        problem = cp.Problem(objective, [r == data.b - data.A @ x])
        problem.solve(cp.CLARABEL, direct_solve_method="faer", **tolerances)
        return x.value

    return run


def skglm(data: Data) -> Run:
    from skglm.experimental.pdcd_ws import PDCD_WS
    from skglm.experimental.quantile_regression import Pinball
    from skglm.penalties import L1

    A = np.asfortranarray(data.A)

    def run(tol: float) -> np.ndarray:
        loss, penalty = Pinball(0.5), L1(len(A) * data.p / 2)  # the loss is Σ |r| / 2
        return PDCD_WS(max_iter=_UNLIMITED, tol=tol).solve(A, data.b, loss, penalty)[0]

    return run


def statsmodels(data: Data) -> Run:
    from statsmodels.regression.quantile_regression import QuantReg

    A = np.asfortranarray(_dense(data.A))

    def run(tol: float) -> np.ndarray:
        model = QuantReg(data.b, A, hasconst=True)
        return model.fit(data.p, vcov="iid", max_iter=_UNLIMITED, p_tol=tol).params

    return run


def liblinear(data: Data) -> Run:
    import sklearn
    from sklearn.svm import LinearSVC

    sklearn.set_config(assume_finite=True, skip_parameter_validation=True)
    options = {"loss": "hinge", "fit_intercept": False, "max_iter": _UNLIMITED, "random_state": 0}

    def run(tol: float) -> np.ndarray:
        model = LinearSVC(C=1 / (len(data.b) * data.p), dual=True, tol=tol, **options)
        return model.fit(data.A, data.b).coef_[0]

    return run


def rehline(data: Data) -> Run:
    """It minimises `Σ relu(U ∘ A x + V) + ‖x‖² / 2`."""
    from rehline import ReHLine_solver

    A, n = data.A if data.kind == "svm" else _dense(data.A), len(data.b)

    def minimise(A: Any, U: np.ndarray, V: np.ndarray, tol: float) -> np.ndarray:
        return np.array(ReHLine_solver(A, U, V, max_iter=_UNLIMITED, tol=tol, verbose=0).beta)

    def svm(tol: float) -> np.ndarray:
        C = 1 / (n * data.p)
        return minimise(A, -C * data.b[None], np.full((1, n), C), tol)

    def quantile(tol: float) -> np.ndarray:
        # The ridge cannot be switched off. Its bias is quadratic in its weight, which so falls
        # like √tol, and is least in whitened coordinates centred on the least-squares fit.
        root = np.linalg.cholesky(A.T @ A / n)
        whiten = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True).T
        white = A @ whiten
        centre = data.b @ white / n
        r = data.b - white @ centre
        scale = abs(r).mean()
        slopes = np.array([[data.p], [data.p - 1]]) / (n * _RIDGE * tol**0.5)
        step = minimise(white, -slopes * np.ones(n), slopes * r / scale, tol)
        return whiten @ (centre + scale * step)

    return svm if data.kind == "svm" else quantile


def _dense(A: Any) -> np.ndarray:
    return A.toarray() if scipy.sparse.issparse(A) else A
