"""Solve one case in every way, and list what is false about the results."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxrcs import Solution, Status, solve

from . import cases, oracle
from .cases import Case
from .family import RULES, Data, Family
from .oracle import Optimum
from .results import ROUNDINGS, TOL, Result

CASES_PER_FAMILY = (
    50  # a family costs seconds to trace and compile, and a case a tenth of one to check
)
_STEPS = 1e-4, 1e-3, 1e-5, 1e-6, 3e-3  # of the differences; a kink may lie within the longer ones
_DERIVATIVE_TOL = {"float64": 1e-3, "float32": 2e-2}


def run_family(seed: int, derivatives: bool) -> list[Result]:
    family = Family.draw(seed)
    results = [run(family, index, derivatives, True) for index in range(CASES_PER_FAMILY)]
    jax.clear_caches()  # or the compiled programs of all families would pile up
    return results


def run(family: Family, index: int, derivatives: bool = True, jitted: bool = False) -> Result:
    """The derivatives are `jitted` where many cases share the compilation."""
    case = cases.draw(family, index)
    best = oracle.optimum(family, case.data, case.offset)
    feasible = best is not None and best is not oracle.INFEASIBLE
    problem, x0, finite = family.problem(case.data), family.tree(case.x0), 0
    with jax.enable_x64(family.dtype == "float64"):
        state = None if case.warm_from is None else solve(family.problem(case.warm_from), x0).state
        solution = solve(problem, x0, state=state)
        early = solve(problem, x0, state=state, max_epochs=index % 9)
        results = {"whole": solution, "early": early}
        faults = []
        if derivatives:
            direction = _direction(family, case, index)
            results["differentiated"], (dx, d_value) = _differentiator(family, jitted)(
                case.data, direction, x0
            )
            finite = int(np.isfinite(dx).all()) + int(np.isfinite(d_value))
            faults += (
                _derivative_faults(family, case, best, direction, dx, d_value) if feasible else []
            )
        for name, result in results.items():
            faults += [f"{name}: {fault}" for fault in _faults(family, case, best, result)]
    status = Status(solution.status)
    held = (
        family.dtype == "float64"
        or best is oracle.INFEASIBLE
        or (feasible and _is_held(family, case, best))
    )
    return Result(
        family,
        index,
        case.traits,
        status.name,
        solution.epochs,
        judged=bool(best),
        solvable=held,
        solved=status in (Status.CONVERGED, Status.INFEASIBLE),
        derivatives=finite,
        faults=faults,
    )


def _is_held(family: Family, case: Case, best: Optimum) -> bool:
    """Whether the oracle's x, rounded to the dtype, is still optimal to the tolerance; and
    whether the targets, beside their offset, kept their noise of size 1."""
    if np.spacing(np.asarray(case.offset, family.dtype)) > 1:
        return False
    offset = case.offset * (np.arange(family.size) == 0)
    centred = (best.x + offset).astype(family.dtype) - offset
    excess = float(oracle.exact_value(family, case.data, centred, case.offset) - best.value)
    return abs(excess) <= TOL[family.dtype] * min(best.size, abs(best.value))


def _faults(family: Family, case: Case, best: Optimum | None, solution: Solution) -> Iterator[str]:
    data, x = case.data, np.asarray(ravel_pytree(solution.x)[0], float)
    value, own = float(solution.value), float(family.problem(data)(solution.x))
    eps = ROUNDINGS * float(np.finfo(family.dtype).eps)
    # What rounding the rows, and x itself, does to f.
    sizes = abs(data.A) @ abs(x)
    steepest = 1 + (2 * abs(data.b - data.A @ x) + eps * sizes) * (family.loss == "square")
    blur = data.weights @ (steepest * sizes)
    if "norm" in family.total:
        blur = data.weights**0.5 @ sizes
    blur = eps * (
        blur + (family.rule in ("equal", "at most")) * data.weight * (abs(data.C) @ abs(x)).sum()
    )
    if not abs(value - own) <= blur + eps * abs(own):
        yield f"value is {value!r}, but problem(x) is {own!r}"
    yield from _feasibility_faults(family, case, best, solution, x)
    if best is None or best is oracle.INFEASIBLE:
        return
    centred = x.astype(np.longdouble) - case.offset * (np.arange(x.size) == 0)
    excess = float(oracle.exact_value(family, data, centred, case.offset) - best.value) - best.error
    if not solution.gap >= excess:
        yield f"gap is {float(solution.gap):.3g}, but f(x) − f* is at least {excess:.3g}"
    if solution.converged and excess > TOL[family.dtype] * (best.size + excess) + blur:
        yield f"converged, but f(x) − f* is at least {excess:.3g} of {best.size:.3g}"
    if solution.converged and RULES[family.rule].comparisons:
        below = -excess - 2 * best.error
        if below > TOL[family.dtype] * best.size + blur:
            yield f"converged, but f(x) is {below:.3g} below f*, of {best.size:.3g}"


def _feasibility_faults(
    family: Family, case: Case, best: Optimum | None, solution: Solution, x: np.ndarray
) -> Iterator[str]:
    C, e, missed = np.asarray(case.data.C, float), case.data.e, 0.0
    if RULES[family.rule].comparisons:
        missed = (abs(C @ x - e) if family.rule == "equality" else C @ x - e).max(initial=0)
    size = (abs(C) @ abs(x) + abs(e)).max()
    blur = ROUNDINGS * np.finfo(family.dtype).eps * size
    if not abs(solution.violation - missed) <= blur:
        yield f"violation is {float(solution.violation):.3g}, but x misses by {missed:.3g}"
    if solution.converged and missed > TOL[family.dtype] * (size + 0.01):
        yield f"converged, but x misses a constraint by {missed:.3g}"
    if solution.status == Status.INFEASIBLE and best is not None and best is not oracle.INFEASIBLE:
        yield "infeasible, but Clarabel found a point"
    if solution.status == Status.DIVERGED:
        yield "diverged, but f is bounded below"


def _direction(family: Family, case: Case, index: int) -> Data:
    """A random change of one kind of data, or of all."""
    rng, data = np.random.default_rng([family.seed, 2, index]), case.data
    changes = {
        "A": rng.normal(size=data.A.shape) * abs(data.A).mean(0) * (np.arange(family.size) > 0),
        "b": rng.normal(size=family.rows) * (abs(data.b - case.offset) < cases.WILD),
        "weights": data.weights * rng.normal(size=family.rows),
        "strength": data.strength,
        "e": rng.normal(size=2),
    }
    chosen = rng.choice([*changes, "all"])
    moved = {name: change for name, change in changes.items() if chosen in (name, "all")}
    still = Data(*map(np.zeros_like, data))
    return still._replace(**{name: np.asarray(a, family.dtype) for name, a in moved.items()})


@functools.lru_cache(maxsize=1)
def _differentiator(family: Family, jitted: bool) -> Callable[..., Any]:
    def along(data: Data, direction: Data, x0: Any) -> Any:
        def results(data: Data) -> Any:
            solution = solve(family.problem(data), x0)
            return (ravel_pytree(solution.x)[0], solution.value), solution

        _, tangents, solution = jax.jvp(results, (data,), (direction,), has_aux=True)
        return solution, tangents

    return jax.jit(along) if jitted else along


def _derivative_faults(
    family: Family, case: Case, best: Optimum, direction: Data, dx: Any, d_value: Any
) -> Iterator[str]:
    """A derivative passes if a central or one-sided difference of the oracle bears it out.

    With norms Clarabel's x has half the digits of its value, so the slower SCS gets the last word.
    """
    scales = abs(case.data.A).mean(0)
    # The oracle moves the data without its offset, in which a small step would be lost.
    data = Data(*(np.asarray(a, float) for a in case.data))
    data = data._replace(b=data.b - case.offset)

    def differences(solver: str) -> Iterator[tuple[np.ndarray, float]]:
        optima: dict[float, Optimum] = {0.0: best}
        for step in (sign * step for step in _STEPS for sign in (1, -1)):
            moved = jax.tree.map(lambda a, b, h=step: a + h * np.float64(b), data, direction)
            if (new := oracle.optimum(family, moved, 0.0, solver)) and new is not oracle.INFEASIBLE:
                # Right on a kink the oracle has half its digits, so some stencils leave out zero.
                side = [at for at in optima if at * step > 0]
                others = [(at,) for at in optima if at in (0, -step)]
                optima[step] = new
                for stencil in (*others, *itertools.combinations(side, 2)):
                    yield _slopes_at_zero({at: optima[at] for at in (step, *stencil)}, best)

    unconfirmed = {"x": np.asarray(dx) * scales, "the value": np.asarray(d_value)}
    unconfirmed = {name: got for name, got in unconfirmed.items() if np.isfinite(got).all()}
    units, first = {"x": 1.0, "the value": 0.1 * float(data.weights.sum())}, None
    solvers = ("CLARABEL", "SCS") if family.has_norms else ("CLARABEL",)
    for x, value in itertools.chain(*map(differences, solvers)) if unconfirmed else ():
        expected = {"x": x * scales, "the value": value}
        first = first or expected
        for name, got in list(unconfirmed.items()):
            allowed = _DERIVATIVE_TOL[family.dtype] * (abs(got).max() + 0.1 * units[name])
            if abs(got - expected[name]).max() <= allowed:
                del unconfirmed[name]
        if not unconfirmed:
            return
    for name, got in unconfirmed.items() if first else ():
        yield f"the derivative of {name} is {np.round(got, 5)}, not {np.round(first[name], 5)}"


def _slopes_at_zero(optima: dict[float, Optimum], best: Optimum) -> tuple[np.ndarray, float]:
    """Of the polynomials through the minimisers, and through the values."""
    rises = [np.append(each.x - best.x, float(each.value - best.value)) for each in optima.values()]
    slopes = np.polynomial.polynomial.polyfit(list(optima), rises, len(optima) - 1)[1]
    return slopes[:-1], slopes[-1]
