"""Which linear solver a problem gets, and whether its quadratic form suits one. On the host."""

import dataclasses
import weakref

from ..._execute import known_now
from ..._kernels.primitive import is_available
from ..._linalg import LARGEST_DENSE, LinearSolver, choose_solver
from ..._linalg.iterative import ConjugateGradients
from ..._read import factoring
from ..._read.binding import is_semidefinite
from ..._read.foresight import stand_in
from ..._read.objective import Objective
from ..._read.split import Splitting

_SAVING = 2  # times less work, that a sparse factorisation must take than a dense one
_DENSE_BESIDE_FORM = 1 << 20  # entries of M, up to which it counts as dense beside a quadratic term
_SMALL_WITH_OPERATOR = 50  # entries of x: a sparse matrix is dear to make dense at each step
_SMALL_WORK = 2e7  # multiplications of a Gram matrix that take less time than seeking a pattern
_MOST_FORMED = 1 << 26  # entries of a dense M that has cones: a step holds a few copies of it
_FACTORING = 24  # d³ over this is the work of a dense factorisation

# A problem is looked at to pick its method, and again for its recipe.
_tested: weakref.WeakKeyDictionary[Objective, bool] = weakref.WeakKeyDictionary()


def product_cost(splitting: Splitting) -> int:
    n, d = splitting.shape
    return n * d if splitting.is_dense else splitting.cut.source_cost + splitting.cut.tail_cost + d


def solver_for(
    objective: Objective, splitting: Splitting, finish: bool
) -> tuple[LinearSolver, str]:
    """And why it is not a sparse one, if that was tried."""
    (n, d), cost, products = splitting.shape, product_cost(splitting), splitting.products
    if objective.structure.lifting is not None:
        return _for_cones(objective, splitting)
    compiled = splitting.is_sparse and objective.devices == 1 and is_available()
    # In float32, and with groups, the matrix to factor takes a product for each of its columns.
    sparse_gram = compiled and objective.dtype.itemsize == 8 and not splitting.readings
    is_dense = splitting.is_dense or (products is not None and n * d <= _DENSE_BESIDE_FORM)
    solver = choose_solver((n, d), cost, is_dense, sparse_gram, products is not None)
    has_full_form = products is not None and _SAVING * products.densest >= d * d
    has_operator = not all(plan.is_dense for plan in splitting.cut.products)
    small = _SMALL_WITH_OPERATOR if has_operator else factoring.SMALL
    if not finish or splitting.is_dense or d <= small or has_full_form:
        return solver, ""
    work = solver.cost * cost + (d**3 / _FACTORING if products else 0)
    most = work / _SAVING if solver.is_direct else factoring.MOST_WORK
    sparse = factoring.choose_sparse(objective, most)
    return (solver, sparse) if isinstance(sparse, str) else (sparse, "")


def _for_cones(objective: Objective, splitting: Splitting) -> tuple[LinearSolver, str]:
    """A dense factorisation, of all unknowns or of those left by elimination; or a sparse one."""
    n, d = splitting.shape
    solver, columns = choose_solver((max(n, d), d), n * d, True, quadratic=True), d
    if n * d * d <= _SMALL_WORK:
        return solver, ""
    found = factoring.choose_separable(objective) if d > objective.layout.size else ""
    if not isinstance(found, str) and (
        found.cost * found.kept.size < solver.cost * d or not solver.is_direct
    ):
        solver, columns = found, found.kept.size
    fits = columns <= LARGEST_DENSE and n * columns <= _MOST_FORMED
    most = solver.cost * n * columns / _SAVING if fits else factoring.MOST_WORK
    dense = (plan for plan in splitting.cut.products if plan.is_dense)
    if (
        fits
        and sum(plan.cost * min(plan.shape[-1], plan.cost // plan.aval.size) for plan in dense)
        >= 2 * most
    ):
        return solver, ""  # the dense matrices alone would take a sparse factorisation too long
    sparse = factoring.choose_sparse(objective, most)
    if not isinstance(sparse, str):
        return sparse, ""
    return (solver, "") if fits else (ConjugateGradients(0), sparse)


def seems_semidefinite(objective: Objective, solver: LinearSolver) -> bool:
    """Whether the quadratic form is, if its traced numbers are positive."""
    if objective not in _tested:
        data = list(map(stand_in, objective.data))
        known = dataclasses.replace(objective, data=data, weak_convexity=None)
        _tested[objective] = bool(known_now(is_semidefinite, known, solver, wide=objective.is_wide))
    return _tested[objective]
