"""Outside `jit` a small solve compiles nothing, and gives what the compiled one does."""

import gc
import os
import pickle
import pickletools
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

from benchmarks import first
from jaxrcs import RCS, Composite, explain, models, penalties, solve
from jaxrcs._execute import staged

from . import oracles

A, b = oracles.regression_data()
ROOT = Path(__file__).parent.parent


def lasso(b=b, weight=0.1):
    return models.robust_regression(A, b, penalty=penalties.l1(weight))


@pytest.fixture(autouse=True)
def by_default(monkeypatch):
    """These tests are about the choice, so they make it themselves."""
    monkeypatch.delenv(staged.SWITCH, raising=False)


def names(compilations):
    return {details["fun_name"].removeprefix("jit(").removesuffix(")") for details in compilations}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("case", first.CASES.values(), ids=list(first.CASES))
def test_a_first_solve_compiles_only_calls_of_kernels(case, x64, compilations):
    with jax.enable_x64(x64):
        answer = case(501).answer()
    assert np.isfinite(answer).all()
    # The gradient's own `.sum()` is the caller's, in both directions.
    own = ["_reduce_sum", "broadcast_in_dim", "convert_element_type"] * (case is first.gradient)
    assert names(compilations) <= {"jaxrcs_kernel", "ffi_call", *own}


def test_an_eager_vmap_compiles_nothing(compilations):
    batch = jax.vmap(lambda b: solve(lasso(b)))(np.stack([b, 2 * b]))
    assert not names(compilations) & {"begin", "advance", "conclude"}
    assert all(isinstance(a, jax.Array) for a in (batch.x, batch.value, batch.status))
    expected = [oracles.lad(A, scale * b, 0.1)[0] for scale in (1, 2)]
    np.testing.assert_allclose(batch.value, expected, rtol=1e-6)


def test_the_switch_compiles_and_both_ways_agree(monkeypatch, compilations):
    evaluated = solve(lasso())
    assert isinstance(evaluated.x, jax.Array) and "NumPy" in explain(lasso())
    monkeypatch.setenv(staged.SWITCH, "1")
    compiled = solve(lasso())
    assert names(compilations) >= {"begin", "advance", "conclude"} and "XLA" in explain(lasso())
    assert compiled.epochs == evaluated.epochs
    np.testing.assert_allclose(compiled.history.value, evaluated.history.value, rtol=1e-9)
    assert solve(lasso(), state=evaluated.state).epochs == evaluated.epochs


@pytest.mark.parametrize(
    "shape, way",
    [((1 << 17, 2), "NumPy"), ((1 + (1 << 17), 2), "XLA"), ((8, 1 << 13), "NumPy")]
    + [((8, 1 + (1 << 13)), "XLA"), ((1 << 15, 64), "NumPy"), ((1 << 15, 65), "XLA")],
)
def test_shapes_decide_the_way(shape, way):
    text = explain(models.robust_regression(np.ones(shape), np.ones(shape[0])))
    assert f"runs on:     {way}" in text


def test_rcs_compiles_its_epochs_alone(compilations):
    assert solve(lasso(), method=RCS(5), max_epochs=3).epochs == 3
    assert names(compilations) == {"advance"}


def test_a_long_loop_is_compiled_by_itself(compilations):
    def decay(rate):
        return jax.lax.scan(lambda y, _: (y * (1 - rate / 100), y), 1.0, length=300)[1]

    targets = (1 - 0.7 / 100) ** np.arange(300)
    solution = solve(lambda rate: jnp.abs(decay(rate) - targets).sum(), 0.2)
    assert solution.converged and solution.x == pytest.approx(0.7, rel=1e-6)
    assert names(compilations) - {"ffi_call"} == {"scan"}


def test_a_primitive_without_a_rule_is_bound():
    signal = np.convolve(b[:8], [1.0, -0.5, 0.25])
    solution = solve(lambda h: jnp.abs(jnp.convolve(b[:8], h) - signal).sum(), np.zeros(3))
    np.testing.assert_allclose(solution.x, [1.0, -0.5, 0.25], atol=1e-8)


def test_the_result_stays_on_the_device_of_the_data():
    device = jax.devices()[2]
    assert solve(lasso(jax.device_put(b, device))).x.devices() == {device}


def test_the_result_does_not_share_the_callers_memory():
    x0 = np.zeros(5)
    solution = solve(lasso(), x0, max_epochs=0)
    saved = pickle.dumps(solution.state)
    x0 += 1
    assert not solution.x.any() and pickle.dumps(solution.state) == saved


def test_the_process_is_left_as_it_was():
    def settings():
        threads = [each["num_threads"] for each in threadpoolctl.threadpool_info()]
        return threads, gc.isenabled(), np.geterr(), jnp.zeros(1).dtype

    solve(lasso())
    barrier = threading.Barrier(3)

    def fit(scale):
        barrier.wait()
        return float(solve(lasso(scale * b)).value)

    with jax.enable_x64(False), threadpoolctl.threadpool_limits(2):
        before, seen = settings(), []
        with ThreadPoolExecutor(3) as pool:
            values = list(pool.map(fit, [1, 2, 3]))
        solve(lasso(), callback=lambda _: seen.append(settings()))
        assert seen and all(each == before for each in [*seen, settings()])
    np.testing.assert_allclose(values, [oracles.lad(A, k * b, 0.1)[0] for k in (1, 2, 3)], 1e-6)


def test_a_named_axis_reaches_into_the_solve():
    def fit(b):
        return solve(lambda x: jnp.abs(x - b).sum() + (x - jax.lax.pmean(b[0], "i")) ** 2, 0.0).x

    targets = np.array([[1.0, 2, 9], [5, 6, 7]])
    np.testing.assert_allclose(jax.vmap(fit, axis_name="i")(targets), [2.5, 4.5], atol=1e-3)


@pytest.mark.parametrize("x64", [False, True])
def test_a_pickled_state_is_named_arrays_and_can_be_carried(x64):
    with jax.enable_x64(x64):
        problem = Composite(lambda x: jnp.abs(A @ x - b).max(), constraints=lambda x: x.sum() == 1)
        whole, part = solve(problem, np.zeros(5)), solve(problem, np.zeros(5), max_epochs=3)
        stored = pickle.dumps(part.state)
        state = pickle.loads(stored)
        assert jax.tree.structure(state) == jax.tree.structure(part.state)
        resumed = solve(problem, np.zeros(5), state=state)
    words = {word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)}
    assert {word for word in words if "jaxrcs" in word} == {"jaxrcs._run.state"}
    assert {"best.x", "interior.sigma"} <= words
    jax.tree.map(np.testing.assert_array_equal, resumed.state, whole.state)


MANY_SHAPES = """
import jax, numpy as np
from benchmarks import first

jax.clear_caches = None
traces = []
own = jax.jit(lambda x: traces.append(x) or x + 1)
own(1.0)
growth = first.growth(first.quantile, 80)
own(1.0)
assert len(traces) == 1 and growth < 2e6, growth
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's count of resident pages")
def test_many_shapes_keep_the_users_caches_and_little_memory():
    environment = {name: value for name, value in os.environ.items() if name != staged.SWITCH}
    subprocess.run([sys.executable, "-c", MANY_SHAPES], check=True, cwd=ROOT, env=environment)
