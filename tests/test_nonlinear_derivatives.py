"""Derivatives and batches of `ProxLinear`, against central differences of scipy's solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.nonlinear import peers, sets
from jaxrcs import Composite, Status, losses, solve

T, CURVES, X0, decay = sets.TIMES, sets.decays(150), np.ones(3), sets.decay
GRID = np.linspace(-1, 1, 21)


def l1(r):
    return jnp.abs(r).sum()


def huber(r):
    return losses.huber(r, 0.1).sum()


def curve(p, data):
    return p[0] * jnp.exp(-p[1] * data[0]) + p[2] - data[1]


def pendulum(p, data):
    """The data are the start, and then the observed angles."""

    def step(state, _):
        speed = state[1] - 0.1 * (p[0] * jnp.sin(state[0]) + p[1] * state[1])
        return (state[0] + 0.1 * speed, speed), state[0]

    return jax.lax.scan(step, (data[0], p[2]), length=T.size)[1] - data[1:]


def rational(x, values):
    return (x[0] + x[1] * GRID) / (1 + x[2] * GRID + x[3] * GRID**2) - values


@jax.custom_vjp
def backward_only(p, data):
    return curve(p, data)


backward_only.defvjp(lambda *a: (curve(*a), a), lambda a, c: jax.vjp(curve, *a)[1](c))


def swings():
    rng, exact = np.random.default_rng(0), pendulum(jnp.array([1.3, 0.4, 0.5]), np.eye(51)[0])
    return np.append(1.0, exact + 0.05 * rng.standard_cauchy(T.size))


def scipy_huber(phi):
    """scipy stops on the value, with half the digits of x. A Newton step supplies the rest."""
    fit = peers.least_squares(phi, loss="huber", f_scale=0.1)

    def f(x, data):
        r = jnp.abs(phi(x, data))
        return jnp.where(r < 0.1, r**2 / 2, 0.1 * r).sum()

    @jax.jit
    def polished(x, data):
        return x - jnp.linalg.solve(jax.hessian(f)(x, data), jax.grad(f)(x, data))

    return lambda x0, tol, data: np.asarray(polished(fit(x0, tol, data), data))


SAMPLES = np.stack([T, CURVES[0]])
CASES = {
    "l1 curve": (l1, curve, SAMPLES, X0, peers.slsqp("l1", curve), 1e-5),
    "huber ode": (huber, pendulum, swings(), X0, scipy_huber(pendulum), 1e-4),
    "rational minimax": (
        lambda r: jnp.abs(r).max(),
        rational,
        np.exp(GRID),
        np.eye(4)[0],
        peers.slsqp("linf", rational),
        1e-6,
    ),
    "custom_vjp": (huber, backward_only, SAMPLES, X0, scipy_huber(curve), 1e-4),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_derivatives(name):
    h, phi, data, x0, peer, step = CASES[name]
    way = np.random.default_rng(1).normal(size=data.shape)

    def ours(data):
        solution = solve(Composite(h, lambda p: phi(p, data)), x0)
        return jnp.append(solution.x, solution.value)

    def theirs(data):
        x = peer(x0, 1e-15, data)
        return np.append(x, h(phi(x, data)))

    expected = (theirs(data + step * way) - theirs(data - step * way)) / (2 * step)
    if name == "huber ode":
        found = jax.jvp(ours, (data,), (way,))[1]
    else:
        found = jnp.tensordot(jax.jacrev(ours)(data), way, way.ndim)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5 * abs(expected).max())


@pytest.mark.slow
def test_a_derivative_that_is_all_curvature_under_vmap():
    """The lowest point of a ball is `−radius c / ‖c‖`."""

    def lowest(c):
        return solve(Composite(lambda x: c @ x, constraints=lambda x: x @ x <= 4), X0).x

    cs = np.random.default_rng(0).normal(size=(3, 3))
    expected = jax.vmap(jax.jacfwd(lambda c: -2 * c / jnp.linalg.norm(c)))(cs)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.jacrev(lowest)))(cs), expected, atol=1e-6)


@pytest.mark.slow
def test_a_product_of_two_unknowns_has_a_value_but_no_point_to_differentiate():
    def fit(y):
        solution = solve(Composite(huber, lambda p: p[0] * p[1] * T - y), np.ones(2))
        return solution.x, solution.value

    (x, _), (dx, dvalue) = jax.jit(lambda y: jax.jvp(fit, (y,), (y,)))(CURVES[0])
    slopes = jax.grad(huber)(x.prod() * T - CURVES[0])
    assert np.isnan(dx).all() and dvalue == pytest.approx(-float(slopes @ CURVES[0]), rel=1e-6)


@pytest.mark.slow
def test_each_fit_of_a_batch_has_its_own_status():
    """There are more than go through an epoch at once."""
    curves = CURVES.copy()
    curves[7, 3] = np.nan

    def fit(y):
        solution = solve(Composite(huber, lambda p: decay(p) - y), X0)
        return solution.value, solution.status, solution.epochs

    values, statuses, epochs = jax.jit(jax.vmap(fit))(curves)
    assert statuses[7] == Status.INVALID_INPUT and (statuses == Status.CONVERGED).sum() == 149
    assert epochs[7] == 0 and len(np.unique(epochs)) > 3
    peer = scipy_huber(lambda p, y: decay(p) - y)
    for i in (0, 8, 127, 128, 149):
        best = huber(decay(peer(X0, 1e-12, curves[i])) - curves[i])
        assert values[i] == pytest.approx(float(best), rel=1e-6)
