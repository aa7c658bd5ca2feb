"""`solve` as a JAX function: jit, vmap, scan, resuming, and what gets compiled."""

import dataclasses
import gc
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrcs import (
    RCS,
    Composite,
    CoordinateADMM,
    Status,
    losses,
    models,
    penalties,
    schedules,
    solve,
)
from jaxrcs._execute import mappings
from jaxrcs._read import objective
from jaxrcs._read.fingerprint import checksum
from jaxrcs._read.objective import trace

from . import oracles

A, b = oracles.regression_data()
X0, WEIGHTS = np.zeros(5), np.geomspace(0.3, 0.1, 6)


def lasso(A, b, weight):
    return Composite(
        lambda y: jax.nn.relu(y).mean() + jax.nn.relu(-y).mean(),
        lambda x: A @ x - b,
        penalty=penalties.l1(weight),
    )


@pytest.mark.slow
def test_a_batch_has_a_status_for_each_problem(compilations):
    targets = np.stack([b, b * np.nan, 2 * b, b])
    weights = np.array([0.1, 0.1, 0.3, -1.0])
    run = jax.jit(jax.vmap(lambda b, weight: solve(lasso(A, b, weight), X0)))
    batch = run(targets, weights)
    expected = [Status.CONVERGED, Status.INVALID_INPUT] * 2
    np.testing.assert_array_equal(batch.status, expected)
    compilations.clear()
    run(targets[::-1].copy(), weights)
    assert not compilations
    for i in (0, 2):
        alone = solve(lasso(A, targets[i], weights[i]), X0)
        assert batch.epochs[i] == alone.epochs
        assert batch.value[i] == pytest.approx(oracles.lad(A, targets[i], weights[i])[0], rel=1e-6)
        np.testing.assert_allclose(batch.history.value[i, : alone.epochs + 1], alone.history.value)


def test_vmap_over_starts_keys_and_step_sizes():
    def run(x0, key, size):
        method = RCS(3, schedules.geometric(size, 0.99))
        return solve(lasso(A, b, 0.1), x0, method, key=key, max_epochs=20).last

    inputs = np.eye(5)[:2], jax.random.split(jax.random.key(0)), np.array([0.1, 0.5])
    expected = [run(*each) for each in zip(*inputs, strict=True)]
    np.testing.assert_allclose(jax.vmap(run)(*inputs), expected, atol=1e-12)


@pytest.mark.slow
def test_a_regularisation_path_is_a_scan():
    def step(state, weight):
        solution = solve(lasso(A, b, weight), X0, state=state)
        return solution.state, solution

    cold = [solve(lasso(A, b, weight), X0) for weight in WEIGHTS]
    _, path = jax.lax.scan(step, cold[0].state, WEIGHTS[1:])
    assert path.converged.all() and path.epochs.sum() < sum(s.epochs for s in cold[1:])
    np.testing.assert_allclose(
        path.value, [oracles.lad(A, b, w)[0] for w in WEIGHTS[1:]], rtol=1e-6
    )


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", [None, RCS(3, average=True), CoordinateADMM(2)])
def test_resuming_equals_the_unbroken_run(method):
    def run(epochs, **options):
        return solve(lasso(A, b, 0.1), X0, method, tol=0, max_epochs=epochs, **options)

    key = jax.random.key(5)
    whole, resumed = run(130, key=key), run(123, state=run(7, key=key).state)
    assert resumed.epochs == 130
    jax.tree.map(np.testing.assert_array_equal, resumed.state, whole.state)


def test_a_converged_state_is_not_trusted_on_other_data():
    first = solve(lasso(A, b, 0.1), X0)
    assert solve(lasso(A, b, 0.1), X0, state=first.state).epochs == first.epochs
    assert solve(lasso(A, b, 0.1), X0, state=first.state, tol=1e-11).gap < 2e-11
    for other in (b[::-1], -b, b / 2):
        oracles.assert_optimal(
            solve(lasso(A, other, 0.1), X0, state=first.state), oracles.lad(A, other, 0.1)[0]
        )


@pytest.mark.slow
def test_new_numbers_compile_nothing_and_leak_nothing(builds):
    def run(seed):
        A, b = oracles.regression_data(seed=seed)
        options = {"key": jax.random.key(seed), "max_epochs": 100 + seed, "tol": 1e-6 / (1 + seed)}
        model = models.robust_regression(A, b, penalty=penalties.l1(seed / 100))
        values = solve(model, **options).value, solve(lasso(A, b, seed / 100), X0, **options).value
        assert values[0] == pytest.approx(float(values[1]), rel=2e-6)
        return float(values[0])

    run(0)
    gc.collect()
    builds.clear()
    arrays = len(jax.live_arrays())
    assert len({run(seed) for seed in range(1, 51)}) == 50
    gc.collect()
    assert not builds and len(jax.live_arrays()) <= arrays


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the mappings")
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_many_shapes_do_not_use_up_the_memory_mappings(transform, monkeypatch, compilations):
    @transform
    def fit(A, b):
        return solve(lasso(A, b, 0.1), X0, RCS(1), max_epochs=2).value

    fit(A[:10], b[:10])
    jax.clear_caches()
    gc.collect()
    empty, first = mappings.in_use(), fit(A[:10], b[:10])
    room = 4 * (mappings.in_use() - empty)
    if room < 200:
        pytest.skip("this XLA takes few mappings")
    monkeypatch.setattr(mappings.MAPPINGS, "_held", empty)
    monkeypatch.setattr(mappings, "allowed", lambda: empty + room)
    for rows in range(11, 17):
        fit(A[:rows], b[:rows])
        assert mappings.in_use() < empty + 1.25 * room
    assert fit(A[:10], b[:10]) == first

    # Mappings that are not JAX's must not make every call compile again.
    ours, foreign = mappings.in_use, 100 * room
    monkeypatch.setattr(mappings, "in_use", lambda: ours() + foreign)
    monkeypatch.setattr(mappings, "allowed", lambda: empty + foreign + 2 * room)
    for _ in range(2):
        fit(A[:17], b[:17])
    compilations.clear()
    fit(A[:17], b[:17])
    assert not compilations


def test_a_closure_is_read_afresh_at_each_solve():
    data = {"b": b}
    problem = Composite(lambda y: jnp.abs(y).mean(), lambda x: A @ x - data["b"])
    before = solve(problem, X0).value
    data["b"] = 3 * b
    assert solve(problem, X0).value == pytest.approx(3 * float(before), rel=2e-6)


@pytest.mark.slow
def test_a_permutation_test_from_a_warm_start():
    rng = np.random.default_rng(0)
    labels = np.sign(b)
    first = solve(models.svm(A, labels, 0.01))
    for _ in range(100):
        problem = models.svm(A, rng.permutation(labels), 0.01)
        warm = solve(problem, state=first.state)
        assert warm.state.arrays["run.checksum"] != first.state.arrays["run.checksum"]
        oracles.assert_optimal(warm, float(solve(problem).value), 2e-6)


def test_the_checksum_sees_parameters_and_nested_functions():
    def padded(width):
        return lambda x: jnp.pad(x[:4], width) - b[:5]

    def scanned(target):
        return lambda x: jax.lax.scan(lambda c, u: (c + u, c - target), 0.0, x)[1]

    functions = padded((1, 0)), padded((0, 1)), scanned(1.0), scanned(5.0)
    assert len({int(checksum(trace(Composite(jnp.sum, f), X0))) for f in functions}) == 4


def test_a_matching_checksum_is_confirmed():
    def forged(state, problem):
        own = solve(problem, X0, max_epochs=0).state.arrays["run.checksum"]
        return dataclasses.replace(state, arrays=state.arrays | {"run.checksum": own})

    # The solution is zero, where the value does not depend on the weight: only the bound is false.
    first = solve(lasso(A, b, 5.0), X0)
    assert first.converged and not first.x.any()
    for targets, weight in ((b, 0.1), (b[::-1], 0.1), (2 * b, 5.0)):
        problem = lasso(A, targets, weight)
        warm = solve(problem, X0, state=forged(first.state, problem))
        oracles.assert_optimal(warm, oracles.lad(A, targets, weight)[0])


def test_a_model_is_traced_once_and_a_users_loss_is_read_afresh(monkeypatch):
    rng, level, traced, lift = np.random.default_rng(0), np.array([0.2]), [], objective._lift
    monkeypatch.setattr(objective, "_lift", lambda *args: traced.append(1) or lift(*args))
    for q, traces in (0.2, 1), (0.2, 1), (0.7, 2), (0.2, 2):
        level[:], b = q, rng.normal(size=31)
        problem = models.robust_regression(np.ones((31, 1)), b, lambda r: losses.quantile(r, level))
        expected = np.quantile(b, q, method="inverted_cdf")
        np.testing.assert_allclose(solve(problem, tol=1e-10).x, expected, atol=1e-7)
        assert len(traced) == traces


@pytest.mark.slow
def test_what_the_host_reads_in_the_data_is_read_at_each_solve():
    """One structure, whose convexity and whose need for scaled rows change from call to call."""

    def problem(bend, size):
        rows = np.append(size, np.ones(59))
        return Composite(
            lambda r: (abs(r) - bend * jnp.minimum(abs(r), 1.0) ** 2).mean(),
            lambda x: (A * rows[:, None]) @ x - b * rows,
        )

    for bend, size in (0.0, 1.0), (0.3, 1.0), (0.0, 1.0), (0.0, 1e7):
        found = solve(problem(bend, size), np.zeros(5))
        assert found.converged and np.isfinite(found.gap) == (bend == 0)
        if not bend:
            oracles.assert_optimal(
                found, oracles.lad(A, b, weights=np.append(size, np.ones(59)))[0]
            )
