"""Large problems, each as a solve and as a plain JAX loop that reads and proves nothing."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrcs import RCS, losses, models, solve
from jaxrcs.operators import Hadamard
from problems import _data

from .. import bare
from .._timing import race

_LEVEL, _TOL = 0.8, 1e-6
_EPOCHS, _SUBGRADIENT_STEPS = 20, 300


class Contest(NamedTuple):
    """Both contestants return `x`, and `quality` is the lower the better that is."""

    ours: Callable[[], Array]
    plain: Callable[[], Array]
    quality: Callable[[Array], Any]


class Timing(NamedTuple):
    first: float
    again: float
    quality: float


def _quantile_fit(A: Array, b: Array) -> Any:
    return models.robust_regression(A, b, lambda r: losses.quantile(r, _LEVEL))


def dense_fit(small: bool) -> Contest:
    A, b, _ = map(
        jnp.asarray, _data.m_estimator(*(300, 5) if small else (200_000, 200), 5, noise=1)
    )
    problem = _quantile_fit(A, b)
    return Contest(
        lambda: solve(problem).x, lambda: bare.quantile_regression(A, b, _LEVEL, _TOL), problem
    )


def layers(small: bool) -> Contest:
    rng, count = np.random.default_rng(0), 3 if small else 10_000
    A, b = jnp.asarray(rng.normal(size=(count, 41, 5))), jnp.asarray(rng.normal(size=(count, 41)))
    ours = jax.jit(jax.vmap(lambda A, b: solve(_quantile_fit(A, b)).x))
    plain = jax.jit(jax.vmap(lambda A, b: bare.quantile_regression(A, b, _LEVEL, _TOL)))
    values = jax.vmap(lambda A, b, x: _quantile_fit(A, b)(x))
    return Contest(lambda: ours(A, b), lambda: plain(A, b), lambda x: values(A, b, x).mean())


def _subgradient_descent(problem: Any, x: Array, first: float, decay: float, steps: int) -> Array:
    def step(k: Array, x: Array) -> Array:
        slope = jax.grad(problem)(x)
        return x - first * decay**k * slope / jnp.linalg.norm(slope)

    return lax.fori_loop(0, steps, step, x)


def rcs_epochs(small: bool) -> Contest:
    A, b, _ = _data.m_estimator(*(100, 20) if small else (20_000, 5_000), 20, noise=1)
    problem, zeros = models.robust_regression(A, b), jnp.zeros(A.shape[1])
    plain = jax.jit(lambda problem: _subgradient_descent(problem, zeros, 1.0, 0.85, _EPOCHS))
    return Contest(
        lambda: solve(problem, zeros, RCS(), max_epochs=_EPOCHS).x, lambda: plain(problem), problem
    )


def phase_retrieval(small: bool) -> Contest:
    signal = np.random.default_rng(0).random(1 << (8 if small else 20))
    A = Hadamard.random(jax.random.key(0), 6, signal.size)
    problem = models.phase_retrieval(A, jnp.asarray(_data.corrupt((A @ signal) ** 2)))

    @jax.jit
    def plain(problem: Any) -> Array:
        start = models.spectral_start(*problem.phi.args)
        first = 0.1 * jnp.linalg.norm(start)
        return _subgradient_descent(problem, start, first, 0.96, _SUBGRADIENT_STEPS)

    return Contest(
        lambda: solve(problem).x,
        lambda: plain(problem),
        lambda x: _data.distance_up_to_sign(x, signal),
    )


CONTESTS: dict[str, tuple[Callable[[bool], Contest], str]] = {
    "Quantile fit, 200,000 × 200": (dense_fit, "float64"),
    "20 epochs of RCS, 20,000 × 5,000": (rcs_epochs, "float32"),
    "Phase retrieval, 2²⁰ unknowns": (phase_retrieval, "float32"),
    "10,000 quantile fits of 41 × 5, one vmap": (layers, "float32"),
}


def measure(name: str, small: bool) -> tuple[Timing, Timing]:
    """Of the solve, and of the plain loop."""
    build, dtype = CONTESTS[name]
    with jax.enable_x64(dtype == "float64"), jax.default_matmul_precision("highest"):
        contest = build(small)

        def timing(call: Callable[[], Array]) -> Timing:
            began = time.perf_counter()
            x = jax.block_until_ready(call())
            first = time.perf_counter() - began
            return Timing(first, race(call, rounds=1)[0], float(contest.quality(x)))

        return timing(contest.ours), timing(contest.plain)
