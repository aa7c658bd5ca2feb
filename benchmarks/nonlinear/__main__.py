"""Race `solve` against SLSQP and `least_squares` on nonlinear problems."""

import argparse
import functools
import json
import re
import statistics
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxrcs
from problems import _data

from .._timing import race
from . import peers, sets

_TOLERANCES = 1e-6, 1e-8, 1e-10, 1e-12, 1e-15  # a peer gets the loosest at which it is right
_HOPELESS = 5.0  # seconds of a failed run, after which tighter ones are not tried
_TITLES = {
    "nonsmooth": "Published nonsmooth problems",
    "l1": "NIST curve fits, ℓ1 loss",
    "squares": "NIST curve fits, squares",
}
_DELTA = 0.1  # of the Huber loss


class Result(NamedTuple):
    """Of one run. Times are in seconds, and None for a solver that missed the accuracy."""

    times: dict[str, float | None]
    converged: bool
    epochs: int
    first_call: float

    @property
    def ratio(self) -> float | None:
        """The fastest peer's time over ours, if both sides solved it."""
        ours, *others = self.times.values()
        return min(filter(None, others)) / ours if ours and any(others) else None


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.nonlinear", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few cases, to check that it runs")
    parser.add_argument("--only", default="", metavar="PATTERN", help="of set/problem")
    parser.add_argument("--out", type=Path, default=Path("out/bench"), metavar="DIR")
    options = parser.parse_args()
    only = re.compile("/cb2|l1/Misra1a" if options.quick else options.only)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # the peers overflow on their way
    if _data.folder() is None:
        print(f"Skipping the published problems: {_data.NO_DATA}.")
    chosen = {"nonsmooth": sets.nonsmooth(), "l1": sets.nist("l1"), "squares": sets.nist("squares")}
    ratios = {}
    for name, cases in chosen.items():
        results = [r for c in cases if only.search(f"{name}/{c.name}") for r in _race(c)]
        if results:
            _summarise(name, results)
            ratios[_TITLES[name]] = [ratio for each in results if (ratio := each.ratio)]
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "nonlinear.json").write_text(json.dumps(ratios, indent=1))
    if only.search("fits"):
        _many_fits(1000)


def _race(case: sets.Case) -> Iterable[Result]:
    problem = jaxrcs.Composite(case.h, case.phi)

    def ours(x0: Any) -> tuple[Any, ...]:
        solution = jaxrcs.solve(problem, x0, tol=case.tol)
        return solution.x, solution.converged, solution.epochs

    solvers = {"SLSQP": peers.slsqp(case.kind, case.phi)}
    if case.kind == "squares":
        solvers = {name: peers.least_squares(case.phi, method=name) for name in ("trf", "lm")}
    jitted, value, began = jax.jit(ours), jax.jit(problem.__call__), time.perf_counter()
    jax.block_until_ready(jitted(case.starts[0]))
    first_call = time.perf_counter() - began

    def is_right(x: Any) -> bool:
        return bool(case.error(np.asarray(x), float(value(x))) <= 1)

    for x0 in case.starts:
        x, converged, epochs = jitted(x0)
        calls = {"jaxrcs": functools.partial(jitted, x0) if is_right(x) else None}
        calls |= {name: _loosest(each, np.array(x0), is_right) for name, each in solvers.items()}
        right = {name: call for name, call in calls.items() if call}
        times = dict.fromkeys(calls) | dict(
            zip(right, race(*right.values(), rounds=3), strict=True)
        )
        shown = ", ".join(f"{n} {f'{1e3 * t:.2f} ms' if t else 'missed'}" for n, t in times.items())
        print(
            f"  {case.name}: {shown}; {epochs} epochs{'' if converged else ', not converged'}",
            flush=True,
        )
        yield Result(times, bool(converged), int(epochs), first_call)
    jax.clear_caches()


def _loosest(
    solver: peers.Solver, x0: np.ndarray, is_right: Callable[[Any], bool]
) -> Callable[[], Any] | None:
    for tol in _TOLERANCES:
        began = time.perf_counter()
        if is_right(solver(x0, tol)):
            return functools.partial(solver, x0, tol)
        if time.perf_counter() - began > _HOPELESS:
            break
    return None


def _summarise(name: str, results: list[Result]) -> None:
    solved, median = [r for r in results if r.times["jaxrcs"]], statistics.median
    epochs, first_call = median(r.epochs for r in results), median(r.first_call for r in results)
    print(
        f"{name}: jaxrcs solves {len(solved)} of {len(results)}, and says so of "
        f"{sum(r.converged for r in solved)}; median {epochs:g} epochs, "
        f"first call {first_call:.1f} s"
    )
    for peer in list(results[0].times)[1:]:
        ratios = [r.times[peer] / r.times["jaxrcs"] for r in solved if r.times[peer]]
        line = f"{name}: {peer} solves {sum(bool(r.times[peer]) for r in results)}"
        if ratios:
            mean, behind = statistics.geometric_mean(ratios), sum(r < 1 for r in ratios)
            line += f"; where both do, jaxrcs is {mean:.2f} times as fast "
            line += f"({min(ratios):.2f} to {max(ratios):.0f}), and behind on {behind}"
        print(line, flush=True)


def _many_fits(count: int) -> None:
    """One `vmap` against a loop, with the peer's own robust loss and with the absolute one."""
    curves, x0 = sets.decays(count), np.ones(3)

    def residuals(p: Any, y: Any) -> Any:
        return sets.decay(p) - y

    huber = peers.least_squares(residuals, loss="huber", f_scale=_DELTA)
    contests = {
        "Huber, least_squares": (lambda r: jaxrcs.losses.huber(r, _DELTA).sum(), huber),
        "absolute, SLSQP": (lambda r: abs(r).sum(), peers.slsqp("l1", residuals)),
    }
    for name, (h, peer) in contests.items():

        def fit(y: Any, h: Any = h) -> tuple[Any, Any]:
            solution = jaxrcs.solve(jaxrcs.Composite(h, lambda p: residuals(p, y)), x0)
            return solution.value, solution.converged

        def loop(peer: peers.Solver = peer) -> np.ndarray:
            return np.array([peer(x0, _TOLERANCES[0], y) for y in curves])

        batch, began = jax.jit(jax.vmap(fit)), time.perf_counter()
        values, converged = jax.block_until_ready(batch(curves))
        first_call = time.perf_counter() - began
        theirs = jax.vmap(lambda p, y, h=h: h(residuals(p, y)))(loop(), curves)
        best = np.fmin(values, theirs) * (1 + sets.ACCURACY)
        ours, other = race(functools.partial(batch, curves), loop, rounds=2)
        print(
            f"{count} fits, {name}: {other / ours:.1f} times as fast ({ours:.2f} s; first call "
            f"{first_call:.0f} s); {(values <= best).sum()} solved, "
            f"{converged.sum()} converged, against {(theirs <= best).sum()} solved",
            flush=True,
        )


if __name__ == "__main__":
    main()
