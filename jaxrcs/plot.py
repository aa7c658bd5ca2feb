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
_MARK: dict[str, Any] = {"linestyle": "", "marker": "v", "markerfacecolor": "none"}


def convergence(
    solutions: Solution | Sequence[Solution] | Mapping[Any, Solution],
    *,
    optimum: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `f(x) − f*` by epoch on a log scale, and the proven gap where there is one.

    Only some epochs get a certificate, and between them the gap is stale. So it is drawn as marks:
    where it is first known, each time it has halved, and at the end. If a run reaches `f*`, the
    scale goes on to zero. Epochs below `f*`, such as infeasible ones, are left out.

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
    any_gap = False
    for (label, _, history, _), floor in zip(curves, floors, strict=True):
        marker = "." if history.epoch.size <= 50 else ""
        (line,) = ax.plot(history.epoch, _excess(history.value, floor), marker=marker, label=label)
        if marks := _news(history.gap):
            color = line.get_color()
            ax.plot(history.epoch[marks], history.gap[marks], color=color, label="_gap", **_MARK)
            any_gap = True
    _set_scale(ax)
    ax.set(xlabel="epoch", ylabel="f(x) − best value" if optimum is None else "f(x) − f*")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    handles = ax.get_legend_handles_labels()[0] if len(curves) <= _LONGEST_LEGEND else []
    if any_gap:
        handles.append(Line2D([], [], color="grey", label="proven gap", **_MARK))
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


def _excess(values: np.ndarray, floor: float) -> np.ndarray:
    """`values − floor`: zero where that is only rounding, and NaN where it cannot be drawn."""
    if not np.isfinite(floor):
        return np.full(values.shape, np.nan)
    excess = values - floor
    excess[np.abs(excess) <= 4 * np.finfo(values.dtype).eps * abs(floor)] = 0
    return np.where(np.isfinite(excess) & (excess >= 0), excess, np.nan)


def _news(gaps: np.ndarray) -> list[int]:
    """The indices of the first finite gap, of each that halves the one before, and of the last."""
    known = np.flatnonzero(np.isfinite(gaps)).tolist()
    marks = known[:1]
    for i in known[1:]:
        if gaps[i] < gaps[marks[-1]] / 2 or i == known[-1]:
            marks.append(i)
    return marks


def _set_scale(ax: Axes) -> None:
    """Logarithmic, and if anything on the axes is zero, linear below all else that they hold."""
    lines = [line for line in ax.lines if line.get_transform() is ax.transData]  # not `axvline`
    heights = np.concatenate(
        [np.asarray(line.get_ydata(), float) for line in lines] or [np.ones(0)]
    )
    if not (heights == 0).any():
        ax.set_yscale("log")
        return
    positive = heights[heights > 0]
    least = 10 ** np.floor(np.log10(positive.min())) if positive.size else 1.0
    # Long axes label only some decades, and zero needs as much room as those have.
    decades = np.log10(positive.max(initial=least)) - np.log10(least)
    ax.set_yscale("symlog", linthresh=least, linscale=max(1, decades / 10))
    ax.locator_params(axis="y", numticks=8)
    ax.autoscale(axis="y")
