"""RCS against a numpy transcription of the paper's Algorithm 1, and against its theorems."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxrcs import RCS, Composite, Status, explain, losses, models, penalties, schedules, solve
from jaxrcs._base.blocks import Partition
from problems import _data

from . import oracles
from .test_structure import random_phi

A, b = oracles.regression_data(30, 7)
LABELS, X0, P = np.sign(b), np.linspace(-1, 1.3, 7), 0.1
KEY = jax.random.key(3)

# name: h, phi, the full subgradient as the paper writes it
APPLICATIONS = {
    "m-estimator": (
        lambda y: jnp.abs(y[0]).mean() + P * jnp.abs(y[1]).sum(),
        lambda x: (A @ x - b, x),
        lambda x: A.T @ np.sign(A @ x - b) / 30 + P * np.sign(x),
    ),
    "svm": (
        lambda y: losses.hinge(y[0]).mean() + y[1],
        lambda x: (1 - (LABELS[:, None] * A) @ x, P / 2 * jnp.sum(x**2)),
        lambda x: -A.T @ (LABELS * (LABELS * (A @ x) < 1)) / 30 + P * x,
    ),
    "phase retrieval": (
        lambda y: jnp.abs(y).mean(),
        lambda x: (A @ x) ** 2 - b**2,
        lambda x: 2 * A.T @ (A @ x * np.sign((A @ x) ** 2 - b**2)) / 30,
    ),
}


def indices(d, blocks, epochs, sampling="uniform"):
    partition, parts = Partition(d, blocks), np.array_split(np.arange(d), blocks)
    return [parts[i] for epoch in range(epochs) for i in partition.order(KEY, epoch, sampling)]


def algorithm_1(subgradient, x0, blocks, step_size, epochs, sampling="uniform", prox=None):
    """The last iterate and the step-weighted average."""
    x, total, weight = np.array(x0), 0, 0
    for k, block in enumerate(indices(len(x), blocks, epochs, sampling)):
        alpha = float(step_size(k))
        total, weight = total + alpha * x, weight + alpha
        x[block] -= alpha * np.asarray(subgradient(x))[block]
        if prox:
            x[block] = prox(x[block], alpha)
    return x, total / weight


def opaque(phi):
    """The same function behind control flow, which forces the vjp path."""
    return lambda x: jax.lax.cond(x[0] < 1e9, phi, phi, x)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("name", "blocks"), list(zip(APPLICATIONS, (3, 7, 1), strict=True)) + [("phase retrieval", 4)]
)
def test_both_paths_follow_algorithm_1(name, blocks):
    h, phi, subgradient = APPLICATIONS[name]
    method = RCS(blocks, schedules.diminishing(0.1), average=True)
    last, average = algorithm_1(subgradient, X0, blocks, method.step_size, 5)
    for inner, path in ((phi, "cached path"), (opaque(phi), "vjp")):
        assert path in explain(Composite(h, inner), X0, method)
        solution = solve(Composite(h, inner), X0, method, max_epochs=5, key=KEY)
        np.testing.assert_allclose(solution.last, last, atol=1e-12)
        np.testing.assert_allclose(solution.average, average, atol=1e-12)
        assert solution.value == solution.history.value.min()
        assert solution.value == pytest.approx(float(h(phi(solution.x))), rel=1e-12)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(3))
def test_random_compositions_follow_algorithm_1(seed):
    rng = np.random.default_rng(100 + seed)
    phi, x0, blocks = random_phi(rng), rng.normal(size=6), int(rng.integers(2, 7))
    gradient = jax.jit(jax.grad(lambda x: jnp.abs(phi(x)).mean()))
    expected, _ = algorithm_1(gradient, x0, blocks, lambda k: 0.01, 4)
    for inner in (phi, opaque(phi)):
        problem = Composite(lambda y: jnp.abs(y).mean(), inner)
        solution = solve(problem, x0, RCS(blocks, 0.01), max_epochs=4, key=KEY)
        np.testing.assert_allclose(solution.last, expected, atol=1e-12)


@pytest.mark.slow
def test_user_subgradient_shuffling_prox_and_an_optax_schedule():
    schedule = optax.cosine_decay_schedule(0.5, 40)
    problem = Composite(
        lambda y: jnp.abs(y).mean(),
        lambda x: A @ x - b,
        subgradient=lambda y: jnp.tanh(y) / 30,
        penalty=penalties.l1(0.3) + penalties.bounds(-2, 1.4),
    )
    expected, _ = algorithm_1(
        lambda x: A.T @ np.tanh(A @ x - b) / 30,
        X0,
        3,
        schedule,
        9,
        "shuffled",
        lambda v, alpha: (np.sign(v) * np.maximum(abs(v) - 0.3 * alpha, 0)).clip(-2, 1.4),
    )
    solution = solve(problem, X0, RCS(3, schedule, "shuffled"), max_epochs=9, key=KEY)
    np.testing.assert_allclose(solution.last, expected, atol=1e-7)  # optax rounds to float32
    assert (solution.last == 0).any()
    assert "RCS" in explain(problem, X0) and "subgradient= was given" in explain(problem, X0)


def test_an_optimizer_has_a_state_for_each_block():
    h, phi, subgradient = APPLICATIONS["m-estimator"]
    adam, x, states = optax.adam(0.05), X0.copy(), {}
    for block in indices(7, 3, 5):
        state = states.get(block[0]) or adam.init(x[block])
        update, states[block[0]] = adam.update(subgradient(x)[block], state)
        x[block] += update
    solution = solve(Composite(h, phi), X0, RCS(3, optimizer=adam), max_epochs=5, key=KEY)
    np.testing.assert_allclose(solution.last, x, atol=1e-12)


def test_polyak_steps_solve_a_sharp_problem():
    problem = models.robust_regression(A, A @ X0)
    solution = solve(problem, np.zeros(7), RCS(7, schedules.polyak(0.0)), max_epochs=600)
    np.testing.assert_allclose(solution.x, X0, atol=1e-8)


def test_schedules():
    assert schedules.diminishing(2.0)(3) == pytest.approx(2 / (2 * np.log(5)))
    assert schedules.quadratic_growth(3.0, 10, offset=1)(4) == pytest.approx(6)
    assert schedules.fixed_horizon(3.0, 8)(5) == pytest.approx(1)


def over_seeds(problem, x0, method, epochs, seeds=64):
    keys = jax.random.split(jax.random.key(0), seeds)
    return jax.vmap(lambda key: solve(problem, x0, method, tol=0, max_epochs=epochs, key=key))(keys)


@pytest.mark.slow
def test_the_convex_bound_holds_over_seeds():
    """With subgradients bounded by L, `E f(x̃) − f* ≤ (N dist² + L² Σα²) / (2 Σα)`."""
    problem, blocks = Composite(*APPLICATIONS["m-estimator"][:2]), 7
    optimum, x_star = oracles.lad(A, b, P)
    lipschitz = np.linalg.norm(A, 2) / 30**0.5 + P * 7**0.5
    method = RCS(blocks, schedules.diminishing(4.0), average=True)
    for epochs in (10, 1000):
        alpha = np.asarray(method.step_size(np.arange(blocks * epochs)))
        bound = blocks * ((X0 - x_star) ** 2).sum() + lipschitz**2 * (alpha**2).sum()
        bound /= 2 * alpha.sum()
        excess = jax.vmap(problem)(over_seeds(problem, X0, method, epochs).average).mean() - optimum
        assert 0 < excess <= bound
    assert bound < problem(X0) - optimum  # so a method that stood still would fail


@pytest.mark.slow
def test_squared_distance_falls_like_one_over_k_under_quadratic_growth():
    problem, (_, x_star) = Composite(*APPLICATIONS["svm"][:2]), oracles.svm(A, LABELS, P)
    method = RCS(7, schedules.quadratic_growth(2 / P, 7, offset=1))
    solution, scaled = over_seeds(problem, X0, method, 1000), []
    for k in range(1, 5):
        scaled.append(1000 * k * ((solution.last - x_star[None]) ** 2).sum(1).mean())
        resume = jax.vmap(lambda s: solve(problem, X0, method, tol=0, max_epochs=1000, state=s))
        solution = resume(solution.state)
    assert max(scaled[1:]) <= 1.25 * scaled[0]
    assert scaled[0] <= 7 * (2 / P) ** 2 * (np.linalg.norm(A, 2) ** 2 / 30 + 1) / 7


@pytest.mark.parametrize(
    ("columns", "targets"), [(1, 1), (np.logspace(-3, 6, 7), 1), (1, 1e6), (1, 1e-6)]
)
def test_the_default_step_finds_the_scale(columns, targets):
    optimum, _ = oracles.lad(A, b)
    solution = solve(models.robust_regression(A * columns, b * targets), method=RCS(7))
    assert solution.value / targets == pytest.approx(optimum, rel=1e-3)
    assert not solution.converged and solution.gap == np.inf


@pytest.mark.parametrize("blocks", [1, 4])
def test_the_default_step_descends_a_maximum(blocks):
    """Most epochs go up. The first f is least where all entries are equal, the second at 0."""
    x0 = np.arange(20) - 9.5
    for phi in (lambda x: 20 * x - x.sum(), lambda x: x**2):
        problem = Composite(jnp.max, phi)
        assert solve(problem, x0, RCS(blocks)).value < 1e-4 * problem(x0)


def test_a_maximum_has_a_subgradient_however_it_is_rounded():
    """XLA computes the pieces twice here, and with other roundings."""
    t = np.arange(1, 21) / 5

    def phi(x):
        return (x[0] + x[1] * t - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    problem = Composite(lambda z: jnp.abs(z).max(), phi)
    solution = solve(problem, np.array([25.0, 5, -5, -1]), RCS())
    assert solution.value == pytest.approx(115.70644, rel=1e-3)  # Davidon's second problem


def recover(measure, truth, seed):
    rng = np.random.default_rng(seed)
    measured = _data.corrupt(measure(truth), 0.1, seed)
    near = jax.tree.map(lambda t: t + 0.2 * t.std() * rng.normal(size=t.shape), truth)
    problem = Composite(lambda y: jnp.abs(y).mean(), lambda x: measure(x) - measured)
    return solve(problem, near, RCS()).x


def relative_error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(("seed", "scale"), [(0, 1), (1, 1), (2, 1e3), (3, 1e-2)])
def test_blind_deconvolution(seed, scale):
    rng = np.random.default_rng(seed)
    L, R = rng.normal(size=(2, 600, 40))
    truth = scale * rng.normal(size=40), rng.normal(size=40)
    x = recover(lambda x: (L @ x[0]) * (R @ x[1]), truth, seed)
    assert relative_error(np.outer(*x), np.outer(*truth)) < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_matrix_sensing(seed):
    rng = np.random.default_rng(seed)
    sensors, truth = rng.normal(size=(400, 20, 20)), rng.normal(size=(20, 2))
    U = recover(lambda U: jnp.einsum("kij,ij->k", sensors, U @ U.T), truth, seed)
    assert relative_error(U @ U.T, truth @ truth.T) < 1e-4


def test_a_small_network_keeps_its_pytree_and_float32():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(200, 3)).astype("float32")
    truth = {"in": rng.normal(size=(3, 2)).astype("float32"), "out": np.float32([1, -2])}

    def network(p):
        return jnp.tanh(inputs @ p["in"]) @ p["out"]

    targets = network(truth)
    problem = Composite(lambda y: jnp.abs(y).mean(), lambda p: network(p) - targets)
    solution = solve(problem, jax.tree.map(lambda t: t + np.float32(0.2), truth))
    assert solution.value < 1e-4 and solution.status != Status.DIVERGED
    assert {leaf.dtype for leaf in (*solution.x.values(), solution.value)} == {np.dtype("float32")}
