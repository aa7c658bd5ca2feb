"""What the generators share on the command line: options, and processes that take seeds."""

import argparse
import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

_T = TypeVar("_T")


def parser_for(package: str, description: str, cases: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"python -m {package}", description=description)
    parser.add_argument("--cases", type=int, default=cases, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="of the first draw")
    parser.add_argument("--jobs", type=int, default=2, help="processes; default: %(default)s")
    return parser


def in_parallel(
    work: Callable[[int], _T], seeds: Iterable[int], jobs: int, batch: int = 1
) -> Iterator[_T]:
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(work, seeds, chunksize=batch)
