"""Draw the speed ratios that the race and the nonlinear problems left in a folder."""

import argparse
import json
import math
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from .race import report
from .race.report import Bounds
from .race.workloads import KINDS

_WIN, _LOSS = "#1b6ca8", "#c8471f"
_TICKS = 0.1, 0.3, 1, 3, 10, 30, 100, 300


def read(folder: Path) -> dict[str, list[Bounds]]:
    """By kind of problem, each ratio at its tightest accuracy, if anything is known of it."""
    lines: dict[str, list[Bounds]] = {}
    if (file := folder / "race.json").exists():
        results = json.loads(file.read_text())
        for row in results["rows"]:
            kind = KINDS[row["kind"]]
            ratio = report.ratio(row, next(iter(results["columns"])), min(kind.accuracies))
            if ratio.low or 0 < ratio.high < math.inf:
                lines.setdefault(kind.title, []).append(ratio)
    if (file := folder / "nonlinear.json").exists():
        for title, ratios in json.loads(file.read_text()).items():
            lines[title] = [Bounds(ratio, ratio) for ratio in ratios]
    return lines


def draw(lines: dict[str, list[Bounds]]) -> Figure:
    figure = Figure(figsize=(8.5, 1.3 + 0.29 * len(lines)), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlim=(0.1, 400), ylim=(len(lines) - 0.4, -0.6))
    for height, ratios in enumerate(lines.values()):
        for low, high in ratios:
            ratio, marker = (low, "o" if low == high else ">") if low else (high, "<")
            shown = min(max(ratio, 0.11), 360)
            axes.plot(shown, height, marker, color=_WIN if ratio >= 1 else _LOSS, alpha=0.6, mew=0)
    axes.axvline(1, color="0.2", linewidth=1)
    axes.set_yticks(range(len(lines)), list(lines))
    axes.set_xticks(_TICKS, [f"{tick:g}×" for tick in _TICKS])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.grid(color="0.92")
    axes.set_xlabel("Speed against the fastest peer, after compilation")
    keys = {"faster": ("o", _WIN), "slower": ("o", _LOSS), "the peer was stopped": (">", _WIN)}
    handles = [Line2D([], [], ls="", marker=m, color=c, mew=0) for m, c in keys.values()]
    figure.legend(handles, keys, loc="outside upper right", ncols=3, frameon=False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.figure", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/bench"), metavar="DIR")
    folder = parser.parse_args().out
    if found := read(folder):
        draw(found).savefig(folder / "race.png", dpi=110)
