"""The model of an objective: the problem itself if its rows are affine, or else its tangent."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._base.types import Flag, Point, Rows, Scalar
from .._linalg import LinearSolver
from .._linalg.dense import ByColumns
from .._linalg.iterative import ConjugateGradients
from .._linalg.separable import Corner, Separable
from .._linalg.sparse import SparseFactor
from .._model import Model, Split
from .._model.quadratic import QuadraticForm
from ..operators import Operator
from ..operators._dense import Dense
from .foresight import Foreseen
from .objective import Objective
from .rows.expansion import CG_STEPS, Expansion, is_dense
from .smooth_split import SmoothSplit
from .split import Splitting
from .terms.products import Products

_MOST_FORMED = 1 << 20  # numbers in the products that form a small matrix, or in a batch of them


def bind_model(objective: Objective, solver: LinearSolver, seen: Foreseen | None = None) -> Model:
    """A stored matrix keeps the layout of the data."""
    structure, splitting = objective.structure, objective.structure.splitting
    assert isinstance(splitting, Splitting)
    form = _former(splitting, solver, objective.dtype, structure.lifting is not None)
    known, tables = (seen.convex, seen.trimmed()) if seen else (None, (None, None))
    split = splitting.bind(objective.data, objective.presumed_even, form=form, tables=tables)
    if split.P is not None:
        P, constant = quadratic_form(split.P, solver)
        P = P if known else P.tested(structure.data_eps)
        split = split._replace(P=P, constant=split.constant + constant)
    declared, roundings = objective.is_declared_convex(), (structure.eps, structure.data_eps)
    if structure.lifting is None:
        return Model.of(split, declared, splitting.picked_rows, solver, *roundings, known)
    # Convexity is no longer a case to tell apart, but a condition of the problem being valid.
    model = Model.of(split, None, splitting.picked_rows, solver, *roundings, known)
    convex = model.convex & structure.lifting.is_sound(objective.data)
    tight = structure.lifting.bind_tight(objective.data)
    return dataclasses.replace(model, convex=convex, known_convex=True, tight=tight)


def is_formed(splitting: Splitting) -> bool:
    """Whether M is small enough to be made dense, although it is made of no dense matrices."""
    n, d = splitting.shape
    return not splitting.is_stored and d * max(n, splitting.cut.tail_cost) <= _MOST_FORMED


def _former(
    splitting: Splitting, solver: LinearSolver, dtype: Any, is_lifted: bool
) -> Callable[[Operator], Operator] | None:
    if isinstance(solver, SparseFactor):
        return lambda M: solver.colouring.matrix(M._mv, M._rmv, dtype)
    if isinstance(solver, Separable):
        return lambda M: solver.matrix(M, dtype)
    if solver.is_direct and (is_lifted or is_formed(splitting)):
        return lambda M: Dense(jax.vmap(M._mv)(jnp.eye(M.shape[1], dtype=dtype)))
    return None


def quadratic_form(products: Products, solver: LinearSolver) -> tuple[QuadraticForm, Scalar]:
    """And the value of the products at the origin."""
    flow, widest = products.plan.flow, products.plan.widest
    origin = jnp.zeros(flow.size, flow.dtype)
    q, times = jax.linearize(products.slope, origin)
    matrix: Any
    if isinstance(solver, SparseFactor):
        assert solver.of_square is not None
        matrix = solver.of_square.matrix(times, times, flow.dtype, widest)
        diagonal = matrix._diagonal()
    else:
        count = solver.leading if isinstance(solver, Separable) else flow.size
        units, batch = jnp.eye(count, flow.size, dtype=flow.dtype), max(_MOST_FORMED // widest, 1)
        lines = (
            jax.lax.map(times, units, batch_size=batch) if batch < count else jax.vmap(times)(units)
        )
        matrix, diagonal = Dense(lines[:, :count], by_rows=True), (lines * units).sum(1)
        if isinstance(solver, Separable):
            matrix, diagonal = Corner(matrix, flow.size), jnp.pad(diagonal, (0, flow.size - count))
    return QuadraticForm(matrix, diagonal, q, solver), products.value(origin)


def is_semidefinite(objective: Objective, solver: LinearSolver) -> Flag:
    """Whether the quadratic term is."""
    splitting = objective.structure.splitting
    assert isinstance(splitting, Splitting) and splitting.products
    constant, pull = splitting.head.linearise(objective.data)
    products = splitting.products.bind(objective.data, pull(jnp.ones_like(constant)))
    return quadratic_form(products, solver)[0].tested(objective.structure.data_eps).is_convex()


def linearised(
    split: SmoothSplit, x: Point, s: Rows, near: Expansion, eps: float, sparse: SparseFactor | None
) -> Model:
    """Its rows are `s` at `x`."""
    plan = split.phi.plan
    solver = ByColumns(x.size, x.size) if is_dense(plan) else ConjugateGradients(2 * CG_STEPS)
    affine = Split(near.J, s - near.J._mv(x), *split[1:])
    model = Model.of(affine, None, None, sparse or solver, eps, max(eps, plan.flow.data_eps))
    return dataclasses.replace(model, row_error=near.error)
