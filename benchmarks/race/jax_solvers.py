"""jaxrcs, and the optax loop that it races in phase retrieval. Both run in float64."""

import itertools
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxrcs import Composite, losses, models, penalties, solve
from jaxrcs.operators import Hadamard

from . import nested_problems, sparse_problems
from .peers import Run
from .workloads import GROUP, JOINT, KINDS, NESTED, SPARSE, Data

_RATES = (0.4, 0.2, 0.8, 0.1, 0.3, 0.6)  # the first step, relative to the norm of the start
_DECAYS = (0.85, 0.8, 0.75, 0.7, 0.9, 0.95)
_MAX_STEPS = 300


def jaxrcs(data: Data) -> Run:
    _start_jax()

    def model() -> Any:
        if data.kind == "absolute":
            return models.robust_regression(data.A, data.b, penalty=penalties.l1(data.p))
        if data.kind == "quantile":
            return models.robust_regression(data.A, data.b, lambda r: losses.quantile(r, data.p))
        if data.kind == "svm":
            return models.svm(data.A, data.b, data.p)
        return models.phase_retrieval(Hadamard(data.A), data.b)

    if data.kind in NESTED:
        return lambda tol: np.asarray(_nested(data.kind, data.A, data.b, tol))
    if data.kind in SPARSE:
        problem, x0 = declared(data)
        return lambda tol: np.asarray(solve(problem, x0, tol=tol).x)
    if data.kind in JOINT:
        x0 = np.zeros(data.A.shape if data.kind == "pca" else data.A.shape[1])
        return lambda tol: np.asarray(solve(_in_plain_jax(data), x0, tol=tol).x)
    return lambda tol: np.asarray(solve(model(), tol=tol).x)


@partial(jax.jit, static_argnames="kind")
def _nested(kind: str, A: Array, b: Array, tol: float) -> Array:
    f, rules = nested_problems.in_jax(kind, A, b)
    return solve(f, nested_problems.start(kind, A), constraints=rules, tol=tol).x


def declared(data: Data) -> tuple[Composite, np.ndarray]:
    """A chain, image or graph in plain JAX, and its start."""
    rules = (lambda x: jnp.diff(x) >= 0) if data.kind == "monotone" else None
    problem = Composite(sparse_problems.objective(*data[:4], jnp), constraints=rules)
    return problem, sparse_problems.start(*data[:2])


def _in_plain_jax(data: Data) -> Composite:
    A, b, p, norm = data.A, data.b, data.p, jnp.linalg.norm
    if data.kind == "minimax":
        return Composite(lambda r: jnp.abs(r).max(), lambda x: A @ x - b)
    if data.kind == "cvar":
        return Composite(
            lambda losses: jax.lax.top_k(losses, data.tail)[0].mean(),
            lambda w: -(A @ w),
            constraints=lambda w: (w.sum() == 1, w >= 0),
        )
    if data.kind == "group":
        return Composite(
            lambda r: (r**2).mean() / 2,
            lambda x: A @ x - b,
            penalty=lambda x: p * norm(x.reshape(-1, GROUP), axis=1).sum(),
        )
    return Composite(lambda X: norm(X, "nuc") + p * jnp.abs(A - X).sum())


def subgradient(data: Data) -> Run:
    """Normalised subgradient steps that decay geometrically.

    The first step, the decay and the number of steps are tuned on the true signal, untimed.
    """
    _start_jax()
    rate, decay, steps = _tune(data, min(KINDS["phase"].accuracies))
    jax.clear_caches()  # so that the first timed call compiles

    def run(tol: float) -> np.ndarray:
        A, b = Hadamard(data.A), jnp.asarray(data.b)
        return np.asarray(_descend(A, b, models.spectral_start(A, b), rate, decay, steps)[1])

    return run


def _start_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()


def _tune(data: Data, accuracy: float) -> tuple[float, float, int]:
    A, b = Hadamard(data.A), jnp.asarray(data.b)
    start = models.spectral_start(A, b)
    signal = data.signal * np.sign(data.signal @ np.asarray(start))
    best = _RATES[0], _DECAYS[-1], _MAX_STEPS
    for decay, rate in itertools.product(_DECAYS, _RATES):
        steps, _ = _descend(A, b, start, rate, decay, best[2], signal, accuracy)
        if steps < best[2]:
            best = rate, decay, int(steps)
    return best


@partial(jax.jit, static_argnames="accuracy")
def _descend(
    A: Hadamard,
    b: Array,
    x: Array,
    rate: float,
    decay: float,
    steps: int,
    signal: Array | None = None,
    accuracy: float = 0.0,
) -> tuple[Array, Array]:
    """The steps taken and the last point. Given the signal, it stops as soon as it is near."""
    first = rate * jnp.linalg.norm(x)
    optimiser = optax.sgd(lambda count: first * decay**count)

    def unfinished(carry: tuple[Array, Array, Any]) -> Array:
        count, x, _ = carry
        if signal is None:
            return count < steps
        return (count < steps) & ~(
            jnp.linalg.norm(x - signal) <= accuracy * jnp.linalg.norm(signal)
        )

    def step(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        count, x, state = carry
        y = A @ x
        direction = (jnp.sign(y**2 - b) * y) @ A
        update, state = optimiser.update(direction / jnp.linalg.norm(direction), state)
        return count + 1, optax.apply_updates(x, update), state

    return jax.lax.while_loop(unfinished, step, (0, x, optimiser.init(x)))[:2]
