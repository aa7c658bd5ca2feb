"""How a problem is solved: by which method, in which precision, and on NumPy or by XLA.

All of it follows from shapes and from what was read, so the same call always gives the same bits.
"""

import math
from typing import Any, NamedTuple

import jax

from .._execute import Execution
from .._execute.execution import MOST_ENTRIES
from .._kernels.primitive import is_available
from .._methods.base import Method, Recipe
from .._methods.rcs.method import RCS
from .._read.objective import Objective
from .._read.programs.rules import PRODUCT
from . import driver
from .choice import Choice, Saved, choose
from .parts import Run
from .solution import History

# Up to these, a run on NumPy takes less time than compiling it: the unknowns, which decide the
# number of epochs; the entries of a value that moves with them; the numbers that an epoch reads.
_MOST_UNKNOWNS, _MOST_VALUES, _MOST_WORK = 1 << 13, 1 << 17, 1 << 29
_CONES = 8  # how many times longer the steps of cones take to compile
_MOST_WIDENED = MOST_ENTRIES  # of an array: a larger one is not copied to float64
_HAVE_FLOAT64 = "cpu", "gpu"


class Plan(NamedTuple):
    """`objective` is the one that the method works on. `ends` runs the programs before and after
    the epochs, and `epochs` the others."""

    objective: Objective
    method: Method
    reason: str
    recipe: Recipe
    ends: Execution
    epochs: Execution
    doubt: str  # why the problem is not known to be convex

    def advance(
        self, engine: Any, run: Run, tol: float, count: int, facts: Any
    ) -> tuple[Run, History, Any]:
        """On the host."""
        static = {"length": driver.HISTORY_LENGTH, "dtype": self.objective.layout.dtype}
        return self.epochs.now(driver.advance, engine, run, tol, count, facts=facts, **static)

    def advance_traced(
        self, engine: Any, run: Run, tol: Any, count: int
    ) -> tuple[Run, History, Any]:
        length, dtype = min(count, driver.HISTORY_LENGTH), self.objective.layout.dtype
        return self.epochs.run(
            driver.advance,
            engine,
            run,
            tol,
            count,
            facts=None,
            length=length,
            dtype=dtype,
            is_whole=True,
        )


def make_plan(objective: Objective, method: Method | None, saved: Saved | None = None) -> Plan:
    """In float64, but for `RCS` and for large problems that take no factorisation: their steps are
    limited by memory, and gain nothing from more digits. Cones always need them."""
    can_widen = jax.default_backend() in _HAVE_FLOAT64 and not isinstance(method, RCS)
    if objective.structure.largest_array > _MOST_WIDENED:
        choice = choose(objective, method, saved)
        if choice.objective.structure.lifting is None:
            return _plan(choice)
    if not (can_widen and (wide := objective.widened())):
        return _plan(choose(objective, method, saved))
    with jax.enable_x64(True):
        choice = choose(wide, method, saved)
        plan = None if isinstance(choice.method, RCS) else _plan(choice)
    is_lifted = choice.objective.structure.lifting is not None
    if plan and (is_lifted or plan.recipe.factors(wide) or plan.ends.load <= 1):
        return plan
    return _plan(choice._replace(objective=objective))


def _plan(choice: Choice) -> Plan:
    objective, method, reason, doubt = choice
    recipe = type(method)._recipe(method, objective)  # binding a method of a module takes 0.1 ms
    structure = objective.structure
    load = max(
        structure.flow.size / _MOST_UNKNOWNS,
        structure.largest_value / _MOST_VALUES,
        structure.largest_array / MOST_ENTRIES,
    )
    patience = _CONES if structure.cones else 1
    load /= patience
    # Without the kernels, our options slow the products with a sparse matrix.
    tuned = is_available() or not any(eqn.op == PRODUCT for eqn in structure.flow.eqns)
    ends = Execution(objective.is_wide, math.inf if objective.devices > 1 else load, tuned)
    work = math.inf if recipe.has_long_loops(objective) else recipe.epoch_cost(objective)
    epochs = ends._replace(load=max(ends.load, work / _MOST_WORK / patience))
    return Plan(objective, method, reason, recipe, ends, epochs, doubt)
