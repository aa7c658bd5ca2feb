"""Solve random objectives, and fail if any claim about them is false or too few converge."""

import argparse
import collections
import functools
import itertools
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import jax

from . import checks
from .checks import Result
from .family import Family

_LEAST_CONVERGED = {"float64": 0.99, "float32": 0.98}  # of the cases whose answer the dtype holds
_SOLVED = "CONVERGED", "INFEASIBLE"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.truth", description=__doc__)
    add = parser.add_argument
    add("--cases", type=int, default=2000, help="default: %(default)s")
    add("--seed", type=int, default=0, help="of the first family")
    add("--step", type=int, default=1, help="between seeds; odd ones have joint terms")
    add("--dtype", choices=list(_LEAST_CONVERGED), help="only the families of this one")
    add("--jobs", type=int, default=2, help="processes; default: %(default)s")
    add("--no-derivatives", action="store_true", help="takes a third of the time")
    options = parser.parse_args()
    count = -(-options.cases // checks.CASES_PER_FAMILY)
    work = functools.partial(checks.run_family, derivatives=not options.no_derivatives)
    seeds = itertools.count(options.seed, options.step)
    seeds = (seed for seed in seeds if options.dtype in (None, Family.draw(seed).dtype))
    results: list[Result] = []
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        for found in pool.map(work, itertools.islice(seeds, count)):
            _show(found)
            results += found
    _summarise(results)
    too_few = any(
        sum(solved := _solved(results, dtype)) < least * len(solved)
        for dtype, least in _LEAST_CONVERGED.items()
    )
    if too_few or any(result.faults for result in results):
        sys.exit("Some claims are false, or too few cases converged.")


def _solved(results: list[Result], dtype: str) -> list[bool]:
    return [r.status in _SOLVED for r in results if r.family.dtype == dtype and r.held]


def _show(results: list[Result]) -> None:
    family = results[0].family
    trouble = [r for r in results if r.faults or (r.held and r.status not in _SOLVED)]
    print(family, flush=True)
    for r in trouble:
        print(f"  case {r.index} ({', '.join(r.traits)}): {r.status} after {r.epochs} epochs")
        print("".join(f"    {fault}\n" for fault in r.faults), end="", flush=True)


def _summarise(results: list[Result]) -> None:
    print(f"\nRandom objectives (JAX {jax.__version__})\n")
    print(
        "| dtype | Cases | With an oracle | Statuses | Solved, of those held "
        "| Finite derivatives | False claims |"
    )
    print("|---|--:|--:|---|--:|--:|--:|")
    for dtype in ("float64", "float32"):
        mine = [r for r in results if r.family.dtype == dtype]
        statuses = collections.Counter(r.status for r in mine).most_common()
        cells = (
            len(mine),
            sum(r.judged for r in mine),
            ", ".join(f"{count} {status}" for status, count in statuses),
            f"{sum(_solved(results, dtype))} of {len(_solved(results, dtype))}",
            f"{sum(r.derivatives for r in mine)} of {2 * len(mine)}",
            sum(len(r.faults) for r in mine),
        )
        print(f"| {dtype} | {' | '.join(map(str, cells))} |")


if __name__ == "__main__":
    main()
