"""What the first call costs, and what later ones add: `python -m benchmarks.calls`."""

import statistics
import time
from functools import partial

import jax
import numpy as np

from jaxrcs import Composite, losses, models, solve
from problems import _data

from . import bare
from ._timing import apart, heading, is_quick, race, row

Q = 0.8
A, b, _ = _data.m_estimator(500, 13, 13, noise=1.0)


def quantile() -> Composite:
    return models.robust_regression(A, b, lambda r: losses.quantile(r, Q))


FITS = {
    "bare": partial(bare.quantile_regression, A, b, Q, 1e-6),
    "ours": lambda: solve(quantile()).x,
}


def first_call(name: str) -> tuple[float, float]:
    """Its seconds and its value, in a process that has compiled one trivial function."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.jit(lambda x: x + 1)(1.0).block_until_ready()
    began = time.perf_counter()
    x = np.asarray(FITS[name]())
    return time.perf_counter() - began, float(quantile()(x))


def first_calls(rounds: int) -> None:
    runs = [[apart(first_call, name) for name in FITS] for _ in range(rounds)]
    np.testing.assert_allclose(runs[0][0][1], runs[0][1][1], rtol=1e-5)
    theirs, ours = (statistics.median(run[i][0] for run in runs) for i in range(2))
    row("First call at 500 × 13: ours, a bare interior-point loop", f"{ours:.1f} s, {theirs:.1f} s")
    row("First call at 500 × 13: ours / the bare loop", f"{ours / theirs:.1f}")


def later_calls(name: str, problem: Composite, rounds: int) -> None:
    jitted = jax.jit(solve)
    plain, inside = race(lambda: solve(problem), lambda: jitted(problem), rounds=rounds)
    row(f"{name}: plain call, jitted call", f"{plain * 1e3:.1f} ms, {inside * 1e3:.1f} ms")


if __name__ == "__main__":
    quick = is_quick(__doc__)
    heading("Calls")
    first_calls(1 if quick else 3)
    jax.config.update("jax_enable_x64", True)
    later_calls("Absolute loss, 500 × 13", models.robust_regression(A, b), 200)
    if not quick:
        later_calls("SVM, 500 × 13", models.svm(A, np.sign(b), 0.01), 200)
        later_calls("Quantile loss as a lambda, 500 × 13", quantile(), 200)
