"""The Netlib and Maros–Mészáros programmes, against PIQP: `python -m benchmarks.programmes`.

Each is solved by a plain call, and then timed under `jit`, with the start as the argument.
PIQP's time includes its setup, as ours includes reading the matrix and scaling it.
"""

import argparse
import re
import statistics
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import piqp
import scipy.sparse as sp

from jaxrcs import Composite, Status, solve

from ._timing import race
from .nonlinear.sets import load
from .truth.runs import in_parallel

KINDS = "lp", "qp", "infeasible"
_ACCURACY, _QUICK = 1e-6, "afiro|HS21|galenet"


class Result(NamedTuple):
    kind: str
    name: str
    status: Status
    epochs: int
    is_met: bool
    is_false: bool
    ratio: float | None = None  # of our time to PIQP's, where both solve it


def judged(path: Path) -> Result:
    jax.config.update("jax_enable_x64", True)
    f, constraints, x0, optimum = load("programmes").load(path)
    solution = solve(Composite(f, constraints=constraints), x0)
    status, gap, allowed = solution.status, float(solution.gap), _ACCURACY * max(1, abs(optimum))
    if optimum == np.inf:
        is_met, is_false = status == Status.INFEASIBLE, solution.converged
    else:
        excess = float(solution.value) - optimum
        is_met = solution.converged and abs(excess) <= allowed and gap < np.inf
        is_false = status in (Status.INFEASIBLE, Status.DIVERGED) or excess > gap + allowed / 5
        is_false |= solution.converged and not is_met
    return Result(path.parent.name, path.stem, status, solution.epochs, is_met, is_false)


def by_piqp(data: dict[str, Any]) -> Any:
    equal, A = data["row_lower"] == data["row_upper"], data["A"]
    P, E, G = (sp.csc_matrix(M) for M in (data["P"], A[equal], A[~equal]))
    limits = data["row_lower"][~equal], data["row_upper"][~equal], data["lower"], data["upper"]

    def run() -> bool:
        solver = piqp.SparseSolver()
        solver.settings.eps_duality_gap_rel = _ACCURACY
        solver.setup(P, data["q"], E, data["row_upper"][equal], G, *limits)
        return solver.solve() == piqp.PIQP_SOLVED

    return run


def timed(path: Path) -> Result:
    result, programmes = judged(path), load("programmes")
    if not result.is_met or result.kind == "infeasible":
        return result
    (f, constraints, x0, _), peer = programmes.load(path), by_piqp(programmes.arrays(path))
    if not peer():
        return result
    ours = jax.jit(lambda x0: solve(Composite(f, constraints=constraints), x0).x)
    times = race(lambda: ours(x0), peer, rounds=3)
    jax.clear_caches()
    return result._replace(ratio=times[0] / times[1])


def report(results: list[Result]) -> None:
    print(
        "\n| Set | Met | False claims | Median epochs | Our time / PIQP's: geometric mean, worst |"
    )
    print("|---|--:|--:|--:|--:|")
    for kind in KINDS:
        if own := [each for each in results if each.kind == kind]:
            met, false = sum(r.is_met for r in own), sum(r.is_false for r in own)
            ratios = [each.ratio for each in own if each.ratio]
            times = f"{statistics.geometric_mean(ratios):.2f}, {max(ratios):.1f}" if ratios else ""
            epochs = statistics.median(each.epochs for each in own)
            print(f"| {kind} | {met} of {len(own)} | {false} | {epochs:.0f} | {times} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few, to check that it runs")
    parser.add_argument("--only", default="", metavar="PATTERN", help="of their names")
    parser.add_argument("--untimed", action="store_true", help="compiles nothing")
    parser.add_argument("--jobs", type=int, default=1, help="processes; more disturb the times")
    options = parser.parse_args()
    if (programmes := load("programmes")) is None:
        print("The programmes are not at hand: see docs/architecture.md.")
        return
    pattern = _QUICK if options.quick else options.only
    paths = [p for kind in KINDS for p in programmes.paths(kind) if re.search(pattern, p.stem)]
    results = []
    for each in in_parallel(
        judged if options.untimed or options.quick else timed, paths, options.jobs
    ):
        ratio = f", {each.ratio:.2f} times PIQP" if each.ratio else ""
        print(f"{each.kind} {each.name}: {each.status.name} after {each.epochs}{ratio}", flush=True)
        results.append(each)
    report(results)
    if any(each.is_false for each in results):
        raise SystemExit(f"False claims: {[each.name for each in results if each.is_false]}")


if __name__ == "__main__":
    main()
