"""What nonlinear rows add to the derivatives: their curvature, and how the data tilt them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._base.control import ratio
from .._base.limits import require_memory
from .._base.types import Point, Rows, Scalar
from .._linalg.sparse import SparseFactor
from .._model import Model
from .._read.binding import linearised
from .._read.objective import Objective
from .._read.rows import expansion
from .._read.rows.inner import Inner

_Zero = jax.custom_derivatives.SymbolicZero


def curved_model(
    objective: Objective, x: Point, y: Rows, size: Scalar, lengths: Any, sparse: SparseFactor | None
) -> Model:
    """The linearisation at a solution, with the Hessian of `⟨y, Φ⟩` as its quadratic term."""
    splitting, eps = objective.structure.smooth_splitting, objective.structure.eps
    split = splitting.bind_smooth(objective.data)
    s = split.phi(x)
    model = linearised(split, x, s, expansion.expand(split.phi, x, s, eps, sparse), eps, sparse)
    hessian = expansion.curvature(split.phi, x, y, lengths, eps, sparse)
    # The column of a smooth part of f is its gradient, which vanishes. Its curvature does not.
    curved = abs(hessian.sizes(1 / lengths)) * ratio(size, y @ y)
    P, norms = dataclasses.replace(hessian, centre=x), model.g.pooled(model.norms + curved)
    return dataclasses.replace(model, P=P, norms=norms)


def rows_and_pull(phi: Inner, x: Point, y: Rows, lengths: Point, eps: float) -> tuple[Rows, Point]:
    """`Φ(x)` and `Jᵀy`, in a form that can be differentiated in the data of `phi`."""

    def both(phi: Inner, x: Point, y: Rows, lengths: Point) -> tuple[Rows, Point]:
        return phi(x), expansion.gradient(phi, x, y)

    if phi.plan.twice:
        return both(phi, x, y, lengths)

    def by_matrices(primals: Any, tangents: Any) -> Any:
        """With first derivatives alone, each row and each entry of x takes a pass of its own."""
        phi, x, y, lengths = primals
        leaves, tree = jax.tree.leaves(phi), jax.tree.structure(phi)
        seeds = dict(enumerate(jax.tree.leaves(tangents[0])))
        seeds = {i: t for i, t in seeds.items() if not isinstance(t, _Zero)}
        data, unravel = ravel_pytree({i: leaves[i] for i in seeds})
        require_memory(
            (y.size + x.size) * data.nbytes,
            "The derivative of a phi that has no second derivatives",
            "Differentiate in fewer numbers, or give phi a custom_jvp.",
        )

        def of_data(data: Point, x: Point) -> Rows:
            chosen = unravel(data)
            return jax.tree.unflatten(tree, [chosen.get(i, a) for i, a in enumerate(leaves)])(x)

        def pull(x: Point, y: Rows) -> Point:
            return jax.vjp(lambda data: of_data(data, x), data)[1](y)[0]

        def mixed(v: Point) -> Point:
            return expansion.difference(lambda x: pull(x, y), x, v, lengths, eps)

        of_rows = expansion.each_unit(phi.plan, lambda unit: pull(x, unit), y)
        seed = ravel_pytree(seeds)[0]
        moves = of_rows @ seed, expansion.each_unit(phi.plan, mixed, x) @ seed
        return both(*primals), tuple(jnp.real(each).astype(x.dtype) for each in moves)

    function = jax.custom_jvp(both)
    function.defjvp(by_matrices, symbolic_zeros=True)
    return function(phi, x, y, lengths)
