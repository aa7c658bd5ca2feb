"""Time to accuracy, a panel for each workload and a point for each tolerance tried."""

import math
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from .measure import Record
from .solvers import SOLVERS
from .workloads import KINDS

_FLOOR = 1e-9  # the references are no more precise than this
_PANELS = 3  # of each kind, evenly spread over its workloads


def draw(results: Record, path: Path) -> None:
    kinds = [[row for row in results["rows"] if row["kind"] == kind] for kind in KINDS]
    kinds = [_spread(rows) for rows in kinds if rows]
    peers = [name for name in SOLVERS if name != "jaxrcs"]
    styles = {name: {"color": f"C{i}", "marker": "sD^v*PXph<dH"[i]} for i, name in enumerate(peers)}
    for i, name in enumerate(results["columns"]):
        styles[name] = {"color": "k", "marker": "o", "ls": ("-", "--", ":")[i % 3], "zorder": 3}
        styles[name] |= {"markerfacecolor": "w" if i else "k"}
    height = max(map(len, kinds))
    figure = Figure(figsize=(max(3.3 * len(kinds), 7), 2.6 * height + 1), layout="constrained")
    legend = {}
    for column, rows in enumerate(kinds):
        for line, row in enumerate(rows):
            axes = figure.add_subplot(height, len(kinds), line * len(kinds) + column + 1)
            _panel(axes, row, styles)
            legend |= {name: Line2D([], [], **styles[name]) for name in row["solvers"]}
    legend["stopped"] = Line2D([], [], color="grey", marker=">", ls="", markerfacecolor="none")
    columns = min(len(legend), 2 + len(kinds))
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=columns, frameon=False)
    figure.savefig(path, dpi=120)


def _spread(rows: list[Record]) -> list[Record]:
    picks = {math.ceil(i * (len(rows) - 1) / (_PANELS - 1)) for i in range(_PANELS)}
    return [rows[i] for i in sorted(picks)]


def _panel(axes: Axes, row: Record, styles: dict[str, Record]) -> None:
    axes.set(xscale="log", yscale="log", ylim=(_FLOOR / 3, 3), xlabel="warm seconds")
    for name, record in row["solvers"].items():
        seconds = [point["seconds"] for point in record["trace"]]
        errors = [min(max(point["error"], _FLOOR), 1) for point in record["trace"]]
        axes.plot(seconds, errors, markersize=4, linewidth=1.2, **styles[name])
        for goal, timing in record["loosest"].items():
            if timing["status"] == "capped":
                color = styles[name]["color"]
                axes.plot(timing["seconds"], float(goal), ">", color=color, markerfacecolor="none")
    for goal in KINDS[row["kind"]].accuracies:
        axes.axhline(goal, color="0.8", linewidth=0.8, zorder=0)
    low, high = axes.get_xlim()
    axes.set_xlim(10 ** math.floor(math.log10(low)), 10 ** math.ceil(math.log10(high)))
    axes.xaxis.set_major_locator(LogLocator(numticks=8))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_ylabel("error in the signal" if row["kind"] == "phase" else "relative gap")
    axes.set_title(f"{KINDS[row['kind']].title}\n{row['label']}", fontsize=9)
