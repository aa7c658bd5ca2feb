"""A callback sees each epoch and can stop the run; so can the clock."""

import itertools
import types

import jax
import numpy as np
import pytest

from jaxrcs import RCS, Status, models, solve
from jaxrcs._run import watch

from . import oracles

PROBLEM = models.robust_regression(*oracles.regression_data())


@pytest.fixture
def ticking(monkeypatch):
    """A clock by which each call of the solver takes a second."""
    monkeypatch.setattr(
        watch, "time", types.SimpleNamespace(perf_counter=itertools.count().__next__)
    )


@pytest.mark.parametrize("method", [None, RCS(2)])
def test_a_callback_sees_every_epoch_and_changes_nothing(method):
    seen, plain = [], solve(PROBLEM, None, method, max_epochs=30)
    watched = solve(PROBLEM, None, method, max_epochs=30, callback=lambda s: [seen.append(s)])
    assert [s.epochs for s in seen] == list(range(1, plain.epochs + 1))
    assert watched.status == seen[-1].status == plain.status and (watched.x == plain.x).all()
    np.testing.assert_array_equal(watched.history.value, plain.history.value)
    assert seen[1].value == pytest.approx(float(PROBLEM(seen[1].x))) and not seen[1].converged


def stop_by_raising(solution):
    if solution.epochs == 3:
        raise StopIteration


@pytest.mark.parametrize(
    "callback", [lambda s: s.epochs == 3, lambda s: s.history.epoch[-1] >= 3, stop_by_raising]
)
def test_a_callback_stops_the_run_and_it_can_go_on(callback):
    stopped = solve(PROBLEM, callback=callback)
    assert (stopped.status, stopped.epochs) == (Status.INTERRUPTED, 3)
    assert (solve(PROBLEM, state=stopped.state).x == solve(PROBLEM).x).all()


def test_a_run_of_no_epochs_calls_nothing():
    assert solve(PROBLEM, state=solve(PROBLEM).state, callback=lambda s: 1 / 0).converged


def test_an_error_in_the_callback_loses_no_checkpoint(tmp_path):
    with pytest.raises(ZeroDivisionError):
        solve(PROBLEM, callback=lambda s: 1 / (3 - s.epochs), checkpoint=tmp_path / "run.npz")
    assert solve(PROBLEM, max_epochs=0, checkpoint=tmp_path / "run.npz").epochs == 3


def test_the_time_limit_ends_a_run_with_its_best_point(ticking):
    stopped = solve(PROBLEM, max_seconds=2.5)
    assert (stopped.status, stopped.epochs) == (Status.TIME_LIMIT, 3) and not stopped.converged
    assert "max_seconds" in stopped.message and stopped.value == solve(PROBLEM, max_epochs=3).value
    assert solve(PROBLEM, state=stopped.state, max_seconds=1000).converged
    assert solve(PROBLEM, max_seconds=0).epochs == 0
    assert solve(PROBLEM, max_epochs=3, max_seconds=2.5).status == Status.MAX_EPOCHS


def test_the_real_clock_ends_an_endless_run():
    stopped = solve(PROBLEM, None, RCS(2), tol=0, max_epochs=10**9, max_seconds=0.2)
    assert stopped.status == Status.TIME_LIMIT and stopped.epochs > 0


@pytest.mark.parametrize("option", [{"callback": print}, {"max_seconds": 1}])
def test_they_are_refused_under_jit(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}= .* max_epochs= and state="):
        jax.eval_shape(lambda x0: solve(PROBLEM, x0, **option), np.zeros(5))


@pytest.mark.parametrize(
    "option", [{"callback": 1}, {"max_seconds": -1}, {"max_seconds": np.nan}, {"max_seconds": "1"}]
)
def test_bad_values_are_named(option):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(option))} must be"):
        solve(PROBLEM, **option)
