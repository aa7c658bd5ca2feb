"""What finding a pattern costs, and how a chain scales: `python -m benchmarks.patterns`.

Each problem has a process of its own. Memory is its resident size, which Linux reports.
"""

import ctypes
import time
from collections.abc import Callable
from typing import Any

import jax

from jaxrcs import explain, solve
from problems import _data

from . import _memory
from ._timing import apart, heading, is_quick, race, row
from .race import sparse_problems, workloads
from .race.jax_solvers import declared
from .race.workloads import Data


def seconds(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def finding(name: str, data: Data) -> None:
    """`explain` does all the reading: the terms, the pattern, its colours and its order."""
    jax.config.update("jax_enable_x64", True)
    problem, x0 = declared(data)
    reading = seconds(lambda: explain(problem, x0))
    first, warm = (seconds(lambda: solve(problem, x0, max_epochs=1)) for _ in range(2))
    row(f"{name}: reading, compiling", f"{reading:.1f} s, {first - warm:.1f} s")


def chain(n: int) -> tuple[float, int]:
    """The time of a step, and the memory that a warm solve adds."""
    jax.config.update("jax_enable_x64", True)
    problem, x0 = declared(Data("trend", *sparse_problems.trend(n, 1)))
    solution = solve(problem, x0)
    assert solution.converged
    (warm,) = race(lambda: solve(problem, x0), rounds=3)
    ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse freed pages unseen
    before = _memory.reset_peak()
    jax.block_until_ready(solve(problem, x0))
    return warm / int(solution.epochs), _memory.peak() - before


def bundle() -> None:
    problem, x0 = declared(Data("bundle", *workloads.geometry("bundle")))
    began, solution = time.perf_counter(), solve(problem, x0)
    above = solution.value / sparse_problems.GEOMETRY["bundle"] - 1
    took = f"{solution.epochs} epochs, {time.perf_counter() - began:.0f} s"
    row("Bundle adjustment, default options: above the lowest known", f"{above:.1e} in {took}")
    row("Bundle adjustment: process memory", f"{_memory.peak() / 1e9:.2f} GB")


def main() -> None:
    quick = is_quick(__doc__)
    heading("Patterns")
    largest = {w.kind: w for w in workloads.sparse(quick) if not w.is_real or _data.folder()}
    for workload in list(largest.values())[: 1 if quick else None]:
        apart(finding, workload.name, workload.data())
    sizes = (300, 3000) if quick else (10_000, 100_000, 1_000_000)
    costs = [apart(chain, n) for n in sizes]
    for n, (step, memory), before in zip(sizes[1:], costs[1:], costs, strict=False):
        growth = f"{step / before[0]:.1f}, {memory / max(before[1], 1):.1f}"
        row(f"Trend filter, {n:,} / a tenth of that: time per step, memory", growth)
    if "bundle" in largest:
        apart(bundle)


if __name__ == "__main__":
    main()
