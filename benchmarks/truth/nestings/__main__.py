"""Solve random nestings of atoms, and fail if any claim is false or too few converge."""

from ..results import report, require
from ..runs import in_parallel, parser_for
from . import checks

_LEAST_CONVERGED = 0.98


def main() -> None:
    options = parser_for(__package__, __doc__, cases=1000).parse_args()
    seeds = range(options.seed, options.seed + options.cases)
    results = report("Random nestings", in_parallel(checks.run, seeds, options.jobs), quiet=True)
    require([(results, _LEAST_CONVERGED)])


if __name__ == "__main__":
    main()
