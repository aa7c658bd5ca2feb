"""What one block step and one epoch cost: `python -m benchmarks.steps`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
from jax import Array, lax

import jaxrcs
from problems import _data

from ._timing import heading, is_quick, race, row

P, ALPHA = 0.1, 1e-3
TERMS = {"ℓ1": lambda x: jnp.abs(x).sum(), "ℓ2": lambda x: (x**2).sum(), "norm": jnp.linalg.norm}


def data(n: int, d: int) -> tuple[Array, Array, Array]:
    A, b, _ = _data.m_estimator(n, d, 10)
    return jnp.asarray(A, jnp.float32), jnp.asarray(b, jnp.float32), jnp.full(d, 0.01, jnp.float32)


def declare(A: Array, b: Array, term: str = "ℓ1") -> jaxrcs.Composite:
    return jaxrcs.Composite(
        lambda y: jnp.abs(y[0]).mean() + P * TERMS[term](y[1]), lambda x: (A @ x - b, x)
    )


def runs(problem: jaxrcs.Composite, x0: Any, method: Any, epochs: int) -> list[Callable[[], Any]]:
    """A long run and an empty one: their difference is free of set-up."""
    return [
        lambda count=count: jaxrcs.solve(problem, x0, method, tol=0, max_epochs=count).last
        for count in (epochs, 0)
    ]


@jax.jit
def recomputing(A: Array, b: Array, x: Array, order: Array) -> Array:
    """Φ in full at each step; the pullback still reads only one column."""

    def step(k: Array, x: Array) -> Array:
        i = order[k]
        return x.at[i].add(-ALPHA * (A[:, i] @ jnp.sign(A @ x - b) / b.size + P * jnp.sign(x[i])))

    return lax.fori_loop(0, order.size, step, x)


@jax.jit
def by_hand(columns: Array, s: Array, x: Array, order: Array) -> Array:
    def step(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, s, old = carry
        column = columns[order[k]]
        move = -ALPHA * (column @ jnp.sign(s) / s.size + P * jnp.sign(old))
        x = x.at[order[k]].set(old + move)
        return x, s + move * column, x[order.at[k + 1].get(mode="clip")]

    return lax.fori_loop(0, order.size, step, (x, s, x[order[0]]))[0]


@numba.njit(fastmath=True)
def by_numba(columns: np.ndarray, s: np.ndarray, x: np.ndarray, order: np.ndarray) -> None:
    for i in order:
        column, total = columns[i], np.float32(0)
        for j in range(s.size):
            total += column[j] if s[j] >= 0 else -column[j]
        move = np.float32(-ALPHA * (total / s.size + P * np.sign(x[i])))
        x[i] += move
        for j in range(s.size):
            s[j] += move * column[j]


def coordinate_step(n: int, d: int, epochs: int) -> None:
    A, b, x = data(n, d)
    order = np.random.default_rng(0).integers(d, size=epochs * d, dtype=np.int32)
    on_device = jnp.array(A.T), A @ x - b, x, jnp.asarray(order)
    on_host = [np.array(array) for array in on_device]
    long, empty, naive, hand, compiled = race(
        *runs(declare(A, b), x, jaxrcs.RCS(d, ALPHA), epochs),
        lambda: recomputing(A, b, x, order[:100]),
        lambda: by_hand(*on_device),
        lambda: by_numba(*on_host),
    )
    step, where = (long - empty) / order.size, f"RCS step at {n} × {d}"
    row(f"{where}: time", f"{step * 1e9:,.0f} ns")
    row(f"{where}: recomputing Φ / ours", f"{naive / 100 / step:,.0f}")
    row(f"{where}: ours / cached JAX loop by hand", f"{step * order.size / hand:.2f}")
    row(f"{where}: ours / numba", f"{step * order.size / compiled:.2f}")


def independence_of_d(small: int, large: int) -> None:
    for term in TERMS:
        calls = []
        for d in (small, large):
            A, b, x = data(64, d)
            calls += runs(declare(A, b, term), x, jaxrcs.RCS(d, ALPHA), 2 * large // d)
        times = race(*calls, rounds=5)
        ratio = (times[2] - times[3]) / (times[0] - times[1])
        row(f"RCS step at n = 64, {term} term: d = {large:,} / d = {small:,}", f"{ratio:.2f}")


def working_memory(n: int, d: int) -> None:
    A, b, x = data(n, d)
    run = jax.jit(lambda A, b: jaxrcs.solve(declare(A, b), x, jaxrcs.RCS(d), max_epochs=10).x)
    size = run.lower(A, b).compile().memory_analysis().temp_size_in_bytes
    vectors = (size - A.nbytes) / (4 * (n + d))
    row(f"RCS working memory at {n} × {d}", f"one copy of A + {vectors:.1f} (n + d)")


def admm_epoch(n: int, d: int, epochs: int) -> None:
    A, b, _ = _data.m_estimator(n, d, 40, noise=0.1)
    x = np.ones(d)
    with jax.enable_x64(True):
        problem = jaxrcs.models.robust_regression(A, b, penalty=jaxrcs.penalties.l1(0.07))
        long, empty = race(*runs(problem, None, jaxrcs.CoordinateADMM(finish=False), epochs))
    # BLAS threads spin after a call and would slow XLA's, so this one runs apart.
    (blas,) = race(lambda: [(A @ x, A.T @ b) for _ in range(epochs)])
    row(f"ADMM sweep at {n} × {d} / (A x and Aᵀy in BLAS)", f"{(long - empty) / blas:.2f}")


if __name__ == "__main__":
    shrink = 10 if is_quick(__doc__) else 1
    heading("Steps")
    coordinate_step(1000 // shrink, 5000 // shrink, 20)
    if shrink == 1:
        coordinate_step(5000, 2000, 10)
    independence_of_d(1000 // shrink, 100_000 // shrink**2)
    working_memory(1000 // shrink, 5000 // shrink)
    admm_epoch(1000 // shrink, 2000 // shrink, 100)
