"""The least that JAX needs for quantile regression: one interior-point loop, with no checks.

It maximises `bᵀa` subject to `Aᵀa = (1 − q) Aᵀ1` and `0 ≤ a ≤ 1`, whose multipliers are `x`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

_TO_BOUNDARY, _MOST_STEPS = 0.995, 50


class Iterate(NamedTuple):
    """`low` and `high` are the prices of `a ≥ 0` and of `a ≤ 1`."""

    a: Array
    x: Array
    low: Array
    high: Array

    def gap(self) -> Array:
        return self.a @ self.low + (1 - self.a) @ self.high

    def moved(self, step: "Iterate") -> "Iterate":
        def length(*rates: Array) -> Array:
            return 1 / jnp.maximum(jnp.maximum(*rates).max() / _TO_BOUNDARY, 1)

        primal = length(-step.a / self.a, step.a / (1 - self.a))
        dual = length(-step.low / self.low, -step.high / self.high)
        prices = (now + dual * change for now, change in zip(self[1:], step[1:], strict=True))
        return Iterate(self.a + primal * step.a, *prices)


@jax.jit
def quantile_regression(A: Array, b: Array, q: float, tol: float) -> Array:
    def advance(carry: tuple[int, Iterate]) -> tuple[int, Iterate]:
        a, x, low, high = now = carry[1]
        weights, residuals = 1 / (low / a + high / (1 - a)), b - A @ x
        factor = cho_factor(A.T @ (weights[:, None] * A))

        def direction(at_low: Array | float, at_high: Array | float) -> Iterate:
            pull = residuals + at_low / a - at_high / (1 - a)
            dx = cho_solve(factor, (weights * pull + a - (1 - q)) @ A)
            da = weights * (pull - A @ dx)
            d_low, d_high = (at_low - low * da) / a - low, (at_high + high * da) / (1 - a) - high
            return Iterate(da, dx, d_low, d_high)

        trial = direction(0.0, 0.0)
        mu = (now.moved(trial).gap() / now.gap()) ** 3 * now.gap() / (2 * b.size)
        step = direction(mu - trial.a * trial.low, mu + trial.a * trial.high)
        return carry[0] + 1, now.moved(step)

    def goes_on(carry: tuple[int, Iterate]) -> Array:
        return (carry[0] < _MOST_STEPS) & (carry[1].gap() > tol * (carry[1].a - (1 - q)) @ b)

    margin = abs(b).mean()
    prices = jnp.maximum(-b, 0) + margin, jnp.maximum(b, 0) + margin
    start = Iterate(jnp.full_like(b, 1 - q), jnp.zeros_like(A[0]), *prices)
    return lax.while_loop(goes_on, advance, (0, start))[1].x
