"""What a first solve costs beside a first gradient of the same f: `python -m benchmarks.first`.

Each is timed in processes of its own: at its first use there, and then at new shapes.
"""

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrcs import Composite, losses, solve
from problems import _data

from ._memory import reset_peak
from ._timing import apart, is_quick
from .race import nested_problems

_ROWS, _NEW_SHAPES, _REPEATS, _PROCESSES = 500, 3, 3, 5


class Case(NamedTuple):
    f: Callable[[Any], Any]
    x0: np.ndarray
    answer: Callable[[], Any]


def _solved(f: Callable[[Any], Any], x0: np.ndarray, **more: Any) -> Case:
    def answer() -> Any:
        solution = solve(Composite(f, **more), x0)
        assert solution.converged
        return solution.x

    return Case(f, x0, answer)


def quantile(n: int) -> Case:
    A, b, _ = _data.m_estimator(n, 13, 13, noise=1.0)
    return _solved(lambda x: losses.quantile(b - A @ x, 0.8).mean(), np.zeros(13))


def minimax(n: int) -> Case:
    A, b, _ = _data.m_estimator(n, 13, 13, outliers=0, noise=1.0)
    return _solved(lambda x: jnp.abs(A @ x - b).max(), np.zeros(13))


def portfolio(n: int) -> Case:
    returns = 0.01 * np.random.default_rng(0).standard_t(5, (n, 30))
    return _solved(
        lambda w: jax.lax.top_k(-returns @ w, 25)[0].mean(),
        np.full(30, 1 / 30),
        constraints=lambda w: (w.sum() == 1, w >= 0),
    )


def trend(n: int) -> Case:
    y = np.cumsum(np.random.default_rng(0).normal(size=4 * n))
    return _solved(lambda x: ((x - y) ** 2).sum() + 20 * jnp.abs(jnp.diff(x, 2)).sum(), 0 * y)


def curve(n: int) -> Case:
    t = np.linspace(0, 5, n)
    y = 3 * np.exp(-1.2 * t) + 0.5 + 0.05 * np.random.default_rng(0).standard_t(2, n)
    return _solved(
        lambda p: losses.huber(p[0] * jnp.exp(-p[1] * t) + p[2] - y, 0.1).sum(), np.ones(3)
    )


def _nested(kind: str, rows: int, d: int, n: int) -> Case:
    A, b = nested_problems.arrays(kind, rows + 2 * (n - _ROWS), d)
    f, rules = nested_problems.in_jax(kind, A, b)
    return _solved(f, nested_problems.start(kind, A), constraints=rules)


def estimator(n: int) -> Case:
    from jaxrcs.estimators import QuantileRegressor

    A, b, _ = _data.m_estimator(1024 * (n - _ROWS) + _ROWS, 13, 13, noise=1.0)  # past its padding

    def f(x: Any) -> Any:
        return losses.quantile(b - A @ x[1:] - x[0], 0.8).mean() + 0.01 * jnp.abs(x[1:]).sum()

    return Case(
        f, np.zeros(14), lambda: QuantileRegressor(quantile=0.8, alpha=0.01).fit(A, b).coef_
    )


def gradient(n: int) -> Case:
    A, b, _ = _data.m_estimator(n, 13, 13, noise=1.0)

    def f(x: Any, b: Any = b) -> Any:
        return losses.huber(b - A @ x).mean()

    slope = jax.grad(lambda b: solve(lambda x: f(x, b), np.zeros(13)).x.sum())
    return Case(f, np.zeros(13), lambda: slope(b))


CASES: dict[str, Callable[[int], Case]] = {
    "Quantile fit, 500 × 13": quantile,
    "Minimax fit, 500 × 13": minimax,
    "CVaR portfolio with constraints, 500 × 30": portfolio,
    "Trend filter, 2,000 points": trend,
    "Huber curve fit, 500 points": curve,
    "Portfolio with three limits, 500 × 30": partial(_nested, "portfolio", 500, 30),
    "Least CDaR, 250 × 20": partial(_nested, "drawdown", 250, 20),
    "MPC by `scan`, horizon 20": partial(_nested, "control", 20, 2),
    "Complex minimax filter, 200 × 16": partial(_nested, "filter", 200, 16),
    "Largest eigenvalue, 10 × 10": partial(_nested, "eigenvalue", 10, 5),
    "`QuantileRegressor.fit`, from 500 × 13": estimator,
    "Eager `grad` of a Huber fit, 500 × 13": gradient,
}


def first_calls(name: str, solves: bool, shapes: int) -> tuple[float, float, float]:
    """The seconds of the first call, and the medians of those at new shapes and of repeats."""
    jax.config.update("jax_enable_compilation_cache", False)
    jax.jit(lambda x: x + 1)(1.0).block_until_ready()
    seconds = []
    for n in [*range(_ROWS, _ROWS + shapes + 1), *[_ROWS] * _REPEATS]:
        f, x0, answer = CASES[name](n)
        began = time.perf_counter()
        jax.block_until_ready(answer() if solves else jax.jit(jax.value_and_grad(f))(x0))
        seconds.append(time.perf_counter() - began)
    return (
        seconds[0],
        statistics.median(seconds[1:-_REPEATS]),
        statistics.median(seconds[-_REPEATS:]),
    )


def growth(case: Callable[[int], Case], shapes: int) -> float:
    """The resident bytes that each new shape adds."""
    case(_ROWS).answer()
    before = reset_peak()
    for n in range(_ROWS + 1, _ROWS + 1 + shapes):
        case(n).answer()
    return (reset_peak() - before) / shapes


if __name__ == "__main__":
    quick = is_quick(__doc__)
    print(f"\nFirst calls in float32 (JAX {jax.__version__}, {jax.default_backend()})\n")
    print("| Problem | First in a process | Ratio | A new shape | Ratio | Again |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in list(CASES)[: 1 if quick else None]:
        shapes, processes = (1, 1) if quick else (_NEW_SHAPES, _PROCESSES)
        pairs = [
            [apart(first_calls, name, solves, shapes) for solves in (True, False)]
            for _ in range(processes)
        ]
        ours, theirs = np.median(pairs, 0)
        cells = (
            f"{a:.2f} s against {b:.2f} | {a / b:.1f}"
            for a, b in zip(ours[:2], theirs[:2], strict=True)
        )
        print(f"| {name} | {' | '.join(cells)} | {1e3 * ours[2]:.0f} ms |", flush=True)
    shapes = 2 if quick else 200
    print(f"\nOver {shapes} shapes, each adds:")
    for case in (quantile, portfolio)[: 1 if quick else None]:
        print(f"- {case.__name__}, {apart(growth, case, shapes) / 1e6:.2f} MB")
