"""Race jaxrcs against its peers, and write race.json, race.md and summary.md."""

import argparse
import json
import re
import shutil
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

from problems import _data

from . import machine, report, summary, workloads
from .lane import Lane
from .measure import Course, Record, measure
from .reference import reference
from .solvers import SOLVERS, installed_peers
from .workloads import KINDS, Workload

_QUICK_CAP = 60.0  # so generous that a slow machine does not fail the accuracy check
_PATIENCE = 2.0  # how many times slower than the best peer another may be before it is stopped
_LEAST_CAP = 1.0


def main() -> None:
    options, chosen = _arguments()
    options.out.mkdir(parents=True, exist_ok=True)
    skipped = [w for w in chosen if w.is_real and _data.folder() is None]
    if skipped:
        print(f"Skipping {len(skipped)} workloads: {_data.NO_DATA}.")
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        peers = {n: stack.enter_context(closing(Lane(n))) for n in SOLVERS if n != "jaxrcs"}
        ours, columns = {}, {}
        for python in [sys.executable, *options.python]:
            lane = stack.enter_context(closing(Lane("jaxrcs", python)))
            versions = lane.versions()
            if "jax" not in versions:
                sys.exit(f"{python} cannot run the race. Install jaxrcs[bench] for it.")
            name = f"jaxrcs (JAX {versions['jax']})"
            name += f" #{len(ours) + 1}" if name in ours else ""
            ours[name], columns[name] = lane, versions
        results = {
            "hardware": machine.hardware(),
            "versions": machine.versions(),
            "columns": columns,
            "cap": options.cap or " or ".join(map(str, sorted({k.cap for k in KINDS.values()}))),
            "patience": _PATIENCE,
            "skipped": [workload.name for workload in skipped],
            "rows": [],
        }
        _write(results, options.out)
        for index, workload in enumerate(w for w in chosen if w not in skipped):
            results["rows"].append(_race(workload, ours, peers, scratch / f"{index}.npz", options))
            _write(results, options.out)
    print(f"Wrote the results to {options.out}.")
    if options.quick and (misses := _misses(results)):
        sys.exit(f"jaxrcs did not reach the accuracy: {'; '.join(misses)}.")


def _arguments() -> tuple[argparse.Namespace, list[Workload]]:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.race", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="tiny workloads; fail if jaxrcs misses the accuracy")
    add("--only", default="", metavar="PATTERN", help="race the workloads whose name matches")
    add("--out", type=Path, default=Path("out/bench"), metavar="DIR", help="default: %(default)s")
    add("--cap", type=float, metavar="SECONDS", help="the time cap of a run, for every kind")
    add("--python", action="append", default=[], help="time jaxrcs under this interpreter too")
    options = parser.parse_args()
    if options.cap is None and options.quick:
        options.cap = _QUICK_CAP
    if options.cap is not None and not 0 < options.cap < 1e6:
        parser.error(f"--cap must be a positive number of seconds, got {options.cap:g}.")
    for index, python in enumerate(options.python):
        if (found := shutil.which(python)) is None:
            parser.error(f"--python {python} is not an executable.")
        options.python[index] = str(Path(found).absolute())
    offered = list(workloads.quick() if options.quick else workloads.full())
    chosen = [workload for workload in offered if re.search(options.only, workload.name)]
    if not chosen:
        parser.error(f"--only matches none of: {', '.join(w.name for w in offered)}.")
    return options, chosen


def _race(
    workload: Workload,
    ours: dict[str, Lane],
    peers: dict[str, Lane],
    file: Path,
    options: argparse.Namespace,
) -> Record:
    print(workload.name, flush=True)
    data, goals = workload.data(), tuple(KINDS[workload.kind].accuracies)
    judge = reference(workload, data, options.out / "race_optima.json")
    data.save(file)
    shape = data.kind, data.A.shape, data.A.size
    course = Course(file, shape, goals, partial(data.error, optimum=judge["optimum"]))
    solvers = {}

    def enter(name: str, lane: Lane, cap: float) -> None:
        start = time.perf_counter()
        solvers[name] = measure(lane, course, cap, certify=name in ours)
        times = "".join(f"{report.timing_text(t):>16}" for t in solvers[name]["loosest"].values())
        print(
            f"  {name:<24}{times}   (measured in {time.perf_counter() - start:.1f} s)", flush=True
        )

    cap = options.cap or KINDS[workload.kind].cap
    for name, lane in ours.items():
        enter(name, lane, cap)
    for name in installed_peers(workload.kind):
        enter(name, peers[name], cap)
        tightest = solvers[name]["loosest"][str(min(goals))]
        if tightest["status"] == "reached":
            cap = min(cap, max(_PATIENCE * tightest["seconds"], _LEAST_CAP))
    file.unlink()
    row = {"kind": data.kind, "label": workload.label}
    return row | {"reference": judge, "solvers": solvers}


def _write(results: Record, out: Path) -> None:
    (out / "race.json").write_text(json.dumps(results, indent=1))
    (out / "race.md").write_text(report.markdown(results), encoding="utf-8")
    (out / "summary.md").write_text(summary.markdown(results), encoding="utf-8")


def _misses(results: Record) -> list[str]:
    return [
        f"{row['kind']} {row['label']} to {report.power(float(goal))}, {column}: {timing['status']}"
        for row in results["rows"]
        for column in results["columns"]
        for goal, timing in row["solvers"][column]["loosest"].items()
        if timing["status"] != "reached"
    ]


if __name__ == "__main__":
    main()
