"""The results as markdown tables."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .measure import Record
from .workloads import KINDS, TOGETHER

_SLOW = 0.01  # seconds, from which the cost of a call no longer decides a row

_RULES = """\
Warm times to a relative objective gap (in phase retrieval, a relative error in the signal), from
host arrays to a host answer, each at the loosest tolerance that reaches it: the median, ± half the
range where a run was cheap enough to repeat. *Certified* is jaxrcs with `tol` equal to the
accuracy. *Ratio* is the fastest peer's time over that of jaxrcs. "> t" was stopped and needs
longer than t, which can make a ratio a bound. The
cap is {cap} s a run, and a peer is stopped sooner once it takes {patience:g} times as long as
another needed for the tightest accuracy. "missed" ended short of the accuracy; like "failed", it
does not count as a peer."""
_COSTS = """\
Each cell is the first call, then the peak resident memory that a warm call adds at the tightest
accuracy reached. The first call of jaxrcs has `tol` at the tightest accuracy, and *compiling* is
its excess over a warm call. A dash stands for code already compiled on an earlier row, a run that
did not end, or the memory of R's own process."""


class Bounds(NamedTuple):
    low: float
    high: float

    def __str__(self) -> str:
        if _number(self.low) == _number(self.high):
            return _number(self.low)
        if self.high == math.inf:
            return f"> {_number(self.low)}" if self.low else "unknown"
        return (
            f"{_number(self.low)} to {_number(self.high)}"
            if self.low
            else f"< {_number(self.high)}"
        )


def markdown(results: Record) -> str:
    columns = results["columns"]
    pythons = ", ".join(f"{name} on Python {v['python']}" for name, v in columns.items())
    versions = ", ".join(f"{name} {version}" for name, version in results["versions"].items())
    parts = [
        _RULES.format(**results),
        f"Hardware: {results['hardware']}.\nIn float64: {pythons}.\nPeers: {versions}.",
    ]
    costs = []
    for kind, (title, *_) in KINDS.items():
        if rows := [row for row in results["rows"] if row["kind"] == kind]:
            if not any(kind in kinds for kinds in TOGETHER.values()):
                parts += [f"## {title}", table(_times(kind, rows, list(columns))), _sources(rows)]
            costs += [table(_costs(kind, rows, list(columns)))]
    for title, kinds in TOGETHER.items():
        if rows := [row for row in results["rows"] if row["kind"] in kinds]:
            parts += [f"## {title}", table(_mixed_times(rows, list(columns))), _sources(rows)]
    if costs:
        parts += ["## First call and memory", _COSTS, *costs]
    if results["skipped"]:
        parts += [f"Skipped, for want of the real data sets: {', '.join(results['skipped'])}."]
    return "\n\n".join(parts) + "\n"


def ratio(row: Record, column: str, goal: float) -> Bounds:
    """How many times faster than the fastest peer jaxrcs was."""
    ours, (low, high) = row["solvers"][column]["loosest"][str(goal)], _fastest(row, goal)
    if "seconds" not in ours:
        return Bounds(0.0, 0.0)
    return Bounds(low / _bounds(ours).high, high / _bounds(ours).low)


def _fastest(row: Record, goal: float) -> Bounds:
    peers = [row["solvers"][name]["loosest"][str(goal)] for name in peers_of([row])]
    times = [_bounds(peer) for peer in peers if "seconds" in peer]
    return Bounds(*map(min, zip(*times, strict=True))) if times else Bounds(0.0, math.inf)


def peers_of(rows: list[Record]) -> list[str]:
    names = (
        name for row in rows for name, found in row["solvers"].items() if "certified" not in found
    )
    return list(dict.fromkeys(names))


def timing_text(timing: Record) -> str:
    if timing["status"] == "capped":
        return f"> {duration(timing['seconds'])}"
    if timing["status"] != "reached":
        return timing["status"]
    spread = (timing["high"] - timing["low"]) / 2 / timing["seconds"]
    return duration(timing["seconds"]) + (f" ±{spread:.0%}" if timing["runs"] > 1 else "")


def power(goal: float) -> str:
    return f"1e{round(math.log10(goal))}"


def _times(kind: str, rows: list[Record], columns: list[str]) -> Iterator[list[str]]:
    ours = [cell for column in columns for cell in (column, "certified", "ratio")]
    peers = peers_of(rows)
    yield ["Work", "To", *peers, *ours]
    for goal in KINDS[kind].accuracies:
        for row in rows:
            solvers = row["solvers"]
            cells = [timing_text(solvers[name]["loosest"][str(goal)]) for name in peers]
            for column in columns:
                cells += [
                    timing_text(solvers[column][t][str(goal)]) for t in ("loosest", "certified")
                ]
                cells += [str(ratio(row, column, goal))]
            yield [row["label"], power(goal), *cells]
        slow = [row for row in rows if _fastest(row, goal).low >= _SLOW]
        means = {"Geometric mean": rows, f"Where the peer takes {duration(_SLOW)} or more": slow}
        for title, some in means.items():
            if kind == "svm" and some:
                cells = [""] * len(peers)
                for column in columns:
                    ends = zip(*(ratio(row, column, goal) for row in some), strict=True)
                    cells += ["", "", f"**{Bounds(*map(_geometric_mean, ends))}**"]
                yield [f"**{title}**", power(goal), *cells]


def _mixed_times(rows: list[Record], columns: list[str]) -> Iterator[list[str]]:
    peers = peers_of(rows)
    yield ["Work", "To", *peers, *(c for name in columns for c in (name, "certified", "ratio"))]
    ratios = defaultdict(list)
    for row in rows:
        solvers, (title, (goal,), _) = row["solvers"], KINDS[row["kind"]]
        cells = [
            timing_text(solvers[name]["loosest"][str(goal)]) if name in solvers else "–"
            for name in peers
        ]
        for column in columns:
            ratios[column].append(ratio(row, column, goal))
            cells += [timing_text(solvers[column][t][str(goal)]) for t in ("loosest", "certified")]
            cells += [str(ratios[column][-1])]
        yield [f"{title} {row['label']}", power(goal), *cells]
    means = (Bounds(*map(_geometric_mean, zip(*ratios[name], strict=True))) for name in columns)
    cells = [cell for mean in means for cell in ("", "", f"**{mean}**")]
    yield ["**Geometric mean**", *[""] * (len(peers) + 1), *cells]


def _costs(kind: str, rows: list[Record], columns: list[str]) -> Iterator[list[str]]:
    def cost(record: Record, is_watched: bool = True) -> str:
        used = [t["memory"] for t in record["loosest"].values() if t.get("memory") is not None]
        used = used if is_watched else []
        memory = f"{used[-1] / 2**20:.{0 if used[-1] > 2**23 else 1}f} MiB" if used else "–"
        return f"{duration(record['first'])}, {memory}"

    peers = peers_of(rows)
    yield [KINDS[kind].title, *peers, *(c for name in columns for c in (name, "compiling"))]
    for row in rows:
        cells = [cost(row["solvers"][name], name != "quantreg") for name in peers]
        for record in (row["solvers"][column] for column in columns):
            cells += [cost(record), duration(record["compilation"])]
        yield [row["label"], *cells]


def _sources(rows: list[Record]) -> str:
    labels = defaultdict(list)
    for row in rows:
        labels[row["reference"]["source"]].append(f"{row['kind']} {row['label']}")
    usual = max(labels, key=lambda source: len(labels[source]))
    others = [f"; {', '.join(names)} against {s}" for s, names in labels.items() if s != usual]
    return f"Judged against {usual}{''.join(others)}."


def table(lines: Iterable[list[str]]) -> str:
    header, *body = lines
    rule = ["---", *["--:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *body))


def _bounds(timing: Record) -> Bounds:
    seconds = timing["seconds"]
    return Bounds(seconds, seconds if timing["status"] == "reached" else math.inf)


def _geometric_mean(values: tuple[float, ...]) -> float:
    return math.prod(values) ** (1 / len(values)) if all(values) else 0.0


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "–"
    return f"{_number(seconds * 1e3)} ms" if seconds < 0.9995 else f"{_number(seconds)} s"


def _number(value: float) -> str:
    return f"{value:.0f}" if value >= 10 else f"{value:.2g}"
