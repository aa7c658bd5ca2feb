"""Read random programs, and fail if any is taken for something else. Nothing is solved."""

import collections
import sys

import jax

from ..runs import in_parallel, parser_for
from . import checks


def main() -> None:
    options = parser_for(__package__, __doc__, cases=5000).parse_args()
    seeds, results = range(options.seed, options.seed + options.cases), []
    for result in in_parallel(checks.try_run, seeds, options.jobs, checks.BATCH):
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
