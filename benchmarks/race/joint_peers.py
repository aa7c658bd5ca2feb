"""The peers for maxima, norms and constraints. As in `peers`, only `run` is timed."""

from typing import Any

import numpy as np
import scipy.sparse

from . import nested_problems, sparse_problems
from .peers import Run, solve_with_highs
from .workloads import GROUP, NESTED, SPARSE, Data

_UNLIMITED = 10**9


def highs(method: str, data: Data) -> Run:
    """The dual programme, which has a row for each unknown and a column for each sample."""
    A, (n, d) = data.A, data.A.shape
    if data.kind == "minimax":  # max bᵀ(u − v) with Aᵀ(u − v) = 0 and Σ(u + v) = 1
        matrix = np.block([[A, np.ones((n, 1))], [-A, np.ones((n, 1))]])
        cost, box = np.r_[-data.b, data.b], (np.zeros(2 * n), np.full(2 * n, np.inf))
        rows = np.r_[np.zeros(d), 1], np.r_[np.zeros(d), 1]
    else:  # max t with Aᵀu + t ≤ 0, Σu = 1 and 0 ≤ u ≤ 1/k
        matrix = np.block([[A, np.ones((n, 1))], [np.ones((1, d)), 0]])
        cost = np.r_[np.zeros(n), -1]
        box = np.r_[np.zeros(n), -np.inf], np.r_[np.full(n, 1 / data.tail), np.inf]
        rows = np.r_[np.full(d, -np.inf), 1], np.r_[np.zeros(d), 1]
    matrix = scipy.sparse.csr_matrix(matrix)
    return lambda tol: -solve_with_highs(method, tol, cost, matrix, box, rows)[:d]


def conic(solver: str, data: Data, factoriser: str = "faer", algorithm: str = "") -> Run:
    """cvxpy builds the cone programme beforehand, untimed. `algorithm` is HiGHS's."""
    problem, x = _programme(data)
    cones, chain, inverse = problem.get_problem_data(solver, solver_opts={})

    def run(tol: float) -> np.ndarray:
        options: dict[str, Any] = {"eps_abs": tol, "eps_rel": tol, "max_iters": _UNLIMITED}
        if solver == "CLARABEL":
            options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
            options["direct_solve_method"] = factoriser
        elif solver == "HIGHS":
            options = {"highs_options": {"solver": algorithm}}
        found = chain.solve_via_data(problem, cones, solver_opts=options)
        problem.unpack_results(found, chain, inverse)
        return x.value

    return run


def _programme(data: Data) -> tuple[Any, Any]:
    import cvxpy as cp

    if data.kind in SPARSE:
        return sparse_problems.programme(*data[:4])
    if data.kind in NESTED:
        return nested_problems.programme(*data[:3])
    A, (n, d) = data.A, data.A.shape
    x = cp.Variable(A.shape if data.kind == "pca" else d)
    if data.kind == "pca":
        return cp.Problem(cp.Minimize(cp.normNuc(x) + data.p * cp.sum(cp.abs(A - x)))), x
    if data.kind == "cvar":
        return cp.Problem(
            cp.Minimize(cp.sum_largest(-A @ x, data.tail)), [cp.sum(x) == 1, x >= 0]
        ), x
    r = cp.Variable(n)  # keeps a second copy of A out of the cone programme
    if data.kind == "minimax":
        objective = cp.norm_inf(r)
    else:
        norms = cp.norm(cp.reshape(x, (d // GROUP, GROUP), "C"), axis=1)
        objective = cp.sum_squares(r) / (2 * n) + data.p * cp.sum(norms)
    return cp.Problem(cp.Minimize(objective), [r == data.b - A @ x]), x
