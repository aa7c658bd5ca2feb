"""Ctrl-C, checkpoints and SIGKILL lose nothing."""

import pickle
import signal
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.exceptions import InconsistentVersionWarning

from jaxrcs import RCS, Composite, CoordinateADMM, Status, losses, models, penalties, solve
from jaxrcs._run.formats import FORMAT

from . import oracles

ROOT = Path(__file__).parent.parent
A, b = oracles.regression_data()
PROBLEM = models.robust_regression(A, b, penalty=penalties.l1(0.1))


def run(path=None, epochs=3000, problem=PROBLEM, **options):
    return solve(problem, method=RCS(5), tol=0, max_epochs=epochs, checkpoint=path, **options)


def assert_same(solution, expected):
    assert solution.epochs == expected.epochs
    np.testing.assert_array_equal(solution.last, expected.last)
    np.testing.assert_array_equal(solution.history.value, expected.history.value)


@pytest.fixture
def keyboard():
    """A shell's background job ignores Ctrl-C, and the run would never end."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_returns_the_best_point_and_saves_it(tmp_path, keyboard):
    start = run(tmp_path / "run", 0)
    run(tmp_path / "run", 0)  # compiles the resumption, so that the timer need not wait for it
    threading.Timer(1.0, signal.raise_signal, [signal.SIGINT]).start()
    stopped = run(tmp_path / "run", 10**9)
    assert stopped.status == Status.INTERRUPTED and stopped.value < start.value
    assert run(tmp_path / "run", stopped.epochs + 1).history.epoch[-1] == stopped.epochs + 1


KILLED = """
import os, signal, sys
import tests.conftest
from tests.test_long_runs import np, run

save, calls = np.savez, []

def die_on_the_second_save(file, **arrays):
    save(file, **arrays)
    calls.append(file)
    if len(calls) == 2:
        file.truncate(file.tell() // 2)
        os.kill(os.getpid(), signal.SIGKILL)

np.savez = die_on_the_second_save
run(sys.argv[1])
"""


@pytest.mark.slow
def test_sigkill_in_the_middle_of_a_save(tmp_path):
    path = tmp_path / "run.npz"
    child = subprocess.run([sys.executable, "-c", KILLED, path], cwd=ROOT)
    assert child.returncode == -signal.SIGKILL
    assert 0 < np.load(path, allow_pickle=False)["run.epochs"] < 3000
    assert_same(run(path), run())
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_admm_resumes_from_a_file(tmp_path):
    solve(PROBLEM, max_epochs=3, checkpoint=tmp_path / "run")
    assert_same(solve(PROBLEM, checkpoint=tmp_path / "run"), solve(PROBLEM))


def rewrite(path, **changes):
    with np.load(path) as saved:
        arrays = {**saved, **changes}
    np.savez(path, **arrays)


def test_foreign_and_damaged_files_are_refused_and_kept(tmp_path):
    path = tmp_path / "run.npz"

    def refused(message, call=lambda: run(path)):
        before = path.read_bytes()
        with pytest.raises(ValueError, match=message):
            call()
        assert path.read_bytes() == before

    run(path, 10)
    nudged = models.robust_regression(A, np.r_[b[0] + 1e-9, b[1:]], penalty=penalties.l1(0.1))
    heavier = models.robust_regression(A, b, penalty=penalties.l1(0.2))
    refused("another problem", lambda: run(path, problem=nudged))
    refused("another problem", lambda: solve(PROBLEM, checkpoint=path))
    rewrite(path, writer="other versions", **{"run.checksum": np.uint32(0)})
    refused("another problem", lambda: run(path, problem=heavier))
    assert_same(run(path, 20), run(None, 20))
    whole = path.read_bytes()
    rewrite(path, format=FORMAT + 1)
    refused("newer jaxrcs")
    for content in (whole[: len(whole) // 2], b"", b"my notes"):
        path.write_bytes(content)
        refused("cut short, damaged or not a checkpoint")
    with pytest.raises(ValueError, match="folder that exists"):
        run(tmp_path / "missing" / "run")


@pytest.mark.slow
def test_a_changed_number_inside_a_scan_is_another_problem(tmp_path):
    def run(target):
        def phi(x):
            return jax.lax.scan(lambda c, u: (c / 2 + u, c + u - target), 0.0, x)[1]

        problem = Composite(lambda r: jnp.abs(r).sum(), phi)
        return solve(problem, np.zeros(5), max_epochs=2, checkpoint=tmp_path / "run")

    run(1.0)
    with pytest.raises(ValueError, match="another problem"):
        run(5.0)


def residuals(h, **options):
    return Composite(h, lambda x: A @ x - b, **options)


# Files that release 0.1.0 wrote. They must open in every later release.
# name: the problem, the method, and the value that release's unbroken run ended with
STORED = {
    "admm": (PROBLEM, CoordinateADMM(), 1.563751019524692),  # interior steps
    "converged": (PROBLEM, None, 1.563751019524692),
    "sweeps": (PROBLEM, CoordinateADMM(2), 1.5637510157591945),
    "newton": (
        residuals(lambda r: (jnp.abs(r) ** 1.5).mean(), weak_convexity=0),
        None,
        1.2091939498136497,
    ),
    "majorised": (
        models.robust_regression(A, b, losses.mcp, penalties.l1(0.02)),
        None,
        0.7805789116461175,
    ),
    "rcs": (PROBLEM, RCS(5, average=True), oracles.lad(A, b, 0.1)[0]),
    "optimizer": (PROBLEM, RCS(2, optimizer=optax.adam(0.05)), 1.5638955037077191),
    "picked-rcs": (residuals(lambda r: jnp.abs(r).max()), None, 3.3122968560770034),
    # As a picked RCS looks to a release that would pick another method for its problem.
    "default-rcs": (PROBLEM, None, 1.563774065229092),
}


def assert_as_good(value, final, name):
    """The automatic step of a single block now ends lower than that release's did."""
    if name.endswith("-rcs"):
        assert final * (1 - 1e-3) < value <= final
    else:
        assert value == pytest.approx(final, rel=1e-3 if name == "rcs" else 1e-6)


def stored(name, folder):
    path = folder / "run.npz"
    path.write_bytes((ROOT / "tests" / "checkpoints" / f"format-1-{name}.npz").read_bytes())
    with np.load(path) as saved:
        return path, dict(saved)


@pytest.mark.parametrize("name", STORED)
def test_files_of_format_1_resume_whole(name, tmp_path):
    (problem, method, final), (path, saved) = STORED[name], stored(name, tmp_path)
    epochs = int(saved["state.epochs"])
    opened = solve(problem, np.zeros(5), method, max_epochs=epochs, checkpoint=path)
    assert (opened.method, opened.epochs) == (saved["method"], epochs)
    assert opened.converged == (name == "converged")
    np.testing.assert_array_equal(opened.x, saved["state.best.x"])
    np.testing.assert_array_equal(opened.last, saved["state.last"])
    np.testing.assert_array_equal(opened.history.value, saved["history.value"])
    if opened.average is not None:
        np.testing.assert_array_equal(opened.average, saved["state.method.mean[0]"])

    finished = solve(problem, np.zeros(5), method, checkpoint=path)  # in today's format
    assert_as_good(finished.value, final, name)
    np.testing.assert_array_equal(finished.history.value[: epochs + 1], saved["history.value"])
    if name.endswith("-rcs"):  # no run of today's takes their first steps
        assert finished.method == "RCS"
        return
    unbroken = solve(problem, np.zeros(5), method)
    assert finished.method == unbroken.method
    if finished.method == "RCS":  # the last bits of its start decide when it stalls, 900 epochs on
        np.testing.assert_allclose(finished.history.value[:30], unbroken.history.value[:30], 1e-9)
        assert finished.status in (Status.STALLED, Status.MAX_EPOCHS)
    else:  # today's first steps may have got as far in fewer epochs
        lead = max(epochs - (unbroken.history.value > saved["history.value"][-1]).sum(), 0)
        assert finished.status == unbroken.status and finished.epochs <= unbroken.epochs + lead + 3


def test_a_file_of_format_1_is_not_trusted(tmp_path):
    path, saved = stored("admm", tmp_path)
    with pytest.raises(ValueError, match="another problem"):
        solve(models.robust_regression(A, b[::-1], penalty=penalties.l1(0.1)), checkpoint=path)
    rewrite(path, **{"state.best.lower": saved["state.best.value"]})
    assert not solve(PROBLEM, max_epochs=3, checkpoint=path).converged


@pytest.mark.slow
def test_a_file_may_lack_the_step_that_this_release_takes(tmp_path):
    path = tmp_path / "run.npz"
    solve(PROBLEM, method=CoordinateADMM(2, finish=False), max_epochs=7, checkpoint=path)
    oracles.assert_optimal(solve(PROBLEM, checkpoint=path), oracles.lad(A, b, 0.1)[0])


@pytest.fixture(scope="module")
def pickled():
    """What release 0.1.0 pickled."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)
        return pickle.loads((ROOT / "tests" / "checkpoints" / "release-0.1.pickle").read_bytes())


def test_old_pickles_open(pickled):
    solution = pickled["solutions"]["converged"]
    assert solution.status is Status.CONVERGED and "CONVERGED" in repr(solution)
    assert jax.jit(lambda s: s.value)(solution) == pytest.approx(PROBLEM(solution.x))
    assert len(solution.history.value) == solution.epochs + 1
    assert solve(pickled["problem"], 0.0).x == pytest.approx(2, rel=1e-5)
    assert "CoordinateADMM" in pickled["explanation"]._repr_html_()
    estimator = pickled["estimator"]
    np.testing.assert_allclose(estimator.predict(A), A @ estimator.coef_ + estimator.intercept_)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["admm", "converged", "sweeps", "majorised", "rcs", "default-rcs"])
def test_old_pickled_states_resume(name, pickled):
    (problem, method, final), old = STORED[name], pickled["solutions"][name]
    opened = solve(problem, np.zeros(5), method, max_epochs=0, state=old.state)
    assert (opened.method, opened.epochs) == (old.method, old.epochs)
    assert opened.converged == old.converged
    np.testing.assert_array_equal(opened.x, old.x)
    finished = solve(problem, np.zeros(5), method, state=old.state)
    assert finished.value == pytest.approx(final, rel=1e-3 if "rcs" in name else 1e-6)


@pytest.mark.slow
def test_an_old_pickled_state_starts_other_problems_warm(pickled):
    def fit(b, state, A=A):
        return solve(models.robust_regression(A, b, penalty=penalties.l1(0.1)), state=state)

    state, best = pickled["solutions"]["converged"].state, oracles.lad(A, b[::-1], 0.1)[0]
    oracles.assert_optimal(fit(b[::-1], state), best)
    assert jax.jit(lambda b: fit(b, state).value)(b[::-1]) == pytest.approx(best, rel=1e-6)
    with pytest.raises(ValueError, match="other shapes"):
        fit(b, state, A[:, :3])
    with pytest.raises(TypeError, match="Renew it outside"):
        jax.jit(fit)(b, state)
