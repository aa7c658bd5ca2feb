"""The runs that release 0.2 stored in `tests/checkpoints`: each method and kind of step.

They must open in every later release, so these problems stay as they are.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
import optax

from jaxrcs import RCS, Composite, CoordinateADMM, losses, models, penalties

DTYPES = "float64", "float32"


@cache
def data(n, d, dtype):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(n, d))
    planted = rng.normal(size=d) * (np.arange(d) < 8)
    return A.astype(dtype), (A @ planted + rng.laplace(size=n)).astype(dtype)


def runs(dtype):
    """name: the problem, x0, the method, and the epochs after which the run was stored."""
    (A, b), zeros = data(60, 5, dtype), np.zeros(5, dtype)
    lasso = models.robust_regression(A, b, penalty=penalties.l1(0.1))
    t = np.linspace(0, 5, 60, dtype=dtype)
    decay = (3 * np.exp(-1.2 * t) + b / 50).astype(dtype)
    walk = np.cumsum(data(300, 2, dtype)[1], dtype=dtype)
    features, scores = data(900, 120, dtype)

    def absolute(r):
        return jnp.abs(r).mean()

    def trimmed(r):
        return jnp.sort(jnp.abs(r))[:45].mean()

    def residuals(x):
        return A @ x - b

    def curve(p):
        return p[0] * jnp.exp(-p[1] * t) - decay

    def broken_line(p):
        return p[0] + p[1] * jnp.maximum(t - p[2], 0) - decay

    def trend(x):
        return ((x - walk) ** 2).sum() + 5 * jnp.abs(jnp.diff(x, 2)).sum()

    power = Composite(lambda r: (jnp.abs(r) ** 1.5).mean(), residuals, weak_convexity=0)
    simplex = Composite(
        lambda r: jnp.abs(r).max(), residuals, constraints=lambda x: (x.sum() == 1, x >= 0)
    )
    wide = models.robust_regression(*data(400, 700, dtype), penalty=penalties.l1(0.2))
    limited = Composite(absolute, curve, constraints=lambda p: p[0] / p[1] <= 2)
    return {
        "interior": (lasso, zeros, None, 3),
        "converged": (lasso, zeros, None, 3000),
        "sweep": (lasso, zeros, CoordinateADMM(2), 7),
        "newton": (power, zeros, None, 2),
        "majorised": (models.robust_regression(A, b, losses.mcp), zeros, None, 4),
        "constrained": (simplex, zeros, None, 3),
        "row-sweep": (models.svm(features, np.sign(scores), 0.02), None, None, 1),
        "working-set": (models.robust_regression(*data(16000, 8, dtype)), None, None, 1),
        "narrow-set": (wide, None, None, 30),
        "sparse-factor": (trend, np.zeros(300, dtype), None, 3),
        "prox-linear": (limited, np.ones(2, dtype), None, 2),
        "relay": (Composite(absolute, broken_line), np.array([1, -0.1, 1], dtype), None, 2),
        "rcs": (lasso, zeros, RCS(5, average=True), 10),
        "optimizer": (lasso, zeros, RCS(2, optimizer=optax.adam(0.05)), 10),
        "picked-rcs": (Composite(trimmed, residuals), zeros, None, 10),
    }
