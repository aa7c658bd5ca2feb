"""The checkpoints and pickles of release 0.2 open whole, and their runs go on."""

import json
import pickle
import shutil
import tarfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from sklearn.exceptions import InconsistentVersionWarning

from jaxrcs import Status, solve

from .stored_runs import DTYPES, data, runs

NAMES = list(runs("float64"))


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """For each dtype and run, a checkpoint and a pickled solution. `finals.json` has the value and
    status with which that release's unbroken runs ended."""
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(Path(__file__).parent / "checkpoints" / "release-0.2.tar.xz") as files:
        files.extractall(folder, filter="data")
    return folder


@pytest.fixture(params=DTYPES)
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


def unpickle(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)
        return pickle.loads(path.read_bytes())


def assert_opened(opened, old):
    assert (opened.method, opened.epochs) == (old.method, old.epochs)
    assert opened.converged == old.converged and opened.x.dtype == old.x.dtype
    np.testing.assert_array_equal(opened.x, old.x)
    np.testing.assert_array_equal(opened.last, old.last)
    np.testing.assert_array_equal(opened.average, old.average)


def assert_finished(finished, folder, name):
    value, status = json.loads((folder / "finals.json").read_text())[name]
    assert finished.converged == (status == "CONVERGED")
    tol = 1e-3 if finished.method == "RCS" else 1e-6 if folder.name == "float64" else 1e-4
    assert finished.value == pytest.approx(value, rel=tol)


@pytest.mark.parametrize("name", NAMES)
def test_a_run_resumes_from_its_checkpoint_and_from_its_pickle(name, dtype, archive, tmp_path):
    (problem, x0, method, _), folder = runs(dtype)[name], archive / dtype
    old, path = unpickle(folder / f"{name}.pickle"), shutil.copy(folder / f"{name}.npz", tmp_path)
    assert isinstance(old.status, Status) and old.status.name in repr(old)

    opened = solve(problem, x0, method, max_epochs=old.epochs, checkpoint=path)
    assert_opened(opened, old)
    np.testing.assert_array_equal(opened.history.value, old.history.value)
    assert_finished(solve(problem, x0, method, checkpoint=path), folder, name)

    assert_opened(solve(problem, x0, method, max_epochs=0, state=old.state), old)
    assert_finished(solve(problem, x0, method, state=old.state), folder, name)


def test_a_pickled_batch_gives_the_state_of_each_member(dtype, archive):
    batch = unpickle(archive / dtype / "others.pickle")["batch"]
    assert batch.converged.all() and "2 CONVERGED" in batch.message
    problem, x0, *_ = runs(dtype)["converged"]
    first = jax.tree.map(lambda a: a[0], batch)
    again = solve(problem, x0, state=first.state)
    assert again.converged and again.value == pytest.approx(float(first.value), rel=1e-6)


def test_pickled_estimators_predict_as_they_did_and_fit_again(archive):
    stored, (A, b) = unpickle(archive / "float64" / "others.pickle"), data(60, 5, "float64")
    for estimator, expected in zip(stored["estimators"], stored["predictions"], strict=True):
        np.testing.assert_allclose(estimator.predict(A), expected, rtol=1e-12)
        coef = estimator.coef_
        estimator.fit(A, b > 0 if expected.dtype == bool else b)
        np.testing.assert_allclose(estimator.coef_, coef, atol=1e-2)
