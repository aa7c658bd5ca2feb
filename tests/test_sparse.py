"""Chains, images and graphs: their sparse factorisation, against Clarabel and planted solutions."""

import os

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

from jaxrcs import Composite, explain, losses, solve
from jaxrcs._kernels import ldl, library
from jaxrcs.operators import as_operator
from problems import _data

from .oracles import assert_optimal, clarabel

pytestmark = pytest.mark.skipif(library.SWITCH in os.environ, reason="the kernels are off")
N = 1200  # more than an unformed matrix is factored densely for


def walk(n=N, seed=0):
    return 7 + np.cumsum(0.012 * np.random.default_rng(seed).normal(size=n))


def trend(y, order, weight):
    return Composite(lambda x: ((x - y) ** 2).sum() / 2 + weight * abs(jnp.diff(x, order)).sum())


def best_trend(y, order, weight):
    return clarabel(
        lambda x: cp.sum_squares(x - y) / 2 + weight * cp.norm1(cp.diff(x, order)), y.size, tol=1e-9
    )


def is_sparse(problem, x0):
    return "a sparse factorisation" in str(explain(problem, x0))


def check(problem, x0, optimum):
    assert is_sparse(problem, x0)
    assert_optimal(solve(problem, x0), optimum)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("n", "order", "weight"), [(1100, 3, 500.0), (20_000, 2, 50.0)])
def test_trend_filters(n, order, weight):
    y = walk(n)
    check(trend(y, order, weight), y, best_trend(y, order, weight)[0])


@pytest.mark.slow
@pytest.mark.parametrize("store", [as_operator, BCOO.from_scipy_sparse, BCSR.from_scipy_sparse])
def test_differences_held_in_a_matrix(store):
    y, D = walk(), store(sp.diags([1.0, -2, 1], [0, 1, 2], (N - 2, N), "csr"))
    problem = Composite(lambda x: ((x - y) ** 2).sum() / 2 + 5 * abs(D @ x).sum())
    check(problem, y, best_trend(y, 2, 5.0)[0])


def test_small_and_filled_systems_stay_dense(monkeypatch):
    assert [is_sparse(trend(walk(n), 2, 5.0), np.zeros(n)) for n in (200, 201)] == [False, True]
    i, j = np.random.default_rng(0).integers(0, 20_000, (2, 400_000))
    tangled = Composite(lambda x: abs(x[i] - x[j] - 1).sum())
    ordered, order = [], ldl.minimum_degree
    monkeypatch.setattr(ldl, "minimum_degree", lambda g: ordered.append(g.nnz) or order(g))
    assert "its factor would fill in" in str(explain(tangled, np.zeros(20_000)))
    assert 0 < max(ordered) < 3 * i.size  # the graph of its edges would have 80 entries for each


@pytest.mark.slow
def test_monotone_median_with_a_budget():
    y = np.linspace(0, 2, N) + np.random.default_rng(0).standard_t(2, N)

    def rules(lib):
        return lambda x: [lib.diff(x) >= 0, lib.sum(x) == 0.9 * N]

    problem = Composite(lambda x: abs(x - y).sum(), constraints=rules(jnp))
    check(problem, y, clarabel(lambda x: cp.norm1(x - y), N, rules(cp))[0])


@pytest.mark.slow
def test_fixed_effects_with_an_intercept():
    """The columns are dependent, and one is dense and far from the others in scale."""
    rng = np.random.default_rng(0)
    i, j, z = rng.integers(0, N, 6000), rng.integers(0, 20, 6000), 1e4 * rng.normal(size=6000)
    y = rng.normal(size=N)[i] + 1e-4 * z + rng.standard_t(2, 6000)

    def misfit(x):
        return y - x[i] - x[N + j] - x[-2] * z - x[-1]

    optimum = clarabel(lambda x: cp.norm1(misfit(x)), N + 22, tol=1e-9)[0]
    check(Composite(lambda r: abs(r).sum(), misfit), rng.normal(size=N + 22), optimum)


@pytest.mark.slow
def test_isotropic_total_variation():
    image = _data.photograph(36) + 0.1 * np.random.default_rng(0).standard_t(2, (36, 36))

    def f(X):
        down, across = X[1:, :-1] - X[:-1, :-1], X[:-1, 1:] - X[:-1, :-1]
        return abs(X - image).sum() + jnp.sqrt(down**2 + across**2).sum()

    def oracle(x):
        return cp.norm1(x - image.ravel()) + cp.tv(cp.reshape(x, image.shape, "C"))

    check(Composite(f), image, clarabel(oracle, image.size, tol=1e-9)[0])


@pytest.mark.slow
def test_a_maximum_and_groups_of_entries():
    y = walk() - 7

    def f(x):
        groups = jnp.linalg.norm(x.reshape(-1, 5), axis=1).sum()
        return 50 * abs(x - y).max() + abs(jnp.diff(x)).sum() + 0.1 * groups

    def oracle(x):
        groups = cp.sum(cp.norm(cp.reshape(x, (N // 5, 5), "C"), axis=1))
        return 50 * cp.norm_inf(x - y) + cp.norm1(cp.diff(x)) + 0.1 * groups

    check(Composite(f), np.zeros(N), clarabel(oracle, N, tol=1e-9)[0])


@pytest.mark.slow
def test_a_transport_plan_has_more_columns_than_rows():
    rng = np.random.default_rng(0)
    cost, supply, demand = rng.random((60, 70)), rng.uniform(1, 2, 60), rng.uniform(1, 2, 70)
    demand *= supply.sum() / demand.sum()

    def rules(X):
        return [X.sum(axis=1) == supply, X.sum(axis=0) == demand, X >= 0]

    optimum = clarabel(
        lambda x: cost.ravel() @ x, cost.size, lambda x: rules(cp.reshape(x, cost.shape, "C"))
    )[0]
    check(Composite(lambda X: (cost * X).sum(), constraints=rules), np.zeros_like(cost), optimum)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [60, 500])
def test_dynamics_from_rest(steps):
    """All the rows are constraints with no offset, and the start meets them."""
    wanted = np.cumsum(0.1 * np.random.default_rng(0).normal(size=steps))

    def rules(x):
        place, speed, force = x[0::3], x[1::3], x[2::3]
        moves = place[1:] == place[:-1] + 0.1 * speed[:-1]
        speeds = speed[1:] == 0.9 * speed[:-1] + 0.1 * force[:-1]
        return [moves, speeds, x[:2] == 0, force <= 1, force >= -1]

    problem = Composite(
        lambda x: abs(x[::3] - wanted).sum() + 0.1 * abs(x[2::3]).sum(), constraints=rules
    )
    optimum = clarabel(
        lambda x: cp.norm1(x[::3] - wanted) + 0.1 * cp.norm1(x[2::3]), 3 * steps, rules
    )[0]
    assert_optimal(solve(problem, np.zeros(3 * steps)), optimum)


@pytest.mark.slow
def test_float32_is_near_and_claims_no_more():
    y = (walk() - 7).astype(np.float32)
    optimum, found = best_trend(y, 1, 0.5)[0], solve(trend(y, 1, 0.5), y)
    error = trend(y.astype(float), 1, 0.5)(np.asarray(found.x, float)) - optimum
    assert found.x.dtype == np.float32
    assert error <= min(1e-3 * optimum, found.gap)


@pytest.mark.slow
def test_under_jit_and_vmap():
    Y = np.stack([walk(seed=seed) for seed in range(3)])
    found = jax.jit(jax.vmap(lambda y: solve(trend(y, 3, 50.0), y)))(Y)
    assert found.converged.all()
    np.testing.assert_allclose(found.value, [best_trend(y, 3, 50.0)[0] for y in Y], rtol=1e-6)


@pytest.mark.slow
def test_new_indices_get_a_new_pattern_and_traced_ones_none():
    rng, lines = np.random.default_rng(0), []
    b = rng.normal(size=4 * N)

    def problem(i):
        return Composite(lambda x: abs(x[i] - b).sum() + x @ x / 2)

    def traced(i):
        lines.append(str(explain(problem(i), np.zeros(N))))
        return solve(problem(i), np.zeros(N))

    for i in rng.integers(0, N, (2, 4 * N)):
        optimum = clarabel(lambda x, i=i: cp.norm1(x[i] - b) + cp.sum_squares(x) / 2, N)[0]
        check(problem(i), np.zeros(N), optimum)
    assert_optimal(jax.jit(traced)(i), optimum)
    assert "conjugate gradients" in lines[0]
    assert "are traced" in lines[0]


def test_other_backends_fall_back(monkeypatch):
    y = walk()
    problem = trend(y, 1, 0.1)
    traced = jax.jit(lambda x: solve(problem, x).x).trace(y)
    assert "@jaxrcs_factor" in traced.lower().as_text()
    assert "@jaxrcs_" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    monkeypatch.setattr(library, "obstacle", lambda: "they are not built")
    assert "it needs the compiled kernels" in str(explain(problem, y))


@pytest.mark.slow
def test_the_gradient_of_a_trend_in_its_data():
    """With the knots fixed, the fit is a projection. Some need a second guess at the knots."""
    n, step = 2000, 1e-4
    w, v = np.random.default_rng(5).normal(size=(2, n))

    def reading(y, weight):
        return w @ solve(trend(y, 2, weight), np.zeros(n)).x

    gradient, D = jax.jit(jax.grad(reading)), np.diff(np.eye(n), 2, axis=0)
    for seed, weight in (0, 50.0), (1, 2000.0):
        y = walk(n, seed)
        x, below, above = (
            clarabel(
                lambda x, y=y + shift * v, weight=weight: (
                    cp.sum_squares(x - y + 7) / 2 + weight * cp.norm1(cp.diff(x, 2))
                ),
                n,
                tol=1e-13,
            )[1]
            for shift in (0, -step, step)
        )
        splines = scipy.linalg.null_space(D[abs(D @ x) < 1e-9])
        found = gradient(y, weight)
        np.testing.assert_allclose(found, splines @ (w @ splines), atol=1e-6)
        assert found @ v == pytest.approx(w @ (above - below) / (2 * step), rel=1e-3)


@pytest.mark.slow
def test_a_pose_graph_is_recovered_past_false_edges():
    rng, n = np.random.default_rng(0), 400
    turns = np.cumsum(rng.normal(0, 0.2, n))
    truth = np.column_stack([np.cumsum(np.cos(turns)), np.cumsum(np.sin(turns)), turns])
    i = np.concatenate([np.arange(n - gap) for gap in range(1, 6)])
    j = np.concatenate([np.arange(gap, n) for gap in range(1, 6)])

    def relative(poses):
        dx, dy, turn = (poses[j] - poses[i]).T
        c, s = jnp.cos(poses[i, 2]), jnp.sin(poses[i, 2])
        return jnp.stack([c * dx + s * dy, c * dy - s * dx, turn], 1)

    measured = np.array(relative(truth))
    measured[50::150] += 5
    problem = Composite(lambda r: abs(r).sum(), lambda poses: relative(poses) - measured)
    x0 = truth + 0.1 * rng.normal(size=truth.shape)
    check(problem, x0, problem(truth))


@pytest.mark.slow
def test_a_chain_that_only_curvature_settles():
    def links(x):
        a, b = x[:-1], x[1:]
        return jnp.stack([-a - b, a**2 + b**2 - 1 - a - b], 1)

    check(Composite(lambda z: z.max(1).sum(), links), np.full(N, -0.5), -(N - 1) * 2**0.5)


@pytest.mark.slow
def test_the_gradient_of_a_nonlinear_chain():
    y, (w, v), step = walk(), np.random.default_rng(1).normal(size=(2, N)), 1e-5

    def problem(y):
        return Composite(
            lambda z: losses.huber(z[0], 1.0).sum() + abs(z[1]).sum(),
            lambda x: (x[1:] * x[:-1] - y[1:], jnp.diff(x)),
        )

    def reading(y, tol):
        return w @ solve(problem(y), np.ones(N), tol=tol).x

    assert is_sparse(problem(y), np.ones(N))
    both = jax.jit(jax.value_and_grad(reading))
    below, above = (both(y + shift * v, 1e-12)[0] for shift in (-step, step))
    gradient = both(y, 1e-6)[1]
    assert gradient @ v == pytest.approx(float(above - below) / (2 * step), rel=1e-4)


@pytest.mark.slow
def test_a_checkpoint_goes_to_a_machine_without_the_kernels(tmp_path, monkeypatch):
    y, file = walk(), tmp_path / "run.npz"
    problem = Composite(lambda r: r @ r, lambda x: x[1:] * x[:-1] - y[1:])
    begun = solve(problem, np.ones(N), max_epochs=2, checkpoint=file)
    monkeypatch.setattr(library, "obstacle", lambda: "they are not built")
    resumed = solve(problem, np.ones(N), max_epochs=4, checkpoint=file)
    assert resumed.value < begun.value
