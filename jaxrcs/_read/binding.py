"""The model of an objective: the problem itself if its rows are affine, or else its tangent."""

import dataclasses

from .._base.types import Point, Rows
from .._linalg import LinearSolver
from .._linalg.dense import ByColumns
from .._linalg.iterative import ConjugateGradients
from .._linalg.sparse import SparseFactor
from .._model import Model, Split
from ..operators import Operator
from .objective import Objective
from .rows.expansion import CG_STEPS, Expansion, is_dense
from .smooth_split import SmoothSplit
from .split import Splitting


def bind_model(objective: Objective, solver: LinearSolver) -> Model:
    """A stored matrix keeps the layout of the data."""
    structure, splitting = objective.structure, objective.structure.splitting
    assert isinstance(splitting, Splitting)

    def form(M: Operator) -> Operator:
        assert isinstance(solver, SparseFactor)
        return solver.colouring.matrix(M._mv, M._rmv, objective.dtype)

    own = form if isinstance(solver, SparseFactor) else None
    split = splitting.bind(objective.data, objective.presumed_even, form=own)
    declared, roundings = objective.is_declared_convex(), (structure.eps, structure.data_eps)
    return Model.of(split, declared, splitting.picked_rows, solver, *roundings)


def linearised(
    split: SmoothSplit, x: Point, s: Rows, near: Expansion, eps: float, sparse: SparseFactor | None
) -> Model:
    """Its rows are `s` at `x`."""
    plan = split.phi.plan
    solver = ByColumns(x.size, x.size) if is_dense(plan) else ConjugateGradients(2 * CG_STEPS)
    affine = Split(near.J, s - near.J._mv(x), *split[1:])
    model = Model.of(affine, None, None, sparse or solver, eps, max(eps, plan.flow.data_eps))
    return dataclasses.replace(model, blur=near.error)
