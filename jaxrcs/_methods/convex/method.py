"""`CoordinateADMM`: its options, and what they mean for a problem of a given structure."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax

from ..._base.blocks import Partition
from ..._base.checks import require_count
from ..._base.node import static
from ..._kernels.primitive import is_available
from ..._linalg import LinearSolver
from ..._linalg.separable import Separable
from ..._linalg.sparse import SparseFactor
from ..._read import factoring
from ..._read.binding import bind_model
from ..._read.foresight import Foreseen, is_hidden
from ..._read.objective import Objective
from ..._read.split import Splitting
from ..._reduce import dependencies
from ...operators._stored import Stored
from ..base import Method, Recipe
from .engine import ConvexEngine
from .schedule import Menu, schedule
from .solvers import product_cost, seems_semidefinite, solver_for

FORM = "a sum of losses, maxima and norms of a linear model"


class CoordinateADMM(Method):
    """ADMM for sums of terms of affine images of `x`, under linear constraints.

    A term is elementwise, a maximum, a sum of the k largest, a 2-norm or a nuclear norm. `f`
    may also hold a convex quadratic form.

    An epoch takes a prox step on the terms, then sweeps the blocks of `x` in random order. Sweeps
    are slow to gain the last digits, so the run ends with epochs that treat `x` as one block and
    take a Newton step on the active set. Where those are cheap, it begins with them. On large
    problems it also sweeps the rows, or takes its Newton steps on some of the rows and columns.

    Args:
        blocks: N, the number of blocks in a sweep. None picks it for the backend. A norm of
            entries of `x` makes it 1. With a number, the run always begins with such sweeps.
        finish: False never takes Newton steps.
    """

    blocks: int | None = eqx.field(static=True)
    finish: bool = eqx.field(static=True)
    _default_epochs: ClassVar[int] = 3000

    def __init__(self, blocks: int | None = None, *, finish: bool = True) -> None:
        self.blocks = None if blocks is None else require_count("blocks", blocks, 1)
        self.finish = bool(finish)

    def _recipe(self, objective: Objective) -> "ConvexRecipe":
        recipe = self._recipe_or_obstacle(objective)
        if isinstance(recipe, str):
            raise ValueError(f"CoordinateADMM needs {FORM}, but {recipe}. Use method=None.")
        return recipe

    def _recipe_or_obstacle(self, objective: Objective) -> "ConvexRecipe | str":
        splitting = objective.splitting()
        if not isinstance(splitting, Splitting):
            return splitting
        (n, d), cost = splitting.shape, product_cost(splitting)
        finish = self.finish and all(each.takes_newton for each in splitting.readings)
        solver, refusal = solver_for(objective, splitting, finish)
        whole = splitting.is_stored and objective.devices == 1
        compiled = whole and is_available()
        if isinstance(solver, SparseFactor):
            cost, whole, compiled = solver.colouring.places.size + n + d, False, True
        elif objective.structure.lifting is not None:
            cost = n * (solver.kept.size if isinstance(solver, Separable) else d)
        if splitting.on_entries.size:
            partition = Partition(d, 1)
        elif self.blocks is None:
            rows = max(n, 0 if splitting.is_dense else splitting.cut.tail_cost)
            partition = Partition.for_backend(d, rows, cost, objective.devices)
        else:
            partition = Partition(d, self.blocks)
        by_columns, chosen = compiled and self.blocks in (None, d), self.blocks is not None
        menu = Menu(partition, cost, by_columns, whole, chosen, finish)
        seen = objective.foreseen
        if objective.structure.lifting is not None:
            if chosen or not finish or not solver.is_direct:
                needed = "its cones need Newton steps with a factorisation"
                return f"{needed}, and {refusal}" if refusal else needed
            if not seen.presumed_convex:
                return "its elementwise terms do not add up to convex ones"
        # A declaration may settle what the formulas do not.
        is_declared = objective.weak_convexity is not None and not seen.convex
        is_certain = not is_declared
        if splitting.products:
            form = f"the quadratic form at {splitting.products.where}"
            if chosen or not finish or not solver.is_direct:
                return f"{form} needs Newton steps with a factorisation"
            if not (seen.presumed_convex or is_declared):
                return f"the terms beside {form} are not convex"
            if not seems_semidefinite(objective, solver):
                return f"{form} is not convex"
            is_certain &= not any(is_hidden(objective.data[i]) for i in splitting.products.places)
        seen = seen if is_certain else dataclasses.replace(seen, convex=None)
        return ConvexRecipe(solver, menu, seen, refusal)


class ConvexRecipe(Recipe):
    solver: LinearSolver
    menu: Menu = static()
    seen: Foreseen
    refusal: str = static()  # why the solver is not a sparse one, if that was tried

    def bind(self, objective: Objective) -> ConvexEngine:
        model = bind_model(objective, self.solver, self.seen)
        model, steps = schedule(model, self.menu)
        if model.coarseness and self.solver.is_direct:
            model = dependencies.restored(model)
        return ConvexEngine(
            model, model.eps, model.data_eps, steps, bool(objective.structure.comparisons)
        )

    def describe(self, objective: Objective) -> dict[str, str]:
        splitting = objective.structure.splitting
        assert isinstance(splitting, Splitting)
        engine = jax.eval_shape(self.bind, objective)
        model = engine.model
        losses = "exact steps on all of them"
        if not (model.H.is_exact and model.g.is_exact):
            losses = "some take numerical steps. If f is convex, weak_convexity=0 may bring a gap"
        matrix = "a dense" if splitting.is_dense else "a sparse"
        matrix = matrix if isinstance(model.M, Stored) else "an implicit"
        return {
            **splitting.describe(f"rows of {matrix} matrix"),
            "losses": losses,
            "epochs": ", then ".join(step.describe(model) for step in engine.steps),
            **factoring.describe(self.refusal),
        }

    def factors(self, objective: Objective) -> bool:
        return self.menu.finish and self.solver.is_direct

    def has_long_loops(self, objective: Objective) -> bool:
        return self.menu.finish and not self.solver.is_direct

    def epoch_cost(self, objective: Objective) -> float:
        assert isinstance(objective.structure.splitting, Splitting)
        splitting = objective.structure.splitting
        products = 8 + (self.solver.cost if self.menu.finish else 0)
        own = sum(each.cost for each in splitting.readings)
        own += splitting.shape[1] ** 2 * (splitting.products is not None)
        return products * self.menu.product_cost + 100 * sum(splitting.shape) + own
