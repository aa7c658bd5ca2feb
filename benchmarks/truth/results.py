"""What the check of a solve found, convex or not, and the report of many."""

import collections
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax

DTYPES = "float64", "float32"
TOL = {"float64": 1e-6, "float32": 1e-4}
ROUNDINGS = 16


class Result(NamedTuple):
    """`faults` holds a sentence for each false claim. A case with no oracle is not `judged`.
    Each generator says which cases are `solvable`, and which statuses count as `solved`."""

    family: Any
    index: int
    traits: tuple[str, ...]
    status: str
    epochs: int
    judged: bool
    solvable: bool
    solved: bool
    derivatives: int  # how many of the two, of x and of the value, were finite
    faults: list[str]


def report(title: str, families: Iterable[list[Result]], quiet: bool = False) -> list[Result]:
    """Print each family, unless `quiet`, and its trouble as it comes; and then a table of all."""
    results: list[Result] = []
    for found in families:
        if not quiet:
            print(found[0].family, flush=True)
        _show(found)
        results += found
    _summarise(title, results)
    return results


def require(least_solved: Iterable[tuple[list[Result], float]]) -> None:
    """Exit if a group has a false claim, or solves less than its share of the solvable."""
    for results, share in least_solved:
        solved = _solved(results)
        if sum(solved) < share * len(solved) or any(r.faults for r in results):
            sys.exit("Some claims are false, or too few cases converged.")


def in_dtype(results: list[Result], dtype: str) -> list[Result]:
    return [r for r in results if r.family.dtype == dtype]


def _solved(results: list[Result]) -> list[bool]:
    return [r.solved for r in results if r.solvable]


def _show(results: list[Result]) -> None:
    for r in results:
        if r.faults or (r.solvable and not r.solved):
            print(f"  case {r.index} ({', '.join(r.traits)}): {r.status} after {r.epochs} epochs")
            print("".join(f"    {fault}\n" for fault in r.faults), end="", flush=True)


def _summarise(title: str, results: list[Result]) -> None:
    print(f"\n{title} (JAX {jax.__version__})\n")
    print(
        "| dtype | Cases | With an oracle | Statuses | Solved, of the solvable "
        "| Finite derivatives | False claims |"
    )
    print("|---|--:|--:|---|--:|--:|--:|")
    for dtype in DTYPES:
        mine = in_dtype(results, dtype)
        statuses = collections.Counter(r.status for r in mine).most_common()
        cells = (
            len(mine),
            sum(r.judged for r in mine),
            ", ".join(f"{count} {status}" for status, count in statuses),
            f"{sum(_solved(mine))} of {len(_solved(mine))}",
            f"{sum(r.derivatives for r in mine)} of {2 * len(mine)}",
            sum(len(r.faults) for r in mine),
        )
        print(f"| {dtype} | {' | '.join(map(str, cells))} |")
