"""What a JAX user would pass as the problem and as x0: functions, models and complex arrays."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrcs import RCS, Composite, explain, losses, models, penalties, solve, stationarity

from . import oracles

A, b = oracles.regression_data()
X0, KEY = np.zeros(5), jax.random.key(0)


def complex_normal(seed, *shape):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.slow
def test_a_plain_function_is_a_problem():
    def f(x):
        return jnp.abs(A @ x - b).mean()

    solution = solve(f, X0)
    oracles.assert_optimal(solution, oracles.lad(A, b)[0])
    assert "CoordinateADMM" in explain(f, X0)
    assert stationarity(jnp.abs, 0.25) == pytest.approx(0.25)


class Scaled(eqx.Module):
    weight: jax.Array
    factor: float = eqx.field(static=True)
    columns: jax.Array
    repeats: int
    link: object
    name: str = "scaled"

    def __call__(self, A):
        return self.link(
            sum(self.factor * A[:, self.columns] @ self.weight for _ in range(self.repeats))
        )


def scaled():
    return Scaled(jnp.ones(5), 0.25, jnp.arange(5)[::-1], 2, jnp.negative)


def test_a_model_keeps_its_settings_and_penalties_skip_them():
    model = scaled()
    problem = Composite(lambda m: jnp.abs(m(A) - b).mean(), penalty=penalties.l1(0.05))
    solution = solve(problem, model)
    oracles.assert_optimal(solution, oracles.lad(A, b, 0.1)[0])  # each weight counts half
    for found in solution.x, solution.last:
        assert (found.factor, found.repeats, found.name) == (0.25, 2, "scaled")
        assert found.link is jnp.negative and (found.columns == model.columns).all()
    assert problem(solution.x) == pytest.approx(float(solution.value))
    assert "Scaled" in repr(solution)
    weights = jax.tree.map(lambda _: 0.05, eqx.filter(model, eqx.is_inexact_array))
    assert penalties.l1(weights)(model) == pytest.approx(0.25)
    assert penalties.l1(eqx.tree_at(lambda m: m.weight, model, 0.05))(model) == pytest.approx(0.25)


def test_a_network_is_fitted_under_filter_jit():
    teacher = eqx.nn.MLP(2, "scalar", 2, 1, jnp.tanh, key=jax.random.key(0))
    inputs = 2 * A[:, :2]
    start = jax.tree.map(lambda a: 1.05 * a if eqx.is_array(a) else a, teacher)

    @eqx.filter_jit
    def fit(net, targets):
        return solve(lambda net: jnp.abs(jax.vmap(net)(inputs) - targets).sum(), net)

    solution = fit(start, jax.vmap(teacher)(inputs).at[:3].add(0.5))
    assert solution.x.activation is teacher.activation
    assert solution.converged and solution.value <= 1.5 * (1 + 1e-6)


class Record(eqx.Module):
    slope: jax.Array
    level: float


def test_a_module_of_numbers_is_all_unknowns():
    def f(p):
        return jnp.abs(p.slope - 2).sum() + jnp.abs(p.level - 3)

    assert solve(f, Record(0.0, 0)).x.level == pytest.approx(3)
    assert solve(f, Record(jnp.zeros(()), jnp.zeros(()))).x.level == pytest.approx(3)


class Labelled(eqx.Module):
    slope: jax.Array
    level: float
    extra: object


@pytest.mark.parametrize("extra", [None, "name", jnp.tanh, True, jnp.arange(2)])
def test_a_python_float_is_read_alike_whatever_the_other_fields(extra):
    def f(p):
        return jnp.abs(p.slope - 2) + jnp.abs(p.level - 3)

    for level in 0.0, 0:
        with pytest.raises(ValueError, match=r"Labelled\.level .*jnp.asarray.*static=True"):
            solve(f, Labelled(jnp.zeros(()), level, extra))
    limited = Composite(lambda p: jnp.abs(p.slope), constraints=lambda p: p.slope >= p.level)
    with pytest.raises(ValueError, match=r"Labelled\.level"):
        solve(limited, Labelled(jnp.zeros(()), 1.0, extra))
    for start in Labelled(0.0, 0.0, extra), Labelled(jnp.zeros(()), jnp.zeros(()), extra):
        assert solve(f, start).x.level == pytest.approx(3)


def test_a_python_float_that_cannot_be_an_unknown_stays():
    def f(p):
        return jnp.abs(p.slope - (p.level if p.level > 1 else 0))

    problem = Composite(f, penalty=penalties.l1(0.5))
    solution = solve(problem, Labelled(jnp.zeros(()), 4.0, 0.25))
    assert (solution.x.level, solution.x.extra) == (4.0, 0.25)
    assert solution.converged and solution.value == pytest.approx(2)


def test_the_layers_of_equinox_keep_their_floats():
    dropout = eqx.nn.Dropout(0.25)
    layers = [eqx.nn.LayerNorm(5), eqx.nn.Lambda(eqx.nn.PReLU()), dropout]
    layers.append(eqx.nn.Linear(5, 1, key=KEY))

    def f(net):
        return jnp.abs(jax.vmap(lambda a: net(a, key=KEY)[0])(A) - b).mean()

    net = eqx.nn.Sequential(layers)
    solution = solve(f, net, RCS(), max_epochs=5)
    assert solution.x[2].p == 0.25 and solution.value < f(net)
    beside = solve(lambda p: jnp.abs(p[0] - p[1].p), (0.0, dropout))
    assert beside.x[1].p == 0.25 and beside.x[0] == pytest.approx(0.25)


def test_a_list_of_numbers_is_by_leaf_where_x_is_such_a_list():
    x = [np.array([1.0, -2.0]), np.array([10.0, 20.0])]
    assert penalties.l1([1.0, 0.0])(x) == 3
    assert penalties.l1([[1, 2], [3, 4]])(x) == 115
    assert penalties.l1([[1, 2], 0.5])(x) == 20
    assert penalties.l1([[1, 0], [0, 2]])([x, x]) == 63
    assert penalties.l1({"a": [0, 1]})({"a": x}) == 30
    assert penalties.l1([np.inf, 1.0])([0 * x[0], x[1]]) == 30
    assert penalties.elastic_net(1.0, [1.0, 0.0])(x) == 253
    assert penalties.mcp(1.0, [1.0, 4.0])(x) == 5
    assert penalties.group_l2([0, 2])(x) == pytest.approx(2 * 500**0.5)
    assert penalties.bounds([-2, 10], [1, 20])(x) == 0
    assert jax.jit(lambda penalty: penalty(x))(penalties.l1([1.0, 0.0])) == 3
    assert penalties.l1([1.0, 0.0])(x[1]) == 10
    assert penalties.l1(np.array([1.0, 0.0]))(x) == 11
    with pytest.raises(ValueError, match="at most upper"):
        penalties.bounds([0, 2], 1)

    problem = Composite(lambda x: sum(x).sum(), penalty=penalties.bounds([1, -3]))
    np.testing.assert_allclose(solve(problem, x).x, [[1, 1], [-3, -3]])


@pytest.mark.slow
def test_integers_in_a_module_are_a_start_unless_they_index():
    start = Record(jnp.zeros(2), jnp.array([1, 0]))
    as_start = solve(lambda p: jnp.abs(p.slope - 2).sum() + jnp.abs(p.level - 3).sum(), start)
    np.testing.assert_allclose(as_start.x.level, 3)
    as_index = solve(lambda p: jnp.abs(p.slope[p.level] - np.array([4, 5])).sum(), start)
    np.testing.assert_allclose(as_index.x.slope, [5, 4], rtol=1e-5)


def test_losses_and_penalties_take_the_modulus():
    z = complex_normal(0, 8)
    for loss in losses.absolute, losses.huber, losses.epsilon_insensitive, losses.mcp, losses.scad:
        np.testing.assert_allclose(loss(z), loss(abs(z)))
    for name in "l1", "l2", "elastic_net", "mcp", "scad", "group_l2":
        penalty = getattr(penalties, name)(0.5)
        np.testing.assert_allclose(penalty(z), penalty(abs(z)))
    with pytest.raises(TypeError, match="hinge needs real"):
        losses.hinge(z)


@pytest.mark.slow
def test_a_complex_sparse_fit_matches_clarabel():
    C, y, z = complex_normal(0, 20, 6), complex_normal(1, 20), cp.Variable(6, complex=True)
    twin = cp.Problem(cp.Minimize(cp.norm1(C @ z - y) + 4 * cp.norm1(z) + cp.sum_squares(z) / 2))
    twin.solve(cp.CLARABEL)
    penalty = penalties.l1(4.0) + penalties.l2()
    problem = Composite(lambda z: jnp.abs(C @ z - y).sum(), penalty=penalty)
    solution = solve(problem, np.zeros(6, complex))
    assert solution.converged and solution.value == pytest.approx(twin.value, rel=2e-6)
    np.testing.assert_allclose(solution.x, z.value, atol=1e-3)
    rough = solve(problem, np.ones(6, complex), RCS())
    assert rough.value == pytest.approx(twin.value, rel=1e-2)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_complex_phase_retrieval_recovers_the_signal(dtype):
    C, signal = complex_normal(2, 200, 12).astype(dtype), complex_normal(3, 12).astype(dtype)
    intensities = abs(C @ signal) ** 2
    intensities[:20] = 1e3
    solution = solve(models.phase_retrieval(C, intensities))
    overlap = np.vdot(solution.x, signal)
    assert solution.x.dtype == dtype
    np.testing.assert_allclose(solution.x * overlap / abs(overlap), signal, atol=1e-3)


@pytest.mark.slow
def test_a_complex_solution_has_a_derivative():
    def shrunk(y):
        def f(p):
            return jnp.abs(p["z"] - y) ** 2 / 2 + jnp.abs(p["z"]) + jnp.abs(p["t"] - 1)

        return solve(f, {"t": 0.0, "z": 0j}).x["z"]

    found = jax.jvp(shrunk, (3 + 4j,), (1 + 0j,))
    np.testing.assert_allclose(found, jax.jvp(lambda y: y - y / abs(y), (3 + 4j,), (1 + 0j,)), 1e-5)
