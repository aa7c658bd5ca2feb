"""Linear dependencies that rounding the data to float32 has broken, and float64 would see.

Shares beside an intercept are collinear but for their last bits, which a fit would use by sending x
far out. Supplies and demands no longer add up to the same total, so no transport is feasible.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import finite, irregular, ratio, when
from .._base.types import Point, Rows, Scalar
from .._base.weights import Weights
from .._model.model import Model
from .._model.rounding import DATA_ERROR
from .._model.terms import Constraints, Terms

_ITERATIONS = 3
_FIRMER = 1e6  # the weight of a row whose offset is zero, and so was not rounded
_EXACT = 1e-4  # of a rounding: columns that are nearer than that are dependent as they stand


def restored(model: Model) -> Model:
    """With the `collinearity` that steps and bounds allow for, and with equalities that agree."""
    c = _consistent_offsets(model) if model.is_constrained else model.c
    return dataclasses.replace(model, c=c, collinearity=_collinearity(model))


def _consistent_offsets(model: Model) -> Rows:
    """`c` less the least-squares residual of the equalities, if that is no more than rounding."""
    constraints, placement = next(model.H.find(Constraints))
    equal = placement.scatter((constraints.is_equality & constraints.present).astype(model.c.dtype))

    def projected() -> Rows:
        W = equal * jnp.where(model.c == 0, _FIRMER, 1)
        solve = model.solver.factor(
            model.M, Weights(W), Weights(model.norms * model.solver.floor(model.eps))
        )

        def refine(_: int, residual: Rows) -> Rows:
            return ratio(solve(jnp.zeros_like(model.norms), residual)[1], W)

        residual = lax.fori_loop(0, _ITERATIONS, refine, equal * model.c) * (model.c != 0)
        error = DATA_ERROR * model.data_eps * abs(model.c)
        return jnp.where(residual @ residual <= abs(residual) @ error, model.c - residual, model.c)

    return when(equal.sum() > 1, projected, model.c)


def _collinearity(model: Model) -> Scalar:
    """The least singular value of the free columns, scaled, if rounding explains it; or else 0.

    A few one-sided rows, such as limits, are left out: they stop x in one direction at most.
    """
    eps, roots = model.eps, jnp.sqrt(model.norms)
    free = ~_is_two_sided(model.g, roots) & ~model.empty
    rows = _is_two_sided(model.H, model.c)
    rows = jnp.where(rows.sum() >= roots.size, rows, True).astype(roots.dtype)

    def by_inverse_iteration() -> Scalar:
        D = Weights(model.norms * jnp.where(free, model.solver.floor(eps), eps**-2))
        solve = model.solver.factor(model.M, Weights(rows), D)

        def iterate(_: int, v: Point) -> Point:
            v = solve(model.norms * v)[0]
            return ratio(v, jnp.linalg.norm(roots * v))

        v = lax.fori_loop(0, _ITERATIONS, iterate, irregular(roots) / roots)
        least = finite(jnp.linalg.norm(rows * model.M._mv(v)))
        return jnp.where((least > _EXACT * model.data_eps) & (least < model.data_eps), least, 0)

    return when(free.sum() > 1, by_inverse_iteration, jnp.zeros((), roots.dtype))


def _is_two_sided(terms: Terms, like: Array) -> Array:
    """Whether each term rises both ways."""
    low, high = terms.slopes(like)
    return jnp.broadcast_to((low < 0) & (high > 0), like.shape)
