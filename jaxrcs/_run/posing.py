"""From what the caller passed to a `Composite` of the unknowns alone, and its start."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial

from .._base import settings
from .._base.arrays import lists_to_arrays
from .._base.problem import Composite, as_pytree, require_scalar
from .._base.types import PyTree, Scalar
from .._execute.jaxprs import opened
from .._methods.base import Method
from .._methods.rcs.method import RCS
from .._read.objective import trace
from ..penalties import Penalty

Problem = Composite | Callable[[PyTree], Any]


class Posed(NamedTuple):
    problem: Composite
    x0: PyTree
    fixed: PyTree | None  # the settings of the models in x0

    def whole(self, x: PyTree) -> PyTree:
        """`x`, shaped like the caller's x0."""
        return x if x is None or self.fixed is None else eqx.combine(x, self.fixed)


def pose(
    problem: Problem, x0: PyTree, method: Method | None = None, constraints: Any = None
) -> Posed:
    problem = _as_composite(problem)
    if constraints is not None:
        x0 = x0 if x0 is not None else type(problem)._start(problem, x0)
        problem = _with_constraints(problem, constraints)
    flags = _unknowns(problem, x0)
    free, fixed = (x0, None) if flags is None else eqx.partition(x0, flags)
    if fixed is not None:
        return Posed(_with_settings(problem, fixed), lists_to_arrays(free), fixed)
    x0 = lists_to_arrays(x0)
    if x0 is None or not isinstance(method, RCS):
        x0 = type(problem)._start(problem, x0)
    return Posed(problem, x0, None)


def has_computed_start(posed: Posed, given: PyTree) -> bool:
    """Whether the problem made its start from its data, as it may in place of None or zero."""

    def is_zero(x: PyTree) -> bool:
        return not any(map(np.any, jax.tree.leaves(lists_to_arrays(x))))

    return posed.fixed is None and is_zero(given) and not is_zero(posed.x0)


def _as_composite(problem: Problem) -> Composite:
    if isinstance(problem, Composite):
        return problem
    if not callable(problem):
        raise TypeError(
            f"problem must be a function of x or a jaxrcs.Composite, got {type(problem).__name__}. "
            "The call is solve(f, x0)."
        )
    return Composite(Partial(_scalar), as_pytree("problem", problem))


def _with_constraints(problem: Composite, constraints: Any) -> Composite:
    if problem.constraints is not None:
        raise ValueError(
            "The problem has constraints already. Return them all from one function, and give it "
            "either to Composite or to solve."
        )
    own = {name: getattr(problem, name) for name in ("subgradient", "penalty", "weak_convexity")}
    return Composite(problem.h, problem.phi, constraints=constraints, **own)


def _unknowns(problem: Composite, x0: PyTree) -> PyTree | None:
    flags = settings.unknowns(x0)
    if flags is None:
        return None
    _require_clear_intent(problem, x0)
    with_integers = settings.unknowns(x0, indices=False)
    has_integers = jax.tree.leaves(with_integers) != jax.tree.leaves(flags)
    return with_integers if has_integers and _is_traceable(problem, x0, with_integers) else flags


def _is_traceable(problem: Composite, x0: PyTree, flags: PyTree | None) -> bool:
    """Whether those leaves can be starting values, as integer arrays cannot if they index."""
    free, fixed = eqx.partition(x0, True if flags is None else flags)
    try:
        trace(_with_settings(problem, fixed), lists_to_arrays(free))
    except (TypeError, ValueError, IndexError):
        return False
    return True


def _require_clear_intent(problem: Composite, x0: PyTree) -> None:
    """A number that the problem ignores, or that Python itself must know, can only be a setting."""
    unclear = settings.unclear(x0)
    if not unclear or _computes_with(problem, x0, list(unclear)) is False:
        return
    for place, name in unclear.items():
        if _computes_with(problem, x0, [place]):
            raise ValueError(
                f"{name} in x0 is a Python number beside arrays, so it may be an unknown or a "
                "setting. To solve for it, make it an array with jnp.asarray; to keep it fixed, "
                "declare it with eqx.field(static=True)."
            )


def _computes_with(problem: Composite, x0: PyTree, places: list[int]) -> bool | None:
    """Whether any of those leaves enters an operation. None if they cannot all be traced."""
    leaves, tree = jax.tree.flatten(x0)
    penalty = None if isinstance(problem.penalty, Penalty) else problem.penalty  # ours skip them

    def results(*numbers: Any) -> PyTree:
        given = dict(zip(places, numbers, strict=True))
        x = jax.tree.unflatten(tree, [given.get(i, leaf) for i, leaf in enumerate(leaves)])
        others = [f(x) for f in (penalty, problem.constraints) if f is not None]
        return problem.h(problem.phi(x)), others

    try:
        jaxpr = opened(jax.make_jaxpr(results)(*(1.0 * leaves[i] for i in places)))[0]
    except (TypeError, ValueError, IndexError):
        return None
    read = [*jaxpr.outvars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars)]
    return not set(map(id, read)).isdisjoint(map(id, jaxpr.invars))


def _scalar(value: Any) -> Scalar:
    return require_scalar("The objective", value)


def _with_settings(problem: Composite, fixed: PyTree) -> Composite:
    def of_unknowns(function: Any) -> Any:
        return None if function is None else lambda x: function(eqx.combine(x, fixed))

    return Composite(
        problem.h,
        of_unknowns(problem.phi),
        subgradient=problem.subgradient,
        penalty=of_unknowns(problem.penalty),
        weak_convexity=problem.weak_convexity,
        constraints=of_unknowns(problem.constraints),
    )
