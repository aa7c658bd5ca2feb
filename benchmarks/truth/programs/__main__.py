"""Read random programs, and fail if any is taken for something else. Nothing is solved."""

import argparse
import collections
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import jax

from . import checks


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.truth.programs", description=__doc__)
    add = parser.add_argument
    add("--cases", type=int, default=5000, help="default: %(default)s")
    add("--seed", type=int, default=0, help="of the first")
    add("--jobs", type=int, default=2, help="processes; default: %(default)s")
    options = parser.parse_args()
    seeds, results = range(options.seed, options.seed + options.cases), []
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        for result in pool.map(checks.try_run, seeds, chunksize=checks.BATCH):
            results.append(result)
            if result.faults:
                print(f"{result.seed}. {result.text}", *result.faults[:3], sep="\n    ", flush=True)
    print(f"\nRandom programs (JAX {jax.__version__})\n")
    print("| Read as | Programs | Faulty |\n|---|--:|--:|")
    for form, count in collections.Counter(result.form for result in results).most_common():
        print(f"| {form} | {count} | {sum(bool(r.faults) for r in results if r.form == form)} |")
    if any(result.faults for result in results):
        sys.exit("Some programs were misread.")


if __name__ == "__main__":
    main()
