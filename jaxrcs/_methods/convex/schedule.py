"""Which steps a problem gets. It follows from shapes and kinds of terms, never from numbers."""

from typing import NamedTuple

from ..._base.blocks import Partition
from ..._linalg import LinearSolver
from ..._linalg.sparse import SparseFactor
from ..._model import Model
from ..._model.terms import Norms, Piecewise
from ..._steps.base import Step
from ..._steps.interior.step import Interior
from ..._steps.newton import Newton
from ..._steps.row_sweep import RowSweep
from ..._steps.sweep import Sweep
from ..._steps.working_set import NarrowSet, WorkingSet

# A factorisation is cheap if it takes no more than so many products, or reads so many numbers.
_CHEAP_PRODUCTS, _CHEAP_WORK = 50, 2e7
# Otherwise sweep first, for as long as some twenty Newton steps would take, within these limits.
_FEWEST_SWEEPS, _MOST_SWEEPS = 150, 300
# Where a step takes so many products, so many compiled sweeps pay if they thin out the columns.
_SPARSE_PRODUCTS, _THINNING_SWEEPS = 16, 50
_THINNING_WORK = 1e7  # below this, the milliseconds that they save are not worth compiling them
_VECTOR_WORK = 100  # numbers that a Newton step reads for each row and column, beside the matrix
_SMALL_WORK = 5e5  # below this a whole run takes a few milliseconds, and one step is enough
# Times cheaper, that a step must be on a working set: it takes three rounds, or one after sweeps.
_SAVING, _SAVING_AFTER_SWEEPS = 8, 3


class Menu(NamedTuple):
    """What the options and the structure allow.

    Attributes:
        partition: for sweeps by blocks.
        product_cost: the numbers that one product reads.
        compiled: whether single rows and columns can be swept in a compiled loop.
        whole: whether the matrix is stored, on one device.
        chosen: whether the user chose the blocks.
        finish: whether Newton steps may be taken.
    """

    partition: Partition
    product_cost: int
    compiled: bool
    whole: bool
    chosen: bool
    finish: bool


def schedule(model: Model, menu: Menu) -> tuple[Model, tuple[Step, ...]]:
    """The steps in their order, and the model laid out for the first."""
    H, g, solver = model.H, model.g, model.solver
    if model.tight is not None:
        return model, (Interior.of(model),)
    by_columns = menu.compiled and isinstance(g, Piecewise)
    partition = None if by_columns else menu.partition
    if not menu.finish:
        model = model.laid(Sweep.by_rows)
        return model, (Sweep.of(model, partition, None),)

    work = solver.cost * menu.product_cost + _VECTOR_WORK * sum(model.M.shape)
    plain = isinstance(H, Piecewise) and isinstance(g, Piecewise) and model.P is None
    free = plain and menu.whole and not menu.chosen and work > _SMALL_WORK
    sweeps_rows = free and menu.compiled and RowSweep.fits(model)

    thinning = free and by_columns and not g.is_smooth and solver.cost >= _SPARSE_PRODUCTS
    thinning = thinning and work > _THINNING_WORK and bool(_paying(WorkingSet, model, True, work))
    most = 0 if model.P else _count_sweeps(solver, menu) or thinning * _THINNING_SWEEPS
    narrow = _paying(NarrowSet, model, True, work) if thinning else None
    part = _paying(WorkingSet, model, most > 0, work) if free else None

    as_it_is = (part or isinstance(solver, SparseFactor)) and not most
    model = model.laid(True if sweeps_rows else None if as_it_is else False)
    interior = model.is_piecewise and solver.is_direct and not _is_round(model)
    steps = (
        RowSweep.of(model, menu.product_cost, work) if sweeps_rows else None,
        Sweep.of(model, partition, most) if most else None,
        narrow,
        part,
        Interior.of(model) if interior else Newton(),
    )
    return model, tuple(step for step in steps if step)


def _count_sweeps(solver: LinearSolver, menu: Menu) -> int:
    """The most that come before Newton steps on all of x."""
    few = isinstance(solver, SparseFactor) or (solver.is_direct and solver.cost <= _CHEAP_PRODUCTS)
    if (few or solver.cost * menu.product_cost <= _CHEAP_WORK) and not menu.chosen:
        return 0
    if not solver.is_direct:  # its cost is only a limit, within which large problems gain little
        return _MOST_SWEEPS
    return min(max(2 * solver.cost, _FEWEST_SWEEPS), _MOST_SWEEPS)


def _paying(kind: type[WorkingSet], model: Model, after_sweeps: bool, work: float) -> Step | None:
    """A working set of this kind, if its steps take far less than the `work` of a full one."""
    part = kind.for_model(model, after_sweeps)
    if part is None:
        return None
    own = part.work + _VECTOR_WORK * (part.rows + part.columns)
    saving = _SAVING_AFTER_SWEEPS if after_sweeps else _SAVING
    return part if saving * own <= work else None


def _is_round(model: Model) -> bool:
    """Whether 2-norms are its only kinks. Newton's method then gives x more digits, sooner."""
    smooth = model.H.elementwise.is_smooth and model.g.elementwise.is_smooth
    return smooth and model.P is None and {type(joint) for joint in model.joints} == {Norms}
