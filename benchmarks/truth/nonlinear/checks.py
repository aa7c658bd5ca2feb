"""Solve one nonlinear case, and list what is false about the result."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxrcs import Solution, Status, solve

from ..results import ROUNDINGS, TOL, Result
from . import cases, oracle
from .family import RULES, Data, Family

CASES_PER_FAMILY = 12
# Of the differences. A kink may lie within the longer ones: 1e-8 from an exact fit in float32.
_STEPS = 1e-3, 1e-4, 1e-5, 1e-2, 1e-7, 1e-9, 1e-10, 1e-11
_DERIVATIVE_TOL = 1e-2
_REACH = 0.05  # of each entry's size: the box that keeps a moved problem at the same minimum
_RUNAWAY = 1e3  # an entry so large is on its way to a minimum at infinity


def run_family(seed: int, derivatives: bool) -> list[Result]:
    family = Family.draw(seed)
    results = [run(family, index, derivatives) for index in range(CASES_PER_FAMILY)]
    jax.clear_caches()
    return results


def run(family: Family, index: int, derivatives: bool = True) -> Result:
    given, x0, start = cases.draw(family, index)
    data, direction = cases.widened(given), _direction(family, given, index)
    with jax.enable_x64(family.dtype == "float64"):
        if derivatives:
            solution, tangents = _differentiate(family, given, direction, x0)
        else:
            solution, tangents = solve(family.problem(given), x0), (np.nan, np.nan)
    x, tangents = np.asarray(solution.x, float), [np.asarray(each, float) for each in tangents]
    faults = [
        *_faults(family, data, solution),
        *_derivative_faults(family, data, x, cases.widened(direction), *tangents),
    ]
    finite = sum(int(np.isfinite(each).all()) for each in tangents)
    status = Status(int(solution.status))
    return Result(
        family,
        index,
        (start,),
        status.name,
        int(solution.epochs),
        judged=True,
        solvable=_is_solvable(family, data, x0),
        solved=status == Status.CONVERGED,
        derivatives=finite,
        faults=faults,
    )


def _is_solvable(family: Family, data: Data, x0: np.ndarray) -> bool:
    """Whether SLSQP gets to a local minimum. It also reports success on maxima and plateaus."""
    found = oracle.slsqp(family, data, x0.astype(float))
    if not found.success or abs(found.x).max() > _RUNAWAY:
        return False
    allowed = _allowed(family, data, found.x)
    with np.errstate(all="ignore"):
        moved = found.x + _REACH * np.diag(np.maximum(abs(found.x), 1))
        felt = all(abs(family.value(np, data, x) - found.value) > allowed for x in moved)
    return felt and oracle.lowest_nearby(family, data, found.x).value >= found.value - allowed


def _rounding(family: Family, data: Data, x: np.ndarray) -> float:
    """What the last bits of `x` and of the targets do to f."""
    eps, value = ROUNDINGS * np.finfo(family.dtype).eps, family.value(np, data, x)
    moved = (family.value(np, data, each) for each in x * (1 + eps * np.eye(x.size)))
    residuals = family.residuals(np, data, x)
    blurred = data._replace(y=data.y - np.sign(residuals + (residuals == 0)) * eps * abs(data.y))
    return float(
        sum(abs(each - value) for each in (*moved, family.value(np, blurred, x))) + eps * abs(value)
    )


def _allowed(family: Family, data: Data, x: np.ndarray) -> float:
    return TOL[family.dtype] * abs(float(family.value(np, data, x))) + _rounding(family, data, x)


def _faults(family: Family, data: Data, solution: Solution) -> Iterator[str]:
    if solution.status in (Status.INFEASIBLE, Status.DIVERGED, Status.INVALID_INPUT):
        yield "the problem is feasible and bounded"
    if not solution.converged:
        return
    x, tol = np.asarray(solution.x, float), TOL[family.dtype]
    value, missed = float(family.value(np, data, x)), oracle.violation(family, data, x)
    if not abs(value - float(solution.value)) <= _rounding(family, data, x):
        yield f"value is {float(solution.value)!r}, but f(x) is {value!r}"
    left = RULES[family.rule].left
    size = (
        1
        + abs(data.level)
        + (abs(left(data._replace(normal=abs(data.normal)), abs(x))) if left else 0)
    )
    if missed > tol * size:
        yield f"converged, but x misses a constraint by {missed:.3g}"
    lowest = oracle.lowest_nearby(family, data, x)
    if lowest.value < value - _allowed(family, data, x):
        yield f"converged at {x} with {value!r}, but f is {lowest.value!r} at {lowest.x}"


def _direction(family: Family, data: Data, index: int) -> Data:
    rng = np.random.default_rng([family.seed, 5, index])
    moved = {name: rng.normal(size=getattr(data, name).shape) for name in ("y", "level")}
    still = Data(*map(np.zeros_like, data))
    return still._replace(**{name: np.asarray(a, family.dtype) for name, a in moved.items()})


def _differentiate(family: Family, data: Data, direction: Data, x0: np.ndarray) -> Any:
    def results(y: Any, level: Any) -> Any:
        solution = solve(family.problem(data._replace(y=y, level=level)), x0)
        return (solution.x, solution.value), solution

    moving = ((each.y, each.level) for each in (data, direction))
    _, tangents, solution = jax.jvp(results, *moving, has_aux=True)
    return solution, tangents


def _derivative_faults(
    family: Family, data: Data, x: np.ndarray, direction: Data, dx: np.ndarray, d_value: np.ndarray
) -> Iterator[str]:
    """A derivative passes if a central or one-sided difference of SLSQP's minima bears it out."""
    unconfirmed = {"x": dx, "the value": d_value}
    unconfirmed = {name: got for name, got in unconfirmed.items() if np.isfinite(got).all()}
    reach, first = _REACH * np.maximum(abs(x), 1), {}

    @functools.cache
    def at(step: float) -> oracle.Found:
        moved = Data(*(a + step * b for a, b in zip(data, direction, strict=True)))
        start = at(0.0).x if step else x  # along a flat direction, x itself has few digits
        return oracle.slsqp(family, moved, start, (x - reach, x + reach))

    if unconfirmed and _leaves_minimum(family, data, x, at(0.0)):
        return
    for a, b in ((a, b) for h in _STEPS for a, b in ((-h, h), (h, 2 * h), (-h, -2 * h))):
        if unconfirmed and np.isfinite(at(a).value + at(b).value):
            expected = {"x": at(b).x - at(a).x, "the value": at(b).value - at(a).value}
            for name, got in list(unconfirmed.items()):
                first.setdefault(name, slope := expected[name] / (b - a))
                if abs(got - slope).max() <= _DERIVATIVE_TOL * (abs(got).max() + 0.1):
                    del unconfirmed[name]
    for name in unconfirmed.keys() & first.keys():
        yield f"the derivative of {name} is {unconfirmed[name]}, not {first[name]}"


def _leaves_minimum(family: Family, data: Data, x: np.ndarray, found: oracle.Found) -> bool:
    """Whether SLSQP went from `x` to a far higher point, so that its differences say nothing."""
    value = float(family.value(np, data, x))
    return value + abs(value) + 1 < found.value < np.inf
