"""Solve random nonlinear problems, and fail if any claim is false or too few converge."""

import functools

from ..results import report, require
from ..runs import in_parallel, parser_for
from . import checks

_LEAST_CONVERGED = 0.95  # of the cases that SLSQP solves


def main() -> None:
    parser = parser_for(__package__, __doc__, cases=1000)
    parser.add_argument("--no-derivatives", action="store_true", help="takes half the time")
    options = parser.parse_args()
    count = -(-options.cases // checks.CASES_PER_FAMILY)
    work = functools.partial(checks.run_family, derivatives=not options.no_derivatives)
    families = in_parallel(work, range(options.seed, options.seed + count), options.jobs)
    results = report("Random nonlinear problems", families)
    require([(results, _LEAST_CONVERGED)])


if __name__ == "__main__":
    main()
