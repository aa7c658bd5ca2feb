"""The model problem that stands for one with nonlinear rows, at a point."""

import dataclasses

from .._base.types import Point, Rows
from .._linalg.dense import ByColumns
from .._linalg.iterative import ConjugateGradients
from .._linalg.sparse import SparseFactor
from .._structure.smooth_split import SmoothSplit
from .._structure.split import Split
from .expansion import CG_STEPS, Expansion, is_dense
from .model import Model


def linearised(
    split: SmoothSplit, x: Point, s: Rows, near: Expansion, eps: float, sparse: SparseFactor | None
) -> Model:
    """Its rows are `s` at `x`."""
    plan = split.phi.plan
    solver = ByColumns(x.size, x.size) if is_dense(plan) else ConjugateGradients(2 * CG_STEPS)
    affine = Split(near.J, s - near.J._mv(x), *split[1:])
    model = Model.of(affine, None, None, sparse or solver, eps, max(eps, plan.flow.data_eps))
    return dataclasses.replace(model, blur=near.error)
