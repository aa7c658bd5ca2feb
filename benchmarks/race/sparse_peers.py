"""The peers for chains and graphs, beside Clarabel. As in `peers`, only `run` is timed."""

from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse

from . import sparse_problems
from .peers import Run, solve_with_highs
from .workloads import Data

_UNLIMITED = 10**9


def highs(method: str, data: Data) -> Run:
    """The dual programme: `max bᵀu` with `|u| ≤ 1`, and a row for each unknown."""
    n = len(data.b)
    cost, box = -data.b, (-np.ones(n), np.ones(n))
    if data.kind == "effects":
        matrix = sparse_problems.dummies(data.A)
    else:  # u + Aᵀv = 0 with v ≥ 0
        matrix = scipy.sparse.vstack([scipy.sparse.eye(n), data.A], "csr")
        ends = zip((cost, *box), (0, 0, np.inf), strict=True)
        cost, *box = (np.append(own, np.full(n - 1, more)) for own, more in ends)
    rows = (np.zeros(matrix.shape[1]),) * 2
    return lambda tol: -solve_with_highs(method, tol, cost, matrix, box, rows)


def least_squares(data: Data) -> Run:
    """With its own Huber loss. It is handed the compiled sparse Jacobian that jaxrcs uses."""
    import jax

    from jaxrcs._linalg.colouring import colour
    from jaxrcs._read.programs.trace import lift
    from jaxrcs._read.rows.dependence import dependence, index_data

    phi, x0 = sparse_problems.geometry(data.kind)
    lifted = lift(phi, jax.ShapeDtypeStruct(x0.shape, x0.dtype))
    program = lifted.program
    pattern = dependence(program, {program.consts[i]: lifted.data[i] for i in index_data(program)})
    colouring = colour(pattern)

    @jax.jit
    def entries(x: Any) -> Any:
        push = jax.linearize(phi, x)[1]
        matrix = colouring.matrix(push, lambda y: jax.linear_transpose(push, x)(y)[0], x.dtype)
        return matrix._lines(by_rows=True).values[: pattern.nnz]

    def jacobian(x: np.ndarray) -> Any:
        arrays = np.array(entries(x)), pattern.indices, pattern.indptr
        return scipy.sparse.csr_matrix(arrays, pattern.shape)

    values = jax.jit(phi)
    values(x0), jacobian(x0)

    def run(tol: float) -> np.ndarray:
        options = {"ftol": tol, "xtol": None, "gtol": None, "max_nfev": _UNLIMITED}
        return scipy.optimize.least_squares(
            lambda x: np.array(values(x)), x0, jacobian, loss="huber", x_scale="jac", **options
        ).x

    return run
