"""What `plot.convergence` draws, read back from the axes."""

import dataclasses
import importlib
import io
import sys

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

from jaxrcs import Composite, History, plot, solve

NAN, INF = np.nan, np.inf


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def solution():
    targets = jnp.array([1.0, 2.0, 10.0])
    return solve(Composite(lambda y: jnp.abs(y).sum(), lambda x: x - targets), 0.0)


@pytest.fixture
def run(solution):
    """Makes a solution with a given history."""

    def make(values, gaps=INF):
        values = np.array(values, float)
        epochs = np.where(np.isnan(values), -1, np.arange(values.shape[-1]))
        history = History(epochs, values, np.broadcast_to(gaps, values.shape))
        return dataclasses.replace(solution, history=history, value=np.nanmin(values, axis=-1))

    return make


def legend(ax):
    ax.figure.savefig(io.BytesIO())  # some warnings come only on drawing
    return [text.get_text() for text in ax.get_legend().get_texts()]


def assert_curves(ax, expected):
    for line, values in zip(ax.lines, expected, strict=True):
        np.testing.assert_array_equal(line.get_ydata(), values)


def test_a_real_run_lies_under_its_proven_gap(solution):
    ax = plot.convergence(solution, optimum=9)
    excess, gap = ax.lines
    assert (ax.get_yscale(), ax.get_xlabel()) == ("log", "epoch")
    assert legend(ax) == [solution.method, "proven gap"]
    assert excess.get_ydata()[0] == 4
    least = np.fmin.accumulate(excess.get_ydata())[gap.get_xdata()]
    assert (least <= gap.get_ydata() + 1e-12).all()
    assert excess.get_color() == gap.get_color()


def test_stale_and_missing_gaps_are_not_drawn(run):
    """Until epoch 4 the only lower bound is zero, so the gap just repeats the value."""
    values = [300, 290, 181, 177, 176.5, 176.25, 176]
    ax = plot.convergence(run(values, [INF, 290, 181, 177, 1, 0.75, 0.5]))
    gap = ax.lines[1]
    assert gap.get_xydata().tolist() == [[1, 290], [4, 1], [6, 0.5]]
    assert (gap.get_linestyle(), gap.get_marker()) == ("None", "v")


def test_the_curve_goes_on_to_the_best_value(run):
    ax = plot.convergence(run([5, 1 + 2**-20, 1 + 2**-52, 1]))
    assert_curves(ax, [[4, 2**-20, 0, 0]])
    low, high = ax.get_ylim()
    assert -(2**-20) < low < 0 and high > 4 and 0 in ax.get_yticks()


def test_values_below_the_optimum_are_left_out(run):
    ax = plot.convergence(run([0, 5, 3]), optimum=2)
    assert_curves(ax, [[NAN, 3, 1]])
    assert ax.get_yscale() == "log"


def test_a_second_call_keeps_the_zero_of_the_first(run):
    ax = plot.convergence(run([2, 1]))
    plot.convergence(run([200, 1e-3]), optimum=0, ax=ax)
    assert ax.get_yscale() == "symlog" and ax.get_ylim()[0] < 0 and ax.get_ylim()[1] > 200


def test_a_vertical_rule_is_not_a_zero(run):
    ax = Figure().subplots()
    ax.axvline(1)
    assert plot.convergence(run([5, 3]), optimum=2, ax=ax).get_yscale() == "log"


def test_a_dict_gives_labels_and_shares_the_best_value(run):
    ax = plot.convergence({"slow": run([9, 5, 3]), 0.5: run([9, 1], [INF, 0.25])})
    assert legend(ax) == ["slow", "0.5", "proven gap"]
    assert_curves(ax, [[8, 4, 2], [8, 0], [0.25]])


def test_a_sequence_is_numbered_and_drawn_on_the_given_axes(run, solution):
    ax = Figure().subplots()
    assert plot.convergence([run([3, 2]), run([5, INF])], optimum=[1, 2], ax=ax) is ax
    assert legend(ax) == [f"0: {solution.method}", f"1: {solution.method}"]
    assert_curves(ax, [[2, 1], [3, NAN]])
    assert not plt.get_fignums()


def test_each_member_of_a_batch_has_its_own_length_and_best_value(run):
    ax = plot.convergence({"fit": run([[4, 2, 1, NAN], [30, 20, NAN, NAN]])})
    assert legend(ax) == ["fit [0]", "fit [1]"]
    assert_curves(ax, [[3, 1, 0], [10, 0]])


def test_a_large_batch_has_no_legend(run):
    ax = plot.convergence(run(np.tile([2, 1], (3, 4, 1))))
    assert len(ax.lines) == 12 and ax.get_legend() is None


def test_a_run_that_starts_at_the_optimum_still_draws(run, solution):
    assert legend(plot.convergence(run([1], 0.0))) == [solution.method, "proven gap"]


def test_bad_arguments_are_named(run):
    with pytest.raises(ValueError, match="empty"):
        plot.convergence([])
    with pytest.raises(TypeError, match="what solve returned"):
        plot.convergence(np.ones(3))
    with pytest.raises(ValueError, match="each of the 1 curves"):
        plot.convergence(run([2, 1]), optimum=[0, 0])
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(plot.convergence)(dataclasses.replace(run([2, 1]), state=None))


def test_without_matplotlib_the_import_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    monkeypatch.delitem(sys.modules, "jaxrcs.plot")
    with pytest.raises(ImportError, match="pip install matplotlib"):
        importlib.import_module("jaxrcs.plot")
