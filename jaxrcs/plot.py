"""Figures of a run. They need the `plot` extra."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from ._base.control import is_traced
from ._run.solution import History, Solution

try:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "jaxrcs.plot needs matplotlib, which the `plot` extra brings. "
        "Install it with `pip install matplotlib`."
    ) from error

__all__ = ["convergence"]

_LONGEST_LEGEND = 10  # beyond this the default colours repeat


def convergence(
    solutions: Solution | Sequence[Solution] | Mapping[Any, Solution],
    *,
    optimum: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `f(x) − f*` by epoch on a log scale, and the proven gap, dashed, where there is one.

    Epochs at or below `f*` have no place on a log scale, and are left out.

    Args:
        solutions: a `Solution`, a sequence of them, or a dict of them by label. A batch from `vmap`
            gives a curve for each member.
        optimum: `f*`, as one number or one for each curve. By default it is the best value that
            any of the solutions reached; each member of a batch is compared only with the same
            member of the other solutions.
        ax: where to draw. None makes a new figure.

    Returns:
        The axes.
    """
    curves = [curve for pair in _labelled(solutions) for curve in _members(*pair)]
    floors = _floors(curves, optimum)
    if ax is None:
        import matplotlib.pyplot as plt  # only here, since importing it picks a backend

        ax = plt.subplots(layout="constrained")[1]
    ax.set_yscale("log")
    any_gap = False
    for (label, _, history, _), floor in zip(curves, floors, strict=True):
        marker = "." if history.epoch.size <= 50 else ""
        (line,) = ax.plot(history.epoch, _shown(history.value - floor), marker=marker, label=label)
        gap = _shown(history.gap)
        if np.isfinite(gap).any():
            ax.plot(history.epoch, gap, "--", color=line.get_color(), linewidth=1, label="_gap")
            any_gap = True
    ax.set(xlabel="epoch", ylabel="f(x) − best value" if optimum is None else "f(x) − f*")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    handles = ax.get_legend_handles_labels()[0] if len(curves) <= _LONGEST_LEGEND else []
    if any_gap:
        handles.append(Line2D([], [], linestyle="--", color="grey", lw=1, label="proven gap"))
    if handles:
        ax.legend(handles=handles)
    return ax


_Curve = tuple[str, tuple[int, ...], History, float]  # label, index in its batch, history, value


def _labelled(solutions: Any) -> list[tuple[str, Solution]]:
    """Where no label is given it is the method, numbered if that does not tell the runs apart."""
    is_many = isinstance(solutions, Mapping | Sequence)
    runs = list(
        solutions.values()
        if isinstance(solutions, Mapping)
        else solutions
        if is_many
        else [solutions]
    )
    if not runs:
        raise ValueError("solutions is empty. Pass at least one result of solve.")
    for run in runs:
        if not isinstance(run, Solution):
            raise TypeError(
                "solutions must be a Solution, or a sequence or dict of them, but holds a "
                f"{type(run).__name__}. Pass what solve returned."
            )
        if is_traced(run.history):
            raise TypeError("A traced solution has no values yet. Plot it outside jit and vmap.")
    labels = (
        list(map(str, solutions)) if isinstance(solutions, Mapping) else [r.method for r in runs]
    )
    if len(set(labels)) < len(labels):
        labels = [f"{i}: {label}" for i, label in enumerate(labels)]
    return list(zip(labels, runs, strict=True))


def _members(label: str, solution: Solution) -> Iterator[_Curve]:
    history, values = History(*map(np.asarray, solution.history)), np.asarray(solution.value)
    for index in np.ndindex(values.shape):
        used = history.epoch[index] >= 0
        own = History(*(column[index][used] for column in history))
        yield f"{label} {list(index)}" if index else label, index, own, float(values[index])


def _floors(curves: list[_Curve], optimum: ArrayLike | None) -> np.ndarray:
    """What to subtract from each curve."""
    if optimum is None:
        best: dict[tuple[int, ...], float] = {}
        for _, index, _, value in curves:
            best[index] = np.fmin(best.get(index, np.nan), value)
        return np.array([best[index] for _, index, _, _ in curves])
    floors = np.asarray(optimum, float).ravel()
    if floors.size not in (1, len(curves)):
        raise ValueError(
            f"optimum must be one number, or one for each of the {len(curves)} curves, but has "
            f"{floors.size}."
        )
    return np.broadcast_to(floors, len(curves))


def _shown(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)
