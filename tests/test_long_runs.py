"""Ctrl-C, checkpoints and SIGKILL lose nothing."""

import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from jaxrcs import RCS, CoordinateADMM, Status, models, penalties, solve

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


def test_ctrl_c_returns_the_best_point_and_saves_it(tmp_path):
    start = run(tmp_path / "run", 0)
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


def test_sigkill_in_the_middle_of_a_save(tmp_path):
    path = tmp_path / "run.npz"
    child = subprocess.run([sys.executable, "-c", KILLED, path], cwd=ROOT)
    assert child.returncode == -signal.SIGKILL
    assert 0 < np.load(path, allow_pickle=False)["state.epochs"] < 3000
    assert_same(run(path), run())
    assert list(tmp_path.iterdir()) == [path]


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
    rewrite(path, writer="other versions", **{"state.checksum": np.uint32(0)})
    refused("another problem", lambda: run(path, problem=heavier))
    assert_same(run(path, 20), run(None, 20))
    whole = path.read_bytes()
    rewrite(path, format=2)
    refused("newer jaxrcs")
    for content in (whole[: len(whole) // 2], b"", b"my notes"):
        path.write_bytes(content)
        refused("cut short, damaged or not a checkpoint")
    with pytest.raises(ValueError, match="folder that exists"):
        run(tmp_path / "missing" / "run")


STORED = {"rcs": RCS(5, average=True), "admm": CoordinateADMM()}


@pytest.mark.parametrize("name", STORED)
def test_files_of_format_1_still_open(name, tmp_path):
    """The stored files are three epochs of PROBLEM. They must open in every later release."""
    path = tmp_path / "run.npz"
    path.write_bytes((ROOT / "tests" / "checkpoints" / f"format-1-{name}.npz").read_bytes())
    with np.load(path) as saved:
        x, values = saved["state.best.x"], saved["history.value"]
    opened = solve(PROBLEM, method=STORED[name], max_epochs=3, checkpoint=path)
    np.testing.assert_array_equal(opened.x, x)
    np.testing.assert_array_equal(opened.history.value, values)
    finished = solve(PROBLEM, method=STORED[name], checkpoint=path)
    assert finished.value == pytest.approx(oracles.lad(A, b, 0.1)[0], rel=1e-3)
