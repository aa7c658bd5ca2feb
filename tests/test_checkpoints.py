"""What a stored run is trusted for, what its file reveals, and how that is written."""

import errno
import os
import pickle
import shutil
import stat

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrcs import RCS, Composite, CoordinateADMM, Status, losses, models, penalties, solve
from jaxrcs._run import state as states

from . import oracles
from .stored_runs import runs
from .test_long_runs import PROBLEM, A, assert_same, b, rewrite
from .test_stored_runs import archive, dtype  # noqa: F401

T = np.linspace(0, 5, 60)
CENTRE = np.array([2.0, -1.0, 0.5, 4.0])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def assert_refused(words, path, *args, **options):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        solve(*args, checkpoint=path, **options)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def distance(x):
    return jnp.abs(x - CENTRE).sum()


# Each kind of constraint, a number with which it is infeasible, and one with which f* is 4.5.
LIMITED = {
    "rows": (lambda c: lambda x: (x.sum() >= 10, x[:2].sum() <= c, x[2:].sum() <= c), 1.0, 9.0),
    "row and bounds": (lambda c: lambda x: (x.sum() == 10, x <= c), 1.0, 9.0),
    "bounds": (lambda c: lambda x: (x[0] >= 6.5, x <= c), 1.0, 9.0),
    "nonlinear": (lambda c: lambda x: (x.sum() == 10, jnp.cosh(x[0] * x[1] / 9) <= c), 0.5, 9.0),
}


@pytest.mark.parametrize("name", LIMITED)
def test_no_verdict_passes_to_other_constraints(name, path, monkeypatch):
    limits, tight, loose = LIMITED[name]
    failing, feasible = (Composite(distance, constraints=limits(c)) for c in (tight, loose))
    failed = solve(failing, np.zeros(4), checkpoint=path)
    assert failed.status == (Status.STALLED if name == "nonlinear" else Status.INFEASIBLE)
    assert solve(failing, np.zeros(4), checkpoint=path).status == failed.status
    assert_refused("another problem", path, feasible, np.zeros(4))

    stored = pickle.dumps(failed.state)
    monkeypatch.setattr(states, "VERSIONS", ("99", "99"))
    assert solve(failing, np.zeros(4), state=pickle.loads(stored)).status == failed.status
    found = [solve(feasible, np.zeros(4), state=pickle.loads(stored))]
    if name != "bounds":  # there f itself differs: it was infinite
        rewrite(path, writer="earlier versions")
        found.append(solve(feasible, np.zeros(4), checkpoint=path))
    for solution in found:
        assert solution.converged and solution.value == pytest.approx(4.5, rel=1e-5)


@pytest.mark.parametrize("total", [8.0, 12.0, -20.0])
def test_another_writers_optimum_is_proved_again(total, path):
    def fit(total):
        problem = Composite(distance, constraints=lambda x: x.sum() == total)
        return solve(problem, np.zeros(4), checkpoint=path)

    assert fit(10.0).converged
    rewrite(path, writer="earlier versions")
    solution = fit(total)
    assert solution.converged and solution.value == pytest.approx(abs(total - 5.5), rel=1e-5)


@pytest.mark.parametrize("method", [None, RCS()])
def test_another_writers_halt_is_dropped(method, path):
    solve(PROBLEM, method=method, max_epochs=2, checkpoint=path)
    for status in Status.DIVERGED, Status.STALLED, Status.NAN_SUBGRADIENT, Status.INFEASIBLE:
        halted = {"run.halt": np.int32(status), "run.idle": np.int32(500)}
        rewrite(path, writer="earlier versions", **halted)
        solution = solve(PROBLEM, method=method, max_epochs=2, checkpoint=path)
        assert solution.status == Status.MAX_EPOCHS
    final = solve(PROBLEM, method=method, checkpoint=path)
    assert final.value == pytest.approx(oracles.lad(A, b, 0.1)[0], rel=1e-3 if method else 1e-6)


def test_other_bounds_and_senses_are_another_problem(path):
    def posed(upper, sense):
        limits = {"penalty": penalties.bounds(1, upper), "constraints": lambda x: sense(x.sum(), 9)}
        return Composite(distance, **limits), np.ones(4)

    solve(*posed(7.0, jnp.less_equal), max_epochs=1, checkpoint=path)
    assert_refused("another problem", path, *posed(8.0, jnp.less_equal))
    assert_refused("another problem", path, *posed(np.inf, jnp.less_equal))
    assert_refused("another problem", path, *posed(7.0, jnp.greater_equal))


def rounded_otherwise(array):
    ways = np.random.default_rng(1).choice([-np.inf, np.inf], np.shape(array))
    return np.nextafter(array, ways.astype(array.dtype))


def on_a_machine(name, dtype, rounding):  # noqa: F811
    """A problem, its x0 and its method, with each number as `rounding` leaves it."""
    X, y, t, low = (rounding(np.asarray(a, dtype)) for a in (A, b, T, np.full(5, 0.3)))
    exact, far = (rounding(a.astype(dtype)) for a in (3 * np.exp(-T), b + 1e4))
    bounded = models.robust_regression(X, y, penalty=penalties.bounds(low))
    curve = Composite(lambda p: jnp.abs(p[0] * jnp.exp(-p[1] * t) - exact).mean())
    return {
        "bounded": (bounded, None, None),
        "rcs": (bounded, None, RCS()),
        "offset": (lambda x: jnp.abs(X @ x + 1e4 - far).mean(), low, None),
        "exact": (curve, low[:2], None),
        "spectral": (models.phase_retrieval(X, (X @ low) ** 2), None, None),
    }[name]


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("epochs", "upgraded"), [(2, False), (3000, False), (3000, True)])
@pytest.mark.parametrize("name", ["bounded", "rcs", "offset", "exact", "spectral"])
def test_data_that_differ_in_the_last_bit_resume(name, epochs, upgraded, dtype, path):  # noqa: F811
    first = solve(*on_a_machine(name, dtype, np.asarray), max_epochs=epochs, checkpoint=path)
    if upgraded:
        rewrite(path, writer="earlier versions")
    posed = on_a_machine(name, dtype, rounded_otherwise)
    resumed, unbroken = solve(*posed, checkpoint=path), solve(*posed)
    np.testing.assert_array_equal(resumed.history.value[: first.epochs + 1], first.history.value)
    assert resumed.converged == (name != "rcs")
    assert resumed.value == pytest.approx(float(unbroken.value), rel=2e-3, abs=1e-5)


def wells(x):
    return (jnp.abs(x**2 - 1) + 0.1 * x).sum()


def test_a_new_start_is_refused_where_it_can_matter(path):
    x0 = np.array([2.0, -3.0, 1e-4])
    solve(wells, x0, max_epochs=1, checkpoint=path)
    for other in -x0, x0[[1, 0, 2]], x0 * [1, 1, -1], 0 * x0:
        assert_refused("another x0.*pass the x0 that it began with", path, wells, other)
    assert solve(wells, rounded_otherwise(x0), checkpoint=path).converged

    path.unlink()
    retrieval = models.phase_retrieval(A, (A @ np.ones(5)) ** 2)
    solve(retrieval, max_epochs=1, checkpoint=path)
    assert_refused("another x0", path, retrieval, np.arange(5.0))
    assert solve(retrieval, np.zeros(5), checkpoint=path).converged

    path.unlink()
    solve(PROBLEM, max_epochs=1, checkpoint=path)
    assert_same(solve(PROBLEM, np.ones(5), checkpoint=path), solve(PROBLEM))


@pytest.mark.parametrize("name", ["majorised", "prox-linear"])
def test_a_released_file_tells_its_start_by_the_value(name, archive, path):  # noqa: F811
    shutil.copy(archive / "float64" / f"{name}.npz", path)
    problem, x0, method, _ = runs("float64")[name]
    assert_refused("another x0", path, problem, x0 + 0.1, method)


LABELS = np.sign(b)
HELD = penalties.l1(1e4)  # at zero


def squares(x):
    return ((A @ x - b) ** 2).sum() / 2


PRIVATE = {
    "interior": (models.robust_regression(A, b, penalty=HELD), None),
    "sweep": (Composite(squares, penalty=HELD), CoordinateADMM(2)),
    "squares": (Composite(squares, penalty=HELD), None),
    "newton": (Composite(lambda x: (jnp.abs(A @ x - b) ** 1.5).sum(), penalty=HELD), None),
    "majorised": (models.robust_regression(A, b, losses.mcp, HELD), None),
    "hinge": (Composite(lambda x: losses.hinge(1 - LABELS * (A @ x)).sum(), penalty=HELD), None),
    "prox-linear": (Composite(lambda x: ((jnp.sin(A @ x) - b) ** 2).sum() / 2, penalty=HELD), None),
    "norm": (Composite(lambda x: jnp.linalg.norm(A @ x - b), penalty=HELD), None),
    "labels": (Composite(lambda x: jnp.abs(A @ x - LABELS).sum(), penalty=HELD), None),
    "positive": (Composite(lambda x: jnp.abs(A @ x - abs(b) - 1).sum(), penalty=HELD), None),
    "rcs": (Composite(squares, penalty=HELD), RCS()),
}


@pytest.mark.parametrize("name", PRIVATE)
def test_no_array_is_a_copy_of_the_targets(name, path):
    problem, method = PRIVATE[name]
    targets = {"hinge": LABELS, "labels": LABELS, "positive": abs(b) + 1}.get(name, b)
    for epochs in 0, 1, 2, 40:
        solution = solve(problem, np.zeros(5), method, max_epochs=epochs, checkpoint=path)
        with np.load(path) as saved:
            arrays = {k: a for k, a in saved.items() if a.size and a.size % b.size == 0}
        for key, array in arrays.items():
            for row in (*array.reshape(-1, b.size), *array.reshape(b.size, -1).T):
                copies = np.isclose(row, targets, 1e-3, 0), np.isclose(row, -targets, 1e-3, 0)
                assert not np.all(copies, axis=1).any(), (epochs, key)
    assert_same(solution, solve(problem, np.zeros(5), method, max_epochs=40))


@pytest.mark.slow
@pytest.mark.parametrize("name", list(runs("float64")))
def test_each_kind_of_run_resumes_bit_for_bit(name, dtype, path):  # noqa: F811
    *posed, epochs = runs(dtype)[name]
    epochs = min(epochs, 30)
    solve(*posed, max_epochs=epochs, checkpoint=path)
    resumed = solve(*posed, max_epochs=epochs + 3, checkpoint=path)
    assert_same(resumed, solve(*posed, max_epochs=epochs + 3))


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_a_save_keeps_the_mode_and_the_link(mode, path, monkeypatch):
    solve(PROBLEM, max_epochs=1, checkpoint=path)
    path.chmod(mode)
    (link := path.with_name("link")).symlink_to(path.name)
    path.with_name("run.npz.partial").touch(0o666)
    save, modes = np.savez, []

    def watched(file, **arrays):
        modes.append(stat.S_IMODE(os.fstat(file.fileno()).st_mode))
        save(file, **arrays)

    monkeypatch.setattr(np, "savez", watched)
    solution = solve(PROBLEM, checkpoint=link)
    assert {*modes, stat.S_IMODE(path.stat().st_mode)} == {mode}
    assert link.is_symlink() and set(path.parent.iterdir()) == {link, path}
    with np.load(path) as saved:
        assert saved["run.epochs"] == solution.epochs


def test_a_full_disk_loses_nothing(path, monkeypatch):
    def fill(file, **arrays):
        file.write(b"half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    solve(PROBLEM, max_epochs=1, checkpoint=path)
    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", fill)
    with pytest.warns(RuntimeWarning, match="Could not save.*No space") as caught:
        solution = solve(PROBLEM, checkpoint=path, callback=lambda _: None)
    assert_same(solution, solve(PROBLEM))
    assert [each.filename for each in caught] == [__file__]
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_a_removed_folder_loses_no_solution(tmp_path):
    (folder := tmp_path / "runs").mkdir()
    with pytest.warns(RuntimeWarning, match="Could not save"):
        solution = solve(
            PROBLEM, checkpoint=folder / "run", callback=lambda _: shutil.rmtree(folder, True)
        )
    assert solution.converged


def test_a_folder_that_cannot_be_written_is_refused_before_the_run(path, monkeypatch):
    def forbid(*args):  # a mode would not stop the superuser
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

    solve(PROBLEM, max_epochs=1, checkpoint=path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", forbid)
        assert_refused("Cannot save.*Permission denied", path, PROBLEM, callback=pytest.fail)


def test_a_pickled_state_of_this_writer_goes_on_bit_for_bit():
    state = pickle.loads(pickle.dumps(solve(PROBLEM, max_epochs=2).state))
    assert jax.tree.structure(state) == jax.tree.structure(solve(PROBLEM).state)
    np.testing.assert_array_equal(solve(PROBLEM, state=state).x, solve(PROBLEM).x)
