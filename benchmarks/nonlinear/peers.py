"""scipy's solvers, given jitted functions and Jacobians."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

Solver = Callable[..., np.ndarray]  # from a start, a tolerance and any data of phi, to x
_MOST_STEPS = 1000


def _pieces(kind: str, z: Any) -> tuple[Array | float, Array]:
    """A smooth part, and a table whose rows' maxima add up to the rest of h."""
    smooth, z = z if kind == "plus_l1" else (0.0, z)
    if kind in ("l1", "plus_l1"):
        return smooth, jnp.stack([z, -z], 1)
    if kind == "linf":
        return smooth, jnp.concatenate([z, -z])[None]
    if kind == "max_of_norms":
        return smooth, jnp.linalg.norm(z, axis=1)[None]
    if kind == "sum_of_norms":
        return smooth, jnp.linalg.norm(z, axis=1)[:, None]
    return smooth, jnp.atleast_2d(z)


def slsqp(kind: str, phi: Callable[..., Any]) -> Solver:
    """On the epigraph: one more variable above each maximum."""

    def flat(x: Array, *data: Array) -> Array:
        smooth, table = _pieces(kind, phi(x, *data))
        return jnp.append(table, smooth)

    values, jacobian = jax.jit(flat), jax.jit(jax.jacfwd(flat))
    tops = jax.jit(lambda *args: _pieces(kind, phi(*args))[1].max(1))

    def solve(x0: np.ndarray, tol: float, *data: np.ndarray) -> np.ndarray:
        d, t0 = len(x0), np.asarray(tops(x0, *data))
        f, J = (
            _remembering(lambda v, g=g: np.asarray(g(v[:d], *data))) for g in (values, jacobian)
        )
        v0 = np.append(x0, t0)
        above = np.repeat(np.eye(t0.size), (f(v0).size - 1) // t0.size, 0)
        rows = {
            "type": "ineq",
            "fun": lambda v: above @ v[d:] - f(v)[:-1],
            "jac": lambda v: np.hstack([-J(v)[:-1], above]),
        }
        return optimize.minimize(
            lambda v: f(v)[-1] + v[d:].sum(),
            v0,
            jac=lambda v: np.append(J(v)[-1], np.ones(t0.size)),
            method="SLSQP",
            constraints=rows,
            options={"ftol": tol, "maxiter": _MOST_STEPS},
        ).x[:d]

    return solve


def least_squares(phi: Callable[..., Array], **options: Any) -> Solver:
    values, jacobian = jax.jit(phi), jax.jit(jax.jacfwd(phi))

    def solve(x0: np.ndarray, tol: float, *data: np.ndarray) -> np.ndarray:
        return optimize.least_squares(
            lambda x: np.array(values(x, *data)),
            x0,
            lambda x: np.array(jacobian(x, *data)),
            ftol=tol,
            xtol=tol,
            gtol=tol,
            **options,
        ).x

    return solve


def _remembering(function: Callable[[np.ndarray], np.ndarray]) -> Callable[..., np.ndarray]:
    """SLSQP asks for the objective and the constraints at each point in turn."""
    last: dict[bytes, np.ndarray] = {}

    def call(v: np.ndarray) -> np.ndarray:
        if (key := v.tobytes()) not in last:
            last.clear()
            last[key] = function(v)
        return last[key]

    return call
