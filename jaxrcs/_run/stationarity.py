"""The paper's measure of stationarity for weakly convex problems."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._base.checks import require_range
from .._base.control import finite, irregular, ratio
from .._base.problem import Composite
from .._base.types import Point, PyTree, Rows, Scalar
from .._certify.status import Status
from .._methods.prox_linear import method as prox_linear
from .._methods.prox_linear.locality import or_one
from .._methods.rcs.method import RCS
from .._read.objective import Objective, trace
from .._read.rows import expansion
from .._read.split import Splitting
from .posing import Problem, pose
from .solve import solve


def stationarity(problem: Problem, x: PyTree, smoothing: Any = None) -> Scalar:
    """`‖∇f_λ(x)‖ = ‖x − prox_λf(x)‖ / λ`, which is zero exactly at the critical points of f.

    `smoothing` is λ, and must be below 1/ρ. The default is 1/(2ρ), or 1 for a convex problem, with
    ρ from `weak_convexity` or read off the terms. The prox takes one `solve`: precise where
    `CoordinateADMM` or `ProxLinear` applies (NaN if that fails), and an estimate by `RCS`
    elsewhere. Where Φ is nonlinear, ρ is that of the neighbourhood of `x`.

    >>> absolute = Composite(h=jnp.abs, phi=lambda x: x)
    >>> round(float(stationarity(absolute, 3.0)), 2), round(float(stationarity(absolute, 0.25)), 2)
    (1.0, 0.25)
    """
    problem, x, _ = pose(problem, x, RCS())  # under which no model replaces x by its own start
    objective = trace(problem, x)
    layout = objective.layout
    centre = layout.flatten(x)
    if smoothing is None:
        rho = problem.weak_convexity
        rho = _weak_convexity(objective, centre) if rho is None else jnp.asarray(rho, layout.dtype)
        smoothing = ratio(0.5, rho, 1.0)
    smoothing = require_range("smoothing", smoothing, 0, open_below=True)

    def penalty(point: PyTree) -> Scalar:
        moves = jax.tree.leaves(jax.tree.map(jnp.subtract, point, layout.unflatten(centre)))
        parts = [p for m in moves for p in ((m.real, m.imag) if jnp.iscomplexobj(m) else (m,))]
        distance = sum((part**2).sum() for part in parts) / (2 * smoothing)
        return distance if problem.penalty is None else distance + problem.penalty(point)

    proximal = Composite(
        problem.h,
        problem.phi,
        subgradient=problem.subgradient,
        penalty=penalty,
        constraints=problem.constraints,
    )
    solution = solve(proximal, x, tol=objective.structure.eps**0.8)
    failed = (solution.status >= Status.DIVERGED) | (
        (solution.status == Status.MAX_EPOCHS) & (solution.method != "RCS")
    )
    return jnp.where(
        failed, jnp.nan, jnp.linalg.norm(layout.flatten(solution.x) - centre) / smoothing
    )


def _weak_convexity(objective: Objective, x: Point) -> Scalar:
    """The top eigenvalue of `Mᵀ diag(ρⱼ) M`, plus the penalty's ρ."""
    splitting = objective.splitting()
    if not isinstance(splitting, Splitting) or splitting.products:
        cause = prox_linear.objection(objective)
        if cause is None:
            return _local_weak_convexity(objective, x)
        raise ValueError(
            f"ρ cannot be read off this problem, since {cause}. "
            "Declare Composite(..., weak_convexity=ρ), or pass smoothing=."
        )
    M, c, H, g = splitting.bind(objective.data, even=True)[:4]  # scaling rows leaves ρ as it is
    down = H.curvatures(M._mv(x) + c)[0]

    return _largest(lambda v: M._rmv(down * M._mv(v)), x) + g.curvatures(x)[0].max()


@jax.jit
def _local_weak_convexity(objective: Objective, x: Point) -> Scalar:
    """The same with J for M, plus the curvature of Φ under the slopes at `x`, and under irregular
    ones of the sizes that the terms can have."""
    splitting, eps = objective.structure.smooth_splitting, objective.structure.eps
    phi, H, g, _ = splitting.bind_smooth(objective.data)
    s, J = phi(x), expansion.jacobian(phi, x)
    down, here = H.curvatures(s)[0], finite(H.slope(s))

    def bending(y: Rows) -> Scalar:
        return _largest(expansion.curvature(phi, x, y, or_one(x), eps).times, x)

    others = H.clip(irregular(s) * abs(here).max())
    rho = jax.lax.map(bending, jnp.stack([here, finite(others)])).max()
    return rho + _largest(lambda v: J._rmv(down * J._mv(v)), x) + g.curvatures(x)[0].max()


def _largest(product: Callable[[Point], Point], like: Point) -> Scalar:
    """The size of a symmetric map's largest eigenvalue."""

    def power(_: int, v: Point) -> Point:
        return product(ratio(v, jnp.linalg.norm(v)))

    start = jax.random.normal(jax.random.key(0), like.shape, like.dtype)
    return jnp.linalg.norm(jax.lax.fori_loop(0, 50, power, start))
