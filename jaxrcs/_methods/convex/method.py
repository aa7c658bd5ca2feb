"""`CoordinateADMM`: its options, and what they mean for a problem of a given structure."""

from typing import ClassVar

import equinox as eqx
import jax

from ..._base.blocks import Partition
from ..._base.checks import require_count
from ..._base.node import static
from ..._kernels.primitive import is_available
from ..._linalg import LinearSolver, choose_solver
from ..._linalg.sparse import SparseFactor
from ..._read import factoring
from ..._read.binding import bind_model
from ..._read.objective import Objective
from ..._read.split import Splitting
from ..._reduce import dependencies
from ...operators._stored import Stored
from ..base import Method, Recipe
from .engine import ADMMEngine
from .schedule import Menu, schedule

FORM = "a sum of losses, maxima and norms of a linear model"

_SAVING = 2  # times less work, that a sparse factorisation must take than a dense one


class CoordinateADMM(Method):
    """ADMM for sums of terms of affine images of `x`, under linear constraints.

    A term is elementwise, a maximum, a sum of the k largest, a 2-norm or a nuclear norm.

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

    def _recipe(self, objective: Objective) -> "ADMMRecipe":
        splitting = objective.splitting()
        if not isinstance(splitting, Splitting):
            raise ValueError(f"CoordinateADMM needs {FORM}, but {splitting}. Use method=None.")
        (n, d), cost = splitting.shape, _product_cost(splitting)
        whole = splitting.is_stored and objective.devices == 1
        compiled = whole and is_available()
        # In float32, and with groups, the matrix to factor takes a product for each of its columns.
        plain = objective.dtype.itemsize == 8 and not splitting.readings
        sparse_gram = compiled and splitting.is_sparse and plain
        solver = choose_solver((n, d), cost, splitting.is_dense, sparse_gram)
        finish = self.finish and all(each.takes_newton for each in splitting.readings)
        sparse: SparseFactor | str = ""
        if finish and not splitting.is_dense and d > factoring.SMALL:
            most = solver.cost * cost / _SAVING if solver.is_direct else factoring.MOST_WORK
            sparse = factoring.choose_sparse(objective, most)
        if isinstance(sparse, SparseFactor):
            solver, cost = sparse, sparse.colouring.places.size + n + d
            whole, compiled = False, True
        if splitting.on_entries.size:
            partition = Partition(d, 1)
        elif self.blocks is None:
            rows = max(n, 0 if splitting.is_dense else splitting.cut.tail_cost)
            partition = Partition.for_backend(d, rows, cost, objective.devices)
        else:
            partition = Partition(d, self.blocks)
        by_columns = compiled and self.blocks in (None, d)
        chosen = self.blocks is not None
        menu = Menu(partition, cost, by_columns, whole, chosen, finish)
        return ADMMRecipe(solver, menu, sparse if isinstance(sparse, str) else "")


def _product_cost(splitting: Splitting) -> int:
    n, d = splitting.shape
    return n * d if splitting.is_dense else splitting.cut.source_cost + splitting.cut.tail_cost + d


class ADMMRecipe(Recipe):
    solver: LinearSolver
    menu: Menu = static()
    refusal: str = static()  # why the solver is not a sparse one, if that was tried

    def bind(self, objective: Objective) -> ADMMEngine:
        model = bind_model(objective, self.solver)
        model, steps = schedule(model, self.menu)
        if model.coarseness and self.solver.is_direct:
            model = dependencies.restored(model)
        return ADMMEngine(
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
        return products * self.menu.product_cost + 100 * sum(splitting.shape) + own
