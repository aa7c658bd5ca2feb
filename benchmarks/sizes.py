"""How the warm time grows, over three orders of magnitude in size: `python -m benchmarks.sizes`.

A cliff would show as a step in time that is far larger than the step in size.
"""

import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from jaxrcs import Composite, losses, models, operators, penalties, solve
from problems import _data

from ._timing import apart, heading, is_quick, race, row

STEP = 4  # times as many entries as the last size
SIZES = [16_384 * STEP**k for k in range(6)]


def dense_svm(size: int) -> Composite:
    rng, d = np.random.default_rng(0), round((size / 16) ** 0.5)
    A = rng.normal(size=(16 * d, d)) / d**0.5
    return models.svm(A, np.sign(A @ rng.normal(size=d) + rng.normal(0, 0.3, len(A))), 1 / len(A))


def sparse_svm(size: int) -> Composite:
    return models.svm(*_data.power_law_svm(size // 50, size // 25, size), 50 / size)


def wide_absolute(size: int) -> Composite:
    n = round((size / 2) ** 0.5)
    A, b, _ = _data.m_estimator(n, 2 * n, n // 25, noise=0.1)
    return models.robust_regression(A, b, penalty=penalties.l1(2.2 / n**0.5))


def tall_quantile(size: int) -> Composite:
    A, b, _ = _data.m_estimator(size // 10, 10, 10, noise=1.0)
    return models.robust_regression(A, b, partial(losses.quantile, q=0.8))


def phase_retrieval(size: int) -> Composite:
    signal = np.random.default_rng(0).random(size // 16)
    A = operators.Hadamard.random(jax.random.key(0), 6, signal.size)
    return models.phase_retrieval(A, _data.corrupt((A @ signal) ** 2))


KINDS: dict[str, Callable[[int], Composite]] = {
    "Dense SVM, 16 d × d": dense_svm,
    "Sparse SVM, 50 entries a row": sparse_svm,
    "Absolute loss with ℓ1, n × 2 n": wide_absolute,
    "Quantile regression, n × 10": tall_quantile,
    "Phase retrieval, 1,024 unknowns and up": phase_retrieval,
}


def warm_seconds(kind: str, size: int) -> float:
    jax.config.update("jax_enable_x64", True)
    problem = KINDS[kind](size)
    assert solve(problem).converged
    if size < SIZES[-2]:
        return race(lambda: solve(problem), rounds=3)[0]
    began = time.perf_counter()
    jax.block_until_ready(solve(problem))
    return time.perf_counter() - began


if __name__ == "__main__":
    quick = is_quick(__doc__)
    sizes = SIZES[:2] if quick else SIZES
    heading(f"Milliseconds from {sizes[0]:,} to {sizes[-1]:,} entries, in steps of {STEP}")
    for kind in list(KINDS)[: 1 if quick else None]:
        times = np.array([apart(warm_seconds, kind, size) for size in sizes])
        steepest = (times[1:] / times[:-1]).max()
        row(kind, ", ".join(f"{1e3 * t:.0f}" for t in times) + f"; steepest step {steepest:.1f}")
