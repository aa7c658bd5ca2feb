"""Timing on a noisy machine: contestants take turns, and only their ratio is trusted."""

import argparse
import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax


def is_quick(description: str | None) -> bool:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    return parser.parse_args().quick


def race(*calls: Callable[[], Any], rounds: int = 7) -> list[float]:
    """The median warm time of each call, in seconds."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds + 1):
        for call, seen in zip(calls, times, strict=True):
            began = time.perf_counter()
            jax.block_until_ready(call())
            seen.append(time.perf_counter() - began)
    return [statistics.median(seen[1:]) for seen in times]


def apart(function: Callable[..., Any], *args: Any) -> Any:
    """Its result, from a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def heading(title: str) -> None:
    print(f"\n{title} (JAX {jax.__version__}, {jax.default_backend()})\n")
    print("| Measure | Result |\n|---|---|")


def row(measure: str, result: str) -> None:
    print(f"| {measure} | {result} |", flush=True)
