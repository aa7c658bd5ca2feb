"""What the first call costs, and what later ones add: `python -m benchmarks.calls`."""

import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import qpax
from jax import Array

from jaxrcs import Composite, losses, models, solve
from problems import _data

from . import bare, counts
from ._timing import apart, heading, is_quick, race, row

Q = 0.8
A, b, _ = _data.m_estimator(500, 13, 13, noise=1.0)


def quantile() -> Composite:
    return models.robust_regression(A, b, lambda r: losses.quantile(r, Q))


def absolute_fit(A: Array, b: Array, **options: Any) -> Array:
    return solve(lambda x: jnp.abs(A @ x - b).sum(), jnp.zeros(A.shape[1]), **options).x


def quadratic_programme(P: Array, q: Array, E: Array, e: Array, G: Array, h: Array) -> Array:
    problem = Composite(
        lambda x: x @ P @ x / 2 + q @ x, constraints=lambda x: (E @ x == e, G @ x <= h)
    )
    return solve(problem, jnp.zeros_like(q)).x


def dense_programme(d: int) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    F, E, G = (rng.normal(size=(rows, d)) for rows in (d, d // 4, d))
    q, x = rng.normal(size=(2, d))
    return F @ F.T + 0.1 * np.eye(d), q, E, E @ x, G, G @ x + rng.random(d)


# The data, our function of them, and the peer's.
JITTED: dict[str, tuple[Any, ...]] = {
    "Absolute fit, 500 × 13 / a bare loop": (
        (A, b),
        absolute_fit,
        lambda A, b: bare.quantile_regression(A, b, 0.5, 1e-6),
    ),
    "Dense programme of 20 unknowns / qpax": (
        dense_programme(20),
        quadratic_programme,
        lambda *data: qpax.solve_qp(*data, solver_tol=1e-6)[0],
    ),
}


def first_call(name: str, side: int) -> float:
    """Its seconds, in a process that has compiled one trivial function."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.jit(jnp.linalg.cholesky)(np.eye(2)).block_until_ready()
    data, *functions = JITTED[name]
    began = time.perf_counter()
    jax.jit(functions[side])(*data).block_until_ready()
    return time.perf_counter() - began


def jitted_calls(name: str, processes: int) -> None:
    data, *functions = JITTED[name]
    ours, theirs = (partial(jax.jit(f), *map(jnp.asarray, data)) for f in functions)
    np.testing.assert_allclose(ours(), theirs(), atol=1e-2)
    mine, peer = race(ours, theirs, rounds=200)
    row(f"{name}: warm", f"{mine * 1e3:.2f} ms / {peer * 1e3:.2f} ms = {mine / peer:.1f}")
    if processes:
        firsts = [[apart(first_call, name, side) for side in (0, 1)] for _ in range(processes)]
        mine, peer = np.median(firsts, 0)
        row(f"{name}: first call", f"{mine:.1f} s / {peer:.2f} s = {mine / peer:.1f}")


def lengths() -> None:
    three, five = (counts.operations(partial(absolute_fit, A, b, max_epochs=k)) for k in (3, 5))
    row("Absolute fit: equations", str(counts.equations(absolute_fit, A, b)))
    if five:  # none are counted if every solve is compiled
        row("Absolute fit: operations of an epoch", str((five - three) // 2))


def later_calls(name: str, problem: Composite, rounds: int) -> None:
    jitted = jax.jit(solve)
    plain, inside = race(lambda: solve(problem), lambda: jitted(problem), rounds=rounds)
    row(f"{name}: plain call, jitted call", f"{plain * 1e3:.1f} ms, {inside * 1e3:.1f} ms")


if __name__ == "__main__":
    quick = is_quick(__doc__)
    heading("Calls")
    jax.config.update("jax_enable_x64", True)
    lengths()
    for name in list(JITTED)[: 1 if quick else None]:
        jitted_calls(name, 0 if quick else 3)
    if not quick:
        later_calls("Absolute loss, 500 × 13", models.robust_regression(A, b), 200)
        later_calls("SVM, 500 × 13", models.svm(A, np.sign(b), 0.01), 200)
        later_calls("Quantile loss as a lambda, 500 × 13", quantile(), 200)
