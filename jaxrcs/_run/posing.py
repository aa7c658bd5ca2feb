"""From what the caller passed to a `Composite` of the unknowns alone, and its start."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.tree_util import Partial

from .._base import settings
from .._base.arrays import lists_to_arrays
from .._base.frames import users_stacklevel
from .._base.problem import Composite, as_pytree, require_scalar
from .._base.types import PyTree, Scalar
from .._methods.base import Method
from .._methods.rcs import RCS
from .._structure.objective import trace

Problem = Composite | Callable[[PyTree], Any]


class Posed(NamedTuple):
    problem: Composite
    x0: PyTree
    fixed: PyTree | None  # the settings of the models in x0

    def whole(self, x: PyTree) -> PyTree:
        """`x`, shaped like the caller's x0."""
        return x if x is None or self.fixed is None else eqx.combine(x, self.fixed)


def pose(problem: Problem, x0: PyTree, method: Method | None = None) -> Posed:
    problem = _as_composite(problem)
    flags = settings.unknowns(x0)
    if flags is not None and settings.unknowns(x0, indices=False) is None:
        flags = None if _takes_floats(problem, x0) else flags
    free, fixed = (x0, None) if flags is None else eqx.partition(x0, flags)
    _warn_of_plain_numbers(free)
    if fixed is not None:
        return Posed(_with_settings(problem, fixed), lists_to_arrays(free), fixed)
    x0 = lists_to_arrays(x0)
    if x0 is None or not isinstance(method, RCS):
        x0 = type(problem)._start(problem, x0)
    return Posed(problem, x0, None)


def _as_composite(problem: Problem) -> Composite:
    if isinstance(problem, Composite):
        return problem
    if not callable(problem):
        raise TypeError(
            f"problem must be a function of x or a jaxrcs.Composite, got {type(problem).__name__}. "
            "The call is solve(f, x0)."
        )
    return Composite(Partial(_scalar), as_pytree("problem", problem))


def _takes_floats(problem: Composite, x0: PyTree) -> bool:
    """Whether the integer arrays in x0 can be starting values, as they cannot if they index."""
    try:
        trace(problem, lists_to_arrays(x0))
    except (TypeError, ValueError, IndexError):
        return False
    return True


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


def _warn_of_plain_numbers(free: PyTree) -> None:
    """Beside arrays in a module, equinox's users may mean one as a setting."""
    for module in settings.modules_in(free):
        leaves = jax.tree.leaves_with_path(module)
        plain = [jax.tree_util.keystr(path) for path, leaf in leaves if type(leaf) in (int, float)]
        if plain and any(eqx.is_inexact_array(leaf) for _, leaf in leaves):
            warnings.warn(
                f"{type(module).__name__}{plain[0]} in x0 is a Python number, and is solved for. "
                "To keep it fixed, declare it with eqx.field(static=True); if it is an unknown, "
                "make it an array.",
                stacklevel=users_stacklevel(),
            )
