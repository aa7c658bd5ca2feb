"""Time and memory on huge problems, each in a process of its own: `python -m benchmarks.scale`.

Memory is the peak resident size of the process, which Linux reports.
"""

import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrcs import CoordinateADMM, losses, models, operators, penalties, solve
from problems import _data

from . import _memory
from ._timing import apart, heading, is_quick, race, row
from .race import peers
from .race.workloads import Data


def photograph(side: int) -> float:
    """Returns the warm time."""
    image = _data.photograph(side).ravel().astype("float32")
    A = operators.Hadamard.random(jax.random.key(0), 6, image.size)
    problem = models.phase_retrieval(A, _data.corrupt((A @ image) ** 2))
    solution = solve(problem)
    assert solution.converged
    error, peak = _data.distance_up_to_sign(solution.x, image), _memory.peak() / 1e9
    epochs, solution, began = solution.epochs, None, time.perf_counter()
    jax.block_until_ready(solve(problem))
    seconds, where = time.perf_counter() - began, f"Photograph, {side} × {side}"
    row(f"{where}: error", f"{error:.1e} in {epochs} epochs, {seconds:.1f} s")
    row(f"{where}: process memory", f"{peak:.2f} GB")
    return seconds


def sparse_svm(n: int) -> None:
    jax.config.update("jax_enable_x64", True)
    (A, labels), l2 = _data.power_law_svm(n, 2 * n, 50 * n), 1 / n

    data = Data("svm", A, labels, l2)
    objective, liblinear = data.objective, peers.liblinear(data)
    x = np.asarray(solve(models.svm(A, labels, l2), tol=1e-4).x)
    ours, peak = objective(x), _memory.peak() / 1e9
    best = objective(liblinear(1e-6))
    tol = next(
        t for t in (1, 0.1, 0.01, 1e-3, 1e-6) if objective(liblinear(t)) <= best * (1 + 1e-4)
    )
    times = race(
        lambda: solve(models.svm(A, labels, l2), tol=1e-4), lambda: liblinear(tol), rounds=1
    )
    where = f"Sparse SVM, {n:,} × {2 * n:,}, {A.nnz:,} nonzeros"
    row(f"{where}: above liblinear's objective", f"{ours / best - 1:.1e}")
    row(f"{where}: process memory", f"{peak:.2f} GB")
    row(f"{where}: our time / liblinear's", f"{times[0] / times[1]:.1f}")


def write_matrix(path: Path, n: int, d: int) -> np.ndarray:
    rng, x = np.random.default_rng(0), (np.arange(d) < 20).astype("float32")
    A = np.lib.format.open_memmap(path, "w+", np.float32, (n, d), fortran_order=True)
    for i in range(d):
        A[:, i] = rng.standard_normal(n, np.float32)
    return A @ x + rng.laplace(size=n).astype("float32") * (rng.random(n) < 0.2)


def fit_file(path: Path, b: np.ndarray, mode: Any) -> tuple[float, float, float]:
    began = time.perf_counter()
    solution = solve(models.robust_regression(np.load(path, mode), b, penalty=penalties.l1(0.05)))
    assert solution.converged
    return float(solution.value), _memory.peak() / 1e9, time.perf_counter() - began


def on_disk(n: int, d: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "A.npy"
        b, size = apart(write_matrix, path, n, d), path.stat().st_size / 1e9
        streamed, loaded = (apart(fit_file, path, b, mode) for mode in ("r", None))
    where = f"On disk, {size:.1f} GB"
    row(f"{where}: process memory / file size", f"{streamed[1] / size:.2f}")
    row(f"{where}: objective against in memory", f"{streamed[0] / loaded[0] - 1:.1e}")
    row(f"{where}: time / time in memory", f"{streamed[2] / loaded[2]:.1f}")


def build(kind: str, size: int) -> Any:
    if kind == "sparse":
        return models.svm(*_data.power_law_svm(size // 50, size // 25, size), 1e-4)
    if kind == "dense":
        return models.robust_regression(*_data.m_estimator(size // 1000, 2000, 10)[:2])
    d = 1 << (size // 100).bit_length()
    A = operators.Hadamard.random(jax.random.key(0), 6, d)
    return models.robust_regression(A, np.random.default_rng(0).laplace(size=6 * d))


def epoch(kind: str, size: int) -> tuple[float, int, int]:
    problem, method = build(kind, size), CoordinateADMM(finish=False)
    long, empty = race(
        *(partial(solve, problem, None, method, tol=0, max_epochs=e) for e in (30, 0)), rounds=3
    )
    leaves, tree = jax.tree.flatten(problem)
    run = jax.jit(lambda leaves: solve(tree.unflatten(leaves), None, method, max_epochs=30).x)
    memory = run.lower(leaves).compile().memory_analysis()
    data = memory.argument_size_in_bytes
    return long - empty, memory.temp_size_in_bytes + data, data


def tenfold(size: int) -> None:
    for kind in ("dense", "sparse", "Hadamard"):
        time_ratio, memory, data = np.divide(epoch(kind, 10 * size), epoch(kind, size))
        row(
            f"{kind.capitalize()}, {data:.1f} times the data: time per sweep, memory",
            f"{time_ratio:.1f}, {memory:.1f}",
        )


def tall_quantile(n: int) -> None:
    jax.config.update("jax_enable_x64", True)
    A, b, _ = _data.m_estimator(n, 10, 10, noise=1.0)

    for _ in range(2):
        before = _memory.reset_peak()
        assert solve(models.robust_regression(A, b, partial(losses.quantile, q=0.8))).converged
    extra = (_memory.peak() - before) / (A.nbytes + b.nbytes)
    row(f"Quantile regression, {n:,} × 10: memory that a warm call adds / data", f"{extra:.1f}")


if __name__ == "__main__":
    quick = is_quick(__doc__)
    heading("Scale")
    demo = apart(photograph, 64 if quick else 512)
    if not quick:
        row(
            "Photograph: time at 2048 × 2048 / at 512 × 512",
            f"{apart(photograph, 2048) / demo:.0f}",
        )
    apart(sparse_svm, 2000 if quick else 100_000)
    on_disk(*((2000, 2000) if quick else (40_000, 20_000)))
    if not quick:
        apart(tenfold, 500_000)
    apart(tall_quantile, 10_000 if quick else 1_000_000)
