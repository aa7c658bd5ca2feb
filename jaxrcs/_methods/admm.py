"""`CoordinateADMM`: which steps a problem gets, and when."""

from typing import ClassVar

import equinox as eqx
import jax

from .._base.blocks import Partition
from .._base.checks import require_count
from .._base.node import static
from .._linalg import LinearSolver, choose_solver
from .._model import Model
from .._steps.base import Step
from .._steps.interior import Interior
from .._steps.newton import Newton
from .._steps.sweep import Sweep
from .._structure.objective import Objective
from .._structure.split import Splitting
from .._terms import Norms
from .admm_engine import ADMMEngine
from .base import Method, Recipe

FORM = "a sum of elementwise terms, maxima and norms of affine images of x"

# A Newton step is cheap if it takes no more than so many products, or reads so many numbers.
_CHEAP_PRODUCTS, _CHEAP_WORK = 50, 2e7
# Otherwise sweep first, for as long as some twenty Newton steps would take, within these limits.
_FEWEST_SWEEPS, _MOST_SWEEPS = 150, 300


class CoordinateADMM(Method):
    """ADMM for sums of terms of affine images of `x`, under linear constraints.

    A term is elementwise, a maximum, a sum of the k largest, a 2-norm or a nuclear norm.

    An epoch takes a prox step on the terms, then sweeps the blocks of `x` in random order. Sweeps
    are slow to gain the last digits, so the run ends with epochs that treat `x` as one block and
    take a Newton step on the active set. Where those are cheap, it begins with them.

    Args:
        blocks: N, the number of blocks in a sweep. None picks it for the backend. A norm of
            entries of `x` makes it 1.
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
        solver = choose_solver((n, d), cost, splitting.is_dense)
        if splitting.on_entries.size:
            partition = Partition(d, 1)
        elif self.blocks is None:
            rows = max(n, 0 if splitting.is_dense else splitting.cut.tail_cost)
            partition = Partition.for_backend(d, rows, cost, objective.devices)
        else:
            partition = Partition(d, self.blocks)
        cheap = solver.cost <= _CHEAP_PRODUCTS or solver.cost * cost <= _CHEAP_WORK
        sweeps = min(max(2 * solver.cost, _FEWEST_SWEEPS), _MOST_SWEEPS)
        sweeps = 0 if cheap and self.blocks is None else sweeps
        finish = self.finish and all(each.takes_newton for each in splitting.readings)
        return ADMMRecipe(partition, solver, sweeps if finish else None)


def _is_round(model: Model) -> bool:
    """Whether 2-norms are its only kinks. Newton's method then gives x more digits, sooner."""
    smooth = model.H.elementwise.is_smooth and model.g.elementwise.is_smooth
    return smooth and {type(joint) for joint in model.joints} == {Norms}


def _product_cost(splitting: Splitting) -> int:
    n, d = splitting.shape
    return n * d if splitting.is_dense else splitting.cut.source_cost + splitting.cut.tail_cost + d


class ADMMRecipe(Recipe):
    partition: Partition = static()
    solver: LinearSolver = static()
    sweeps: int | None = static()  # the epoch of the first Newton step

    def bind(self, objective: Objective) -> ADMMEngine:
        model = Model.bind(objective, self.solver)
        schedule: dict[int, Step] = {}
        if self.sweeps != 0:
            schedule[0] = Sweep.of(model, self.partition)
        if self.sweeps is not None:
            interior = model.is_piecewise and self.solver.is_direct and not _is_round(model)
            schedule[self.sweeps] = Interior() if interior else Newton()
        return ADMMEngine(
            model,
            model.eps,
            tuple(schedule.values()),
            tuple(schedule),
            bool(objective.structure.comparisons),
        )

    def describe(self, objective: Objective) -> dict[str, str]:
        splitting = objective.structure.splitting
        assert isinstance(splitting, Splitting)
        model = jax.eval_shape(lambda objective: Model.bind(objective, self.solver), objective)
        stages = [
            f"sweeps (N = {self.partition.count}, block size {self.partition.width})",
            f"Newton steps on all of x, by {self.solver.describe()}",
        ]
        epochs = {0: stages[1], None: stages[0]}.get(
            self.sweeps, f"{self.sweeps} " + ", then ".join(stages)
        )
        kinds = ("closed form" if terms.is_exact else "numerical" for terms in (model.H, model.g))
        matrix = "a dense" if splitting.is_dense else "an unformed"
        return {
            **splitting.describe(f"rows of {matrix} matrix"),
            "prox": "{} for the rows, {} for the entries of x".format(*kinds),
            "epochs": epochs,
        }

    def epoch_cost(self, objective: Objective) -> float:
        assert isinstance(objective.structure.splitting, Splitting)
        splitting = objective.structure.splitting
        products = 8 + (0 if self.sweeps is None else self.solver.cost)
        own = sum(each.cost for each in splitting.readings)
        return products * _product_cost(splitting) + 100 * sum(splitting.shape) + own
