"""Convex problems with kinks in constraints, nested terms, loops and eigenvalues.

Each is written in plain JAX and in cvxpy, from an array `A` and a vector `b`.
"""

from typing import Any

import numpy as np

TURNOVER, LEVERAGE, TAIL = 0.5, 1.3, 20  # CVaR and CDaR are the means of the worst twentieth
_STEP, _EFFORT = 0.1, 0.1
_DRIFT = np.eye(4) + _STEP * np.eye(4, k=2)
_PUSH = np.vstack([_STEP**2 / 2 * np.eye(2), _STEP * np.eye(2)])


def returns(rng: np.random.Generator, days: int, assets: int) -> np.ndarray:
    """Heavy-tailed, with five common factors."""
    common = rng.standard_t(4, (days, 5)) @ rng.normal(0.2, 0.4, (5, assets))
    return 0.01 * (common + rng.standard_t(4, (days, assets)) * rng.uniform(0.5, 2, assets)) + 4e-4


def arrays(kind: str, n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    if kind == "portfolio":  # the limit is a tenth below the CVaR of equal weights
        A = returns(rng, n, d)
        return A, 0.9 * np.sort(-A.mean(1))[-(n // TAIL) :].mean(keepdims=True)
    if kind == "drawdown":
        return returns(rng, n, d).cumsum(0), np.zeros(1)
    if kind == "control":  # the shape of the inputs, and the first state
        return np.zeros((n, d)), np.array([3.0, -2.0, 0.5, 0.0])
    if kind == "filter":  # a low pass, with a delay of a quarter of its length
        angles = np.pi * np.r_[np.linspace(0, 0.3, n // 2), np.linspace(0.4, 1, n // 2)]
        wanted = (angles < 1) * np.exp(-1j * angles * d / 4)
        return np.exp(-1j * np.outer(angles, np.arange(d))), wanted
    halves = rng.normal(size=(n, n, d + 1))
    matrices = (halves + halves.transpose(1, 0, 2)).reshape(n * n, d + 1)
    return matrices[:, 1:], matrices[:, 0]


def start(kind: str, A: Any) -> np.ndarray:
    return np.zeros(A.shape if kind == "control" else A.shape[1])


def in_jax(kind: str, A: Any, b: Any) -> tuple[Any, Any]:
    """The objective and the constraints."""
    import jax.numpy as jnp
    from jax import lax

    def worst(losses: Any) -> Any:
        return lax.top_k(losses, len(losses) // TAIL)[0].mean()

    def rollout(inputs: Any) -> Any:
        return lax.scan(lambda x, u: (_DRIFT @ x + _PUSH @ u,) * 2, b, inputs)[1]

    if kind == "portfolio":
        return lambda w: -A.mean(0) @ w, lambda w: (
            w.sum() == 1,
            abs(w - 1 / len(w)).sum() <= TURNOVER,
            abs(w).sum() <= LEVERAGE,
            worst(-(A @ w)) <= b[0],
        )
    if kind == "drawdown":
        return lambda w: worst(lax.cummax(A @ w) - A @ w), lambda w: (w.sum() == 1, w >= 0)
    if kind == "control":
        return (
            lambda U: abs(rollout(U)).max(1).sum() + _EFFORT * (U**2).sum(),
            lambda U: (jnp.linalg.norm(U, axis=1) <= 1, abs(rollout(U)[:, 2:]) <= 1),
        )
    if kind == "filter":
        return lambda taps: abs(A @ taps - b).max(), None
    return lambda x: jnp.linalg.eigvalsh(_square(A @ x + b))[-1], None


def programme(kind: str, A: Any, b: Any) -> tuple[Any, Any]:
    """The cvxpy problem and its variable."""
    import cvxpy as cp

    x, rules = cp.Variable(start(kind, A).shape), []

    def worst(losses: Any) -> Any:
        return cp.sum_largest(losses, len(A) // TAIL) / (len(A) // TAIL)

    if kind == "portfolio":
        f = -A.mean(0) @ x
        rules = [cp.sum(x) == 1, cp.norm1(x - 1 / x.size) <= TURNOVER, cp.norm1(x) <= LEVERAGE]
        rules += [worst(-A @ x) <= b[0]]
    elif kind == "drawdown":
        wealth = cp.Variable(len(A))  # keeps more copies of A out of the cone programme
        f, rules = worst(cp.cummax(wealth) - wealth), [wealth == A @ x, cp.sum(x) == 1, x >= 0]
    elif kind == "control":
        states = cp.Variable((len(A) + 1, len(b)))
        f = cp.sum(cp.max(cp.abs(states[1:]), axis=1)) + _EFFORT * cp.sum_squares(x)
        rules = [states[0] == b, states[1:] == states[:-1] @ _DRIFT.T + x @ _PUSH.T]
        rules += [cp.norm(x, axis=1) <= 1, cp.abs(states[1:, 2:]) <= 1]
    elif kind == "filter":
        f = cp.max(cp.norm(cp.vstack([A.real @ x - b.real, A.imag @ x - b.imag]), axis=0))
    else:
        f = cp.lambda_max(cp.reshape(A @ x + b, _square(b).shape, "C"))
    return cp.Problem(cp.Minimize(f), rules), x


def judged(kind: str, A: Any, b: Any, x: np.ndarray, accuracy: float) -> float:
    """The value in numpy; inf if a constraint is broken by more than `accuracy` of its limit."""

    def worst(losses: np.ndarray) -> float:
        return np.sort(losses)[-(len(losses) // TAIL) :].mean()

    if kind == "portfolio":
        used = abs(x - 1 / len(x)).sum() / TURNOVER, abs(x).sum() / LEVERAGE, worst(-A @ x) / b[0]
        value, excess = -A.mean(0) @ x, max(abs(x.sum() - 1), max(used) - 1)
    elif kind == "drawdown":
        wealth = A @ x.clip(0) / x.clip(0).sum()
        value, excess = worst(np.maximum.accumulate(wealth) - wealth), 0.0
    elif kind == "control":
        state, value, excess = b, _EFFORT * (x**2).sum(), np.linalg.norm(x, axis=1).max() - 1
        for u in x:
            state = _DRIFT @ state + _PUSH @ u
            value, excess = value + abs(state).max(), max(excess, abs(state[2:]).max() - 1)
    elif kind == "filter":
        value, excess = abs(A @ x - b).max(), 0.0
    else:
        value, excess = np.linalg.eigvalsh(_square(A @ x + b))[-1], 0.0
    return float(value) if excess <= accuracy else np.inf


def _square(entries: Any) -> Any:
    return entries.reshape(round(len(entries) ** 0.5), -1)
