"""Epochs of warm and cold solves in closed-loop control: `python -m benchmarks.control`.

A double integrator in the plane is brought to rest at the origin, under limits on thrust and speed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrcs import Composite, solve

from ._timing import heading, is_quick, row

HORIZON = 20
_A = np.eye(4) + 0.1 * np.eye(4, k=2)
_B = np.vstack([0.005 * np.eye(2), 0.1 * np.eye(2)])
_POWERS = np.array([np.linalg.matrix_power(_A, k) for k in range(HORIZON + 1)])
_RESPONSE = np.block(
    [[(i >= j) * _POWERS[abs(i - j)] @ _B for j in range(HORIZON)] for i in range(HORIZON)]
)


def by_matrix(start: np.ndarray, thrusts: Array) -> Array:
    return _POWERS[1:] @ start + (_RESPONSE @ thrusts.ravel()).reshape(HORIZON, 4)


def by_scan(start: np.ndarray, thrusts: Array) -> Array:
    return jax.lax.scan(lambda x, u: (_A @ x + _B @ u,) * 2, start, thrusts)[1]


def kinked(states: Array, thrusts: Array) -> Array:
    return jnp.abs(states).max(1).sum() + 0.1 * jnp.abs(thrusts).sum()


def quadratic(states: Array, thrusts: Array) -> Array:
    return (states**2).sum() + 0.1 * (thrusts**2).sum()


class Loop(NamedTuple):
    warm_epochs: int
    cold_epochs: int
    unconverged: int  # warm solves
    worst: float  # relative difference of the two values


def closed_loop(cost: Callable[..., Array], rollout: Callable[..., Array], steps: int) -> Loop:
    def problem(start: np.ndarray) -> Composite:
        def limits(thrusts: Array) -> Any:
            speeds = rollout(start, thrusts)[:, 2:]
            return thrusts <= 1, thrusts >= -1, speeds <= 1, speeds >= -1

        return Composite(lambda u: cost(rollout(start, u), u), constraints=limits)

    rng, zeros = np.random.default_rng(0), np.zeros((HORIZON, 2))
    x, found = np.array([3.0, -2, 0, 0.5]), Loop(0, 0, 0, 0.0)
    warm = solve(problem(x), zeros)
    for _ in range(steps):
        x = _A @ x + _B @ np.asarray(warm.x[0], float) + 1e-3 * rng.normal(size=4)
        cold, warm = solve(problem(x), zeros), solve(problem(x), zeros, state=warm.state)
        found = Loop(
            found.warm_epochs + warm.epochs,
            found.cold_epochs + cold.epochs,
            found.unconverged + (not warm.converged),
            max(found.worst, abs(float(warm.value / cold.value) - 1)),
        )
    return found


if __name__ == "__main__":
    quick = is_quick(__doc__)
    heading("Closed-loop control: warm / cold epochs, and warm solves that did not converge")
    for rollout in (by_matrix, by_scan)[: 1 if quick else None]:
        for cost in (kinked, quadratic)[: 1 if quick else None]:
            for wide in True, False:
                with jax.enable_x64(wide):
                    loop = closed_loop(cost, rollout, 3 if quick else 100)
                name = f"{cost.__name__}, {rollout.__name__}, float{64 if wide else 32}"
                share = loop.warm_epochs / loop.cold_epochs
                row(
                    name,
                    f"{loop.warm_epochs} / {loop.cold_epochs} = {share:.2f}; {loop.unconverged}",
                )
