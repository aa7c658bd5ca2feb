"""Solve random nonlinear problems, and fail if any claim is false or too few converge."""

import argparse
import collections
import functools
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import jax

from . import checks
from .checks import Result

_LEAST_CONVERGED = 0.95  # of the cases that SLSQP solves


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.truth.nonlinear", description=__doc__)
    add = parser.add_argument
    add("--cases", type=int, default=1000, help="default: %(default)s")
    add("--seed", type=int, default=0, help="of the first family")
    add("--jobs", type=int, default=2, help="processes; default: %(default)s")
    add("--no-derivatives", action="store_true", help="takes half the time")
    options = parser.parse_args()
    seeds = range(options.seed, options.seed - (-options.cases // checks.CASES_PER_FAMILY))
    work = functools.partial(checks.run_family, derivatives=not options.no_derivatives)
    results: list[Result] = []
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        for found in pool.map(work, seeds):
            _show(found)
            results += found
    _summarise(results)
    solved = _solved(results)
    if sum(solved) < _LEAST_CONVERGED * len(solved) or any(result.faults for result in results):
        sys.exit("Some claims are false, or too few cases converged.")


def _solved(results: list[Result]) -> list[bool]:
    return [result.status == "CONVERGED" for result in results if result.solvable]


def _show(results: list[Result]) -> None:
    print(results[0].family, flush=True)
    for r in results:
        if r.faults or (r.solvable and r.status != "CONVERGED"):
            print(f"  case {r.index} ({r.start}): {r.status} after {r.epochs} epochs")
            print("".join(f"    {fault}\n" for fault in r.faults), end="", flush=True)


def _summarise(results: list[Result]) -> None:
    print(f"\nRandom nonlinear problems (JAX {jax.__version__})\n")
    print(
        "| dtype | Cases | Statuses | Converged, of those that SLSQP solves "
        "| Finite derivatives | False claims |"
    )
    print("|---|--:|---|--:|--:|--:|")
    for dtype in ("float64", "float32"):
        mine = [r for r in results if r.family.dtype == dtype]
        statuses = collections.Counter(r.status for r in mine).most_common()
        cells = (
            len(mine),
            ", ".join(f"{count} {status}" for status, count in statuses),
            f"{sum(_solved(mine))} of {len(_solved(mine))}",
            f"{sum(r.derivatives for r in mine)} of {2 * len(mine)}",
            sum(len(r.faults) for r in mine),
        )
        print(f"| {dtype} | {' | '.join(map(str, cells))} |")


if __name__ == "__main__":
    main()
