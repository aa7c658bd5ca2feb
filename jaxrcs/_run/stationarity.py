"""The paper's measure of stationarity for weakly convex problems."""

from typing import Any

import jax
import jax.numpy as jnp

from .._base.checks import lists_to_arrays, require_range
from .._base.control import ratio
from .._base.problem import Composite
from .._base.types import Point, PyTree, Scalar
from .._certify.status import Status
from .._structure.objective import Objective, trace
from .._structure.split import Splitting
from .solve import solve


def stationarity(problem: Composite, x: PyTree, smoothing: Any = None) -> Scalar:
    """`‖∇f_λ(x)‖ = ‖x − prox_λf(x)‖ / λ`, which is zero exactly at the critical points of f.

    `smoothing` is λ, and must be below 1/ρ. The default is 1/(2ρ), or 1 for a convex problem, with
    ρ from `weak_convexity` or read off the terms. The prox takes one `solve`: precise where
    `CoordinateADMM` applies (NaN if that fails), and an estimate by `RCS` elsewhere.

    >>> absolute = Composite(h=jnp.abs, phi=lambda x: x)
    >>> round(float(stationarity(absolute, 3.0)), 2), round(float(stationarity(absolute, 0.25)), 2)
    (1.0, 0.25)
    """
    x = lists_to_arrays(x)
    objective = trace(problem, x)
    layout = objective.layout
    centre = layout.flatten(x)
    if smoothing is None:
        rho = problem.weak_convexity
        rho = _weak_convexity(objective, centre) if rho is None else jnp.asarray(rho, layout.dtype)
        smoothing = ratio(0.5, rho, 1.0)
    smoothing = require_range("smoothing", smoothing, 0, open_below=True)

    def penalty(point: PyTree) -> Scalar:
        pairs = zip(jax.tree.leaves(point), jax.tree.leaves(layout.unflatten(centre)), strict=True)
        distance = sum(((a - b) ** 2).sum() for a, b in pairs) / (2 * smoothing)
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
    if not isinstance(splitting, Splitting):
        raise ValueError(
            f"ρ cannot be read off this problem, since {splitting}. "
            "Declare Composite(..., weak_convexity=ρ), or pass smoothing=."
        )
    M, c, H, g, _ = splitting.bind(objective.data, even=True)  # scaling rows leaves ρ as it is
    down = H.curvatures(M._mv(x) + c)[0]

    def power(_: int, v: Point) -> Point:
        return M._rmv(down * M._mv(ratio(v, jnp.linalg.norm(v))))

    top = jax.lax.fori_loop(0, 50, power, jax.random.normal(jax.random.key(0), x.shape, x.dtype))
    return jnp.linalg.norm(top) + g.curvatures(x)[0].max()
