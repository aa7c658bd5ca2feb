"""What `vmap`, `grad` and the progress bar cost: `python -m benchmarks.transforms`."""

import contextlib
import io
from typing import Any

import jax
import jax.numpy as jnp

import jaxrcs
from problems import _data

from ._timing import heading, is_quick, race, row


def measure(n: int, d: int, weight: float) -> None:
    A, b, _ = map(jnp.asarray, _data.m_estimator(n, d, 10, noise=1.0))
    weights = weight * jnp.geomspace(0.7, 1.4, 16)

    def fit(weight: Any, A: Any = A, **options: Any) -> jaxrcs.Solution:
        penalty = jaxrcs.penalties.l1(weight)
        return jaxrcs.solve(jaxrcs.models.robust_regression(A, b, penalty=penalty), **options)

    one, batch = jax.jit(fit), jax.jit(jax.vmap(fit, (0, None)))
    gradient = jax.jit(jax.grad(lambda weight, A: (fit(weight, A).x ** 2).sum()))
    assert batch(weights, A).converged.all() and jnp.isfinite(gradient(weights[8], A))
    batched, separate, jitted, single, derived = race(
        lambda: batch(weights, A),
        lambda: [fit(w) for w in weights],
        lambda: [one(w, A) for w in weights],
        lambda: one(weights[8], A),
        lambda: gradient(weights[8], A),
        rounds=5,
    )
    row(f"{n} × {d}: 16 separate solves / one vmap", f"{separate / batched:.2f}")
    row(f"{n} × {d}: 16 separate jitted solves / one vmap", f"{jitted / batched:.2f}")
    row(f"{n} × {d}: gradient / jitted solve", f"{derived / single:.2f}")


def progress_bar(epochs: int) -> None:
    problem = jaxrcs.models.robust_regression(*_data.m_estimator(500, 1000, 10)[:2])

    def run(progress: bool) -> jaxrcs.Solution:
        return jaxrcs.solve(
            problem, None, jaxrcs.RCS(), tol=0, max_epochs=epochs, progress=progress
        )

    with contextlib.redirect_stderr(io.StringIO()):
        shown, hidden = race(lambda: run(True), lambda: run(False), rounds=11)
    row("With the progress bar / without", f"{shown / hidden:.3f}")


if __name__ == "__main__":
    quick = is_quick(__doc__)
    jax.config.update("jax_enable_x64", True)
    heading("Transformations")
    measure(200, 20, 0.05)
    if not quick:
        measure(2000, 50, 0.02)
    progress_bar(10 if quick else 1000)
