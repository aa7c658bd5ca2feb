"""The optimum of a case, from Clarabel, and values of f in exact arithmetic.

No solver in floating point can be trusted on offsets of 1e9 or rows of 1e12. So Clarabel gets a
tame twin with the same minimiser: the offset is taken out of the intercept, a wild row is replaced
by the line that it lies on, and a large exact penalty by its constraint. Each is then checked.
"""

import warnings
from fractions import Fraction
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from .cases import WILD
from .family import PENALTIES, RULES, Data, Family
from .joints import TOTALS
from .terms import LOSSES, Loss, exact

_TOLERANCES = {"CLARABEL": (1e-12, 1e-10, 1e-8), "SCS": (1e-10,)}
_TOLERANCE_NAMES = {
    "CLARABEL": ("tol_gap_abs", "tol_gap_rel", "tol_feas"),
    "SCS": ("eps_abs", "eps_rel"),
}
_CONSTRAINT = 1e3  # a rule with a greater weight is first tried as a constraint


class Optimum(NamedTuple):
    x: np.ndarray  # less the offset
    value: Fraction  # no less than f*, up to `error`
    size: float  # the part of the value that is not constant or wild
    error: float


INFEASIBLE = Optimum(np.zeros(0), Fraction(0), 0.0, 0.0)


def exact_value(
    family: Family, data: Data, x: np.ndarray, offset: float, ruled: bool = True
) -> Fraction:
    """f at `x`, whose intercept lacks the `offset`. Only tame products are rounded, to 64 bits."""
    x, kept = x.astype(np.longdouble), family.kept
    weights, strength, weight = map(exact, (data.weights[kept], data.strength, data.weight))
    residuals = exact(data.b[kept]) - Fraction(offset) - exact(data.A[kept] @ x)
    rule = weight * RULES[family.rule].exact(exact(data.C @ x - data.e)).sum() if ruled else 0
    penalty = strength * PENALTIES[family.penalty].exact(exact(x[1:]))
    fit = TOTALS[family.total].exact(weights * LOSSES[family.loss].exact(residuals))
    return exact(data.constant) + fit + penalty + rule


def optimum(family: Family, data: Data, offset: float, solver: str = "CLARABEL") -> Optimum | None:
    """None if the solver fails, or if the twin turns out to have another minimiser."""
    data = Data(*(np.asarray(array, float) for array in data))
    if RULES[family.rule].comparisons:
        data = data._replace(weight=np.asarray(0.0))
    heavy = family.rule != "none" and not 0 < data.weight <= _CONSTRAINT
    return _solve(family, data, offset, solver, heavy)


def _solve(
    family: Family,
    data: Data,
    offset: float,
    solver: str,
    constrained: bool,
    near: np.ndarray | None = None,
) -> Optimum | None:
    """Exponential cones leave x with five digits, too few to take differences of. So a smooth loss
    is solved again as its Taylor polynomial `near` that point."""
    loss, penalty, rule = LOSSES[family.loss], PENALTIES[family.penalty], RULES[family.rule]
    A, b, weights = data.A[family.kept], (data.b - offset)[family.kept], data.weights[family.kept]
    wild = (abs(b) >= WILD / 100) & family.bears_wild_rows
    scales, unit = np.where(A.any(0), abs(A).max(0), 1), weights.sum()
    scaled = cp.Variable(family.size)
    x = scaled / scales
    r = b[~wild] - A[~wild] @ x
    terms = loss.cvx(r) if near is None else _taylor(loss, r, b[~wild] - A[~wild] @ near)
    tame = TOTALS[family.total].cvx(weights[~wild], terms, r)
    tame += data.strength * penalty.cvx(x[1:])
    pull = (weights * np.where(b < 0, *(loss.tails or (0, 0))))[wild] @ A[wild]
    misses = data.C @ x - data.e
    rules = [rule.constraint(misses)] if constrained else []
    if not constrained:
        tame += data.weight * cp.sum(rule.cvx(misses))
    bounds = [x[1:] >= penalty.lower] if penalty.lower > -np.inf else []
    bounds += [x[1:] <= penalty.upper] if penalty.upper < np.inf else []
    twin = cp.Problem(cp.Minimize((tame - pull @ x) / unit), rules + bounds)
    tol = next((tol for tol in _TOLERANCES[solver] if _is_solved(twin, solver, tol)), None)
    too_weak = rules and tol and abs(rules[0].dual_value).max() * unit > data.weight
    if rule.comparisons and twin.status == "infeasible":
        return INFEASIBLE
    if too_weak and not rule.comparisons:
        return _solve(family, data, offset, solver, False)
    if rules and twin.status == "infeasible":
        return _solve_unmet(family, data, offset, solver)
    if tol is None or (abs(A @ x.value) > abs(b) / 2)[wild].any():
        return None
    point = np.r_[x.value[0], x.value[1:].clip(penalty.lower, penalty.upper)]
    size = tame.value + weights[wild] @ np.where(abs(b) < WILD, abs(b), 0)[wild]
    error = constrained * 100 * tol * (unit + abs(tame.value))
    if loss.derivatives and near is None:
        return _solve(family, data, offset, solver, constrained, point)
    return Optimum(point, exact_value(family, data, point, offset, not constrained), size, error)


def _solve_unmet(family: Family, data: Data, offset: float, solver: str) -> Optimum | None:
    """A heavy rule that the bounds keep from being met takes Clarabel's digits from the rest of f.
    Past some weight the minimiser stays put, so a lighter rule is tried too, and f decides."""
    found = []
    for weight in (data.weight, np.asarray(_CONSTRAINT)):
        if best := _solve(family, data._replace(weight=weight), offset, solver, False):
            value = exact_value(family, data, best.x, offset)
            found.append(best._replace(value=value, size=best.size + float(value - best.value)))
    return min(found, key=lambda best: best.value, default=None)


def _taylor(loss: Loss, r: cp.Expression, at: np.ndarray) -> cp.Expression:
    slope, curvature = loss.derivatives(at)
    return (
        loss.cvx(at).value + cp.multiply(slope, r - at) + cp.multiply(curvature / 2, (r - at) ** 2)
    )


def _is_solved(problem: cp.Problem, solver: str, tol: float) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the status says the same
        try:
            problem.solve(solver=solver, **dict.fromkeys(_TOLERANCE_NAMES[solver], tol))
        except cp.SolverError:
            return False
    return problem.status == "optimal"
