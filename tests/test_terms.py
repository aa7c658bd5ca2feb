"""Losses and penalties: their values, and the prox and conjugate read off their code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrcs import Composite, losses, penalties
from jaxrcs._model.terms import Numerical, Piecewise
from jaxrcs._read.objective import trace

GRID = np.linspace(-12, 12, 240_001)
T = np.random.default_rng(0).uniform(-5, 5, 40)


def scad(t, lam=0.7, gamma=3.7):
    middle = (2 * gamma * lam * abs(t) - t**2 - lam**2) / (2 * (gamma - 1))
    return np.select(
        [abs(t) <= lam, abs(t) <= gamma * lam], [lam * abs(t), middle], (gamma + 1) * lam**2 / 2
    )


def mcp(t):
    return np.where(abs(t) <= 3, abs(t) - t**2 / 6, 1.5)


def summed(function):
    return lambda x: function(x).sum()


# name: the function, its textbook formula, the family, whether it is proved convex
CASES = {
    "absolute": (summed(losses.absolute), abs, Piecewise, True),
    "quantile": (
        summed(lambda t: losses.quantile(t, 0.8)),
        lambda t: np.maximum(0.8 * t, -0.2 * t),
        Piecewise,
        True,
    ),
    "hinge": (summed(losses.hinge), lambda t: np.maximum(t, 0), Piecewise, True),
    "huber": (
        summed(losses.huber),
        lambda t: np.where(abs(t) < 1, t**2 / 2, abs(t) - 0.5),
        Piecewise,
        True,
    ),
    "epsilon": (
        summed(losses.epsilon_insensitive),
        lambda t: np.maximum(abs(t) - 0.1, 0),
        Piecewise,
        True,
    ),
    "mcp": (penalties.mcp(), mcp, Piecewise, False),
    "scad": (penalties.scad(0.7), scad, Piecewise, False),
    "elastic net in a box": (
        penalties.elastic_net(2.0, 0.25) + penalties.bounds(-1, 2),
        lambda t: np.where((t >= -1) & (t <= 2), 0.5 * abs(t) + 0.75 * t**2, np.inf),
        Piecewise,
        True,
    ),
    "squared hinge": (
        summed(lambda t: jax.nn.relu(1 - t) ** 2),
        lambda t: np.maximum(1 - t, 0) ** 2,
        Piecewise,
        True,
    ),
    "phase": (summed(lambda t: jnp.abs(t**2 - 2)), lambda t: abs(t**2 - 2), Piecewise, False),
    "power": (summed(lambda t: jnp.abs(t) ** 1.5), lambda t: abs(t) ** 1.5, Numerical, True),
    "logistic and l1": (
        summed(lambda t: jax.nn.softplus(t) + jnp.abs(t)),
        lambda t: np.logaddexp(t, 0) + abs(t),
        Numerical,
        True,
    ),
}


def terms_of(function):
    objective = trace(Composite(function, lambda x: x), T)
    return jax.jit(lambda o: o.structure.splitting.bind(o.data).g)(objective)


@pytest.mark.parametrize("name", CASES)
def test_against_brute_force(name):
    function, formula, family, convex = CASES[name]
    g, values, sigma = terms_of(function), formula(GRID), 3.0
    assert isinstance(g, family)

    @jax.jit
    def run(g):
        prox = g.prox(T, T / 4, sigma)
        t = g.project(T[::-1])
        return prox, g.value(prox.u), t, g.gap(t, prox.y), g.is_convex(jnp.array(True))

    prox, value, t, gap, proved = run(g)
    assert proved == convex
    np.testing.assert_allclose(value, formula(np.asarray(prox.u)), atol=1e-12)
    best = [GRID[np.argmin(values + sigma / 2 * (GRID - v) ** 2)] for v in T + T / 4 / sigma]
    np.testing.assert_allclose(prox.u, best, atol=1e-4)
    np.testing.assert_allclose(prox.y, T / 4 + sigma * (T - prox.u), atol=1e-10)
    if convex:
        conjugate = np.array([np.max(y * GRID - values) for y in np.asarray(prox.y)])
        np.testing.assert_allclose(gap, formula(np.asarray(t)) + conjugate - prox.y * t, atol=1e-6)


@pytest.mark.parametrize(
    "function",
    [lambda t: jnp.where(t > 1, t + 1, 0.0), lambda t: (t != 0) * 1.0, lambda t: -jnp.abs(t)],
)
def test_jumps_and_concave_kinks_are_not_taken_for_convex(function):
    assert not terms_of(summed(function)).convex


def test_kinks_get_the_least_subgradient():
    for loss in (
        losses.absolute,
        losses.hinge,
        losses.mcp,
        losses.scad,
        lambda r: losses.quantile(r, 0.3),
    ):
        assert jax.grad(loss)(0.0) == 0


def test_penalty_parameters_follow_the_pytree():
    x = {"w": jnp.array([1.0, -2.0]), "c": jnp.array(5.0)}
    assert penalties.l1({"w": [1, 10], "c": 0})(x) == 21
    assert penalties.l2(2)(x) == 30


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: penalties.l1(-1), "weight must be at least 0"),
        (lambda: penalties.bounds(1, 0), "lower must be at most upper"),
        (lambda: penalties.l1([1, 2])(jnp.ones(3)), "does not fit x"),
        (lambda: losses.quantile(1.0, 80), "at most 1"),
        (lambda: losses.scad(1.0, gamma=1), "gamma must be above 1"),
    ],
)
def test_bad_parameters(call, message):
    with pytest.raises(ValueError, match=message):
        call()
