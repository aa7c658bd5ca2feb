"""The first and second derivatives of nonlinear rows, by whichever autodiff they allow."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.control import finite, irregular, ratio
from ..._base.types import Point, Rows
from ..._linalg.hessians import DenseHessian, Hessian, ImplicitHessian, SparseHessian
from ..._linalg.sparse import SparseFactor
from ...operators import Operator
from ...operators._dense import Dense
from ...operators._jacobian import Jacobian
from ...operators._sparse import Sparse
from .inner import Inner, InnerPlan

_LARGEST_DENSE, _MOST_STORED = 1024, 1 << 25  # entries of x, and of a Jacobian that is formed
_NARROW = 32  # a Jacobian with so few columns is no larger than the vectors of a step
_BATCH = 1 << 22  # numbers in the largest value of a batch of derivatives
CG_STEPS = 500  # cut off sooner, they leave multipliers that never balance
_GUIDED_STEPS = 50  # where a factorisation leaves them only the curvature to find
_CG_TOL = 1e-3  # further steps correct what is left


class Expansion(NamedTuple):
    """Around a point: the Jacobian, and the rounding error of the rows."""

    J: Operator
    error: Rows


def is_dense(plan: InnerPlan) -> bool:
    n, d = plan.rows, plan.flow.size
    small = d <= _NARROW or (d <= _LARGEST_DENSE and n * d <= _MOST_STORED)
    return small or not (plan.reverse and plan.is_batched)


def expand(phi: Inner, x: Point, s: Rows, eps: float, sparse: SparseFactor | None) -> Expansion:
    J = jacobian(phi, x, sparse)
    if isinstance(J, Dense):
        of_x = jnp.sqrt(((x[:, None] * J.columns) ** 2).sum(0))
    elif isinstance(J, Sparse):
        of_x = jnp.sqrt(J._squared_row_norms(x**2))
    else:
        of_x = abs(J._mv(irregular(x) * x))
    error = eps * jnp.maximum(of_x, abs(s))
    if phi.plan.forward:
        error = jnp.fmax(error, finite(phi.rounding(x)))
    return Expansion(J, error)


def jacobian(phi: Inner, x: Point, sparse: SparseFactor | None = None) -> Operator:
    plan, (n, d) = phi.plan, (phi.plan.rows, x.size)
    if sparse is not None:
        push = jax.linearize(phi, x)[1]
        return sparse.colouring.matrix(
            push, lambda y: jax.linear_transpose(push, x)(y)[0], x.dtype, plan.widest
        )
    if is_dense(plan) and plan.forward and (d <= 2 * n or not plan.reverse):
        return Dense(each_unit(plan, lambda v: jax.jvp(phi, (x,), (v,))[1], x))
    s, vjp = jax.vjp(phi, x)

    def pull(y: Rows) -> Point:
        return vjp(y)[0]

    if is_dense(plan):
        return Dense(each_unit(plan, pull, s).T)
    if plan.forward:
        linear = jax.linearize(phi, x)[1]
        return Jacobian(lambda v: linear(v), pull, (n, d))
    return Jacobian(lambda v: jax.linear_transpose(pull, s)(v)[0], pull, (n, d))


def gradient(phi: Inner, x: Point, y: Rows) -> Point:
    return jax.vjp(phi, x)[1](y)[0] if phi.plan.reverse else jacobian(phi, x)._rmv(y)


def curvature(
    phi: Inner, x: Point, y: Rows, lengths: Point, eps: float, sparse: SparseFactor | None = None
) -> Hessian:
    """The Hessian of `⟨y, phi⟩`. Differences over a share of `lengths` stand in for autodiff."""
    plan, slope = phi.plan, functools.partial(gradient, phi, y=y)

    def product(v: Point) -> Point:
        if plan.twice:
            return jax.jvp(slope, (x,), (v,))[1]
        return difference(slope, x, v, lengths, eps)

    if sparse is None and is_dense(plan):
        matrix = finite(each_unit(plan, product, x))
        return DenseHessian((matrix + matrix.T) / 2)
    linear = jax.linearize(slope, x)[1] if plan.twice else product
    if sparse is not None:
        return SparseHessian(linear, _GUIDED_STEPS, _CG_TOL, jnp.array(True), solver=sparse)
    return ImplicitHessian(linear, CG_STEPS, _CG_TOL, jnp.array(True))


def difference(
    function: Callable[[Point], Array], x: Point, v: Point, lengths: Point, eps: float
) -> Array:
    """The central difference along `v`, over the distance at which its two errors are equal."""
    step = ratio(eps ** (1 / 3), abs(ratio(v, lengths)).max(), 1.0)
    ends = lax.map(lambda sign: function(x + sign * step * v), jnp.array([1, -1], x.dtype))
    return jax.tree.map(lambda a: (a[0] - a[1]) / (2 * step), ends)


def each_unit(plan: InnerPlan, function: Callable[[Array], Array], like: Array) -> Array:
    """`function` of each unit vector, for as many at a time as memory allows."""

    def of_unit(i: Array) -> Array:
        return function((jnp.arange(like.size, dtype=jnp.int32) == i).astype(like.dtype))

    batches = -(-like.size * plan.widest // _BATCH) if plan.is_batched else like.size
    batch = -(-like.size // min(batches, like.size))
    index = jnp.arange(-(-like.size // batch) * batch, dtype=jnp.int32)
    if batch == 1:
        return lax.map(of_unit, index)
    if batch == like.size:
        return jax.vmap(of_unit)(index)
    found = lax.map(jax.vmap(of_unit), index.reshape(-1, batch))
    return found.reshape(index.size, -1)[: like.size]
