"""The results in short: each workload at its tightest accuracy, against its fastest peer."""

from collections.abc import Iterator

from . import report
from .measure import Record
from .workloads import KINDS


def markdown(results: Record) -> str:
    tables = (
        f"## {name}\n\n{report.table(_lines(results['rows'], name))}" for name in results["columns"]
    )
    return "\n\n".join(tables) + "\n"


def _lines(rows: list[Record], column: str) -> Iterator[list[str]]:
    yield ["Problem", "To", "Fastest peer", "jaxrcs", "Ratio", "First call"]
    for row in rows:
        kind, ours = KINDS[row["kind"]], row["solvers"][column]
        goal = min(kind.accuracies)
        peers = {
            name: row["solvers"][name]["loosest"][str(goal)] for name in report.peers_of([row])
        }
        timed = [name for name, timing in peers.items() if "seconds" in timing]
        best = min(
            timed,
            key=lambda n: (peers[n]["status"] != "reached", peers[n]["seconds"]),
            default=None,
        )
        yield [
            f"{kind.title}, {row['label']}",
            report.power(goal),
            f"{best}, {_time(peers[best])}" if best else "none",
            _time(ours["loosest"][str(goal)]),
            str(report.ratio(row, column, goal)),
            report.duration(ours["first"]),
        ]


def _time(timing: Record) -> str:
    return report.timing_text(timing).split(" ±")[0]
