"""Solve random objectives, and fail if any claim about them is false or too few converge."""

import functools
import itertools

from . import checks
from .family import Family
from .results import DTYPES, in_dtype, report, require
from .runs import in_parallel, parser_for

_LEAST_CONVERGED = {"float64": 0.99, "float32": 0.98}  # of the cases whose answer the dtype holds


def main() -> None:
    parser = parser_for(__package__, __doc__, cases=2000)
    add = parser.add_argument
    add("--step", type=int, default=1, help="between seeds; odd ones have joint terms")
    add("--dtype", choices=DTYPES, help="only the families of this one")
    add("--no-derivatives", action="store_true", help="takes a third of the time")
    options = parser.parse_args()
    count = -(-options.cases // checks.CASES_PER_FAMILY)
    work = functools.partial(checks.run_family, derivatives=not options.no_derivatives)
    seeds = itertools.count(options.seed, options.step)
    seeds = (seed for seed in seeds if options.dtype in (None, Family.draw(seed).dtype))
    families = in_parallel(work, itertools.islice(seeds, count), options.jobs)
    results = report("Random objectives", families)
    require((in_dtype(results, dtype), _LEAST_CONVERGED[dtype]) for dtype in DTYPES)


if __name__ == "__main__":
    main()
