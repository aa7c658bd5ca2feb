"""Solve one case, and hold its claims against Clarabel and against cvxpy's values at our point."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np

from jaxrcs import Solution, Status, solve

from ..results import DTYPES, TOL, Result
from .cases import Case, draw

_ORACLE = 1e-7  # how far Clarabel may be off, on these problems of size 1
_PAIRS = 200  # of points, between which a look-alike must be seen to bulge


class Seed(NamedTuple):
    seed: int
    dtype: str


def run(seed: int) -> list[Result]:
    dtype = DTYPES[seed % 4 == 3]
    with jax.enable_x64(dtype == "float64"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # cvxpy's, of how it writes a power
        case = draw(seed, dtype)
        try:
            solution = solve(case.f, case.x0, constraints=case.constraints, max_epochs=300)
        except ValueError as error:
            is_fair = case.twin is None and "constraints=" in str(error)
            faults = [] if is_fair else [f"raised {error}"]
            return [
                Result(
                    Seed(seed, dtype),
                    seed,
                    case.traits,
                    "refused",
                    0,
                    True,
                    not is_fair,
                    False,
                    0,
                    faults,
                )
            ]
        if case.twin is None:
            judged, solvable, solved = _bulges(case), False, False
            has_claim = solution.gap < np.inf or solution.status == Status.INFEASIBLE
            faults = ["a gap, though it is not convex"] * bool(judged and has_claim)
        else:
            found = _oracle(case)
            judged, solvable = found is not None, True
            solved = solution.status == (Status.INFEASIBLE if found == np.inf else Status.CONVERGED)
            solved = bool(solved or (not judged and solution.status == Status.INFEASIBLE))
            solved &= bool(solution.gap < np.inf or solution.status == Status.INFEASIBLE)
            faults = list(_faults(case, solution, found, TOL[dtype]))
    facts = solution.status.name, solution.epochs, judged, solvable, solved, 0, faults
    return [Result(Seed(seed, dtype), seed, case.traits, *facts)]


def _oracle(case: Case) -> float | None:
    """The optimum; inf if no point is feasible; None if Clarabel cannot tell."""
    assert case.twin is not None
    for tol in (1e-10, 1e-8):
        try:
            case.twin.solve("CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        except cp.SolverError:
            continue
        if case.twin.status in (cp.OPTIMAL, cp.INFEASIBLE):
            return float(case.twin.solution.opt_val)
    return None


def _faults(case: Case, solution: Solution, optimum: float | None, tol: float) -> Iterator[str]:
    assert case.twin is not None
    value, gap = (float(each) / case.weight for each in (solution.value, solution.gap))
    if solution.status == Status.DIVERGED:
        yield "unbounded, which it is not"
    if optimum is not None and optimum < np.inf:
        error = 10 * _ORACLE * (1 + abs(optimum))
        if solution.status == Status.INFEASIBLE:
            yield "infeasible, which it is not"
        if value - gap > optimum + error:
            yield f"the bound {value - gap} lies above the optimum {optimum}"
        if solution.converged and abs(value - optimum) > tol * abs(optimum) + error:
            yield f"converged at {value}, and the optimum is {optimum}"
    if solution.converged:
        case.variable.value = np.asarray(solution.x, float) * case.units
        with np.errstate(all="ignore"):
            theirs = case.twin.objective.value
            miss = max((np.max(each.violation()) for each in case.twin.constraints), default=0)
        if abs(theirs - value) > tol * (1 + abs(value)):
            yield f"the value is {theirs}, and not {value}"
        if miss > 10 * tol or optimum == np.inf:
            yield f"converged at a point that misses a constraint by {miss}"


def _bulges(case: Case) -> bool:
    """Whether f, or the constraint that is the look-alike, lies above one of its chords."""
    function: Any = case.look_alike if "as a constraint" in case.traits else case.f
    rng = np.random.default_rng(0)
    centres, steps = rng.normal(size=(2, _PAIRS, case.x0.size)) * rng.uniform(0, 1, (2, _PAIRS, 1))
    points = case.x0 + np.stack([centres - steps, centres, centres + steps]) / case.units
    left, middle, right = np.asarray(jax.jit(jax.vmap(jax.vmap(function)))(points))
    with np.errstate(invalid="ignore"):
        return bool((2 * middle - left - right > 1e-3 * (abs(left) + abs(right))).any())
