"""A nonconvex problem is called converged only at a local minimum that f can show."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from sklearn.linear_model import LogisticRegression

from benchmarks.truth.nonlinear import checks
from benchmarks.truth.nonlinear.family import Family
from jaxrcs import Composite, Status, losses, solve

T = np.linspace(0, 2, 25)
Y = 1.5 * np.exp(-2 * T) + 0.7
W = np.arange(1.0, 6)


def decay(p):
    return ((p[0] * jnp.exp(-p[1] * T) + p[2] - Y) ** 2).sum()


def in_box(x):
    return x >= -1, x <= 1


def on_simplex(x):
    return x.sum() == 1, x >= 0


CIRCLE = Composite(lambda x: 3 * x[0] + 4 * x[1], constraints=lambda x: x @ x == 25)
RAYLEIGH = Composite(lambda x: W @ x**2, constraints=lambda x: x @ x == 1)
ROOTS = Composite(lambda x: -W @ jnp.sqrt(x), constraints=on_simplex)
BUDGET = Composite(
    lambda x: -(x[0] ** 0.6) / 10 - x[1] ** 0.3,
    constraints=lambda x: (x.sum() == 900, x >= 0, x <= 900),
)
LEAST_BUDGET = optimize.minimize_scalar(
    lambda a: -(a**0.6) / 10 - (900 - a) ** 0.3, bounds=(0, 900)
).fun

# Each has a problem, a start that derivatives alone take for a solution or mishandle, and f*.
MISLEADING = {
    "circle": (CIRCLE, [1.0, 0], -25),
    "circle from its centre": (CIRCLE, [0.0, 0], -25),
    "circle from its maximum": (CIRCLE, [3.0, 4], -25),
    "circle on the way to its maximum": (CIRCLE, [0.3, 0.4], -25),
    "saddle on a sphere": (RAYLEIGH, np.eye(5)[1], 1),
    "corner": (BUDGET, [900.0, 0], LEAST_BUDGET),
    "other corner": (BUDGET, [0, 900.0], LEAST_BUDGET),
    "corner of a simplex": (ROOTS, np.eye(5)[0], -np.linalg.norm(W)),
    "corner of a product": (
        Composite(lambda x: -jnp.sqrt(x).prod(), constraints=on_simplex),
        [1.0, 0, 0],
        -(3**-1.5),
    ),
    "flat maximum": (lambda x: ((x**4 - 2) ** 2).sum() + 1, [0.0, 0], 1),
    "maximum of a cosine": (lambda x: jnp.cos(x).sum(), [0.0, 0], -2),
    "maximum in a box": (Composite(lambda x: -x @ x, constraints=in_box), [0.0, 0, 0], -3),
    "maximum on a simplex": (Composite(lambda x: -x @ x, constraints=on_simplex), [0.25] * 4, -1),
    "maximum between two clusters": (
        lambda x: jnp.log1p((x - np.array([-5.0, 5])) ** 2).sum(),
        0.0,
        np.log(100),
    ),
    "inflection": (Composite(lambda x: (x**3).sum(), constraints=in_box), [0.0], -1),
    "monkey saddle": (
        Composite(lambda x: x[0] ** 3 - 3 * x[0] * x[1] ** 2, constraints=lambda x: x @ x <= 1),
        [0.0, 0],
        -1,
    ),
    "maximum of a far cosine": (lambda x: jnp.cos(x - 2000).sum(), [2000.0, 2000], -2),
    "circle along an axis": (
        Composite(lambda x: x[0], constraints=lambda x: x @ x == 1),
        [0.6, 0.8],
        -1,
    ),
    "saddle on a curved kink": (
        lambda x: 10 * abs(x[1] - x[0] ** 2) - x[1] + x[0] ** 4,
        [0.0, 0],
        -0.25,
    ),
    "saddle on bounds": (
        Composite(lambda x: (-((x - jnp.roll(x, 1, 0)) ** 2).sum(1)).max(), constraints=in_box),
        [[-1.0, -1], [0, 0], [1, 1]],
        -16 * (2 - 3**0.5),
    ),
    "flat saddle of three": (lambda x: (x.prod() - 2) ** 2 + 1, [0.0] * 3, 1),
    "flat saddle of four": (lambda x: (x.prod() - 2) ** 2 + 1, [0.0] * 4, 1),
}


@pytest.mark.parametrize("single", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", MISLEADING)
def test_a_misleading_start_leads_to_the_minimum(name, single):
    problem, x0, least = MISLEADING[name]
    with jax.enable_x64(not single):
        solution = solve(problem, x0)
    assert solution.converged
    assert solution.value == pytest.approx(least, rel=1e-4 if single else 1e-6)


def test_a_flat_majorant_does_not_carry_a_claim_away_from_a_saddle():
    problem = Composite(lambda x: x.sum() ** 2 - (x[0] - x[1]) ** 2, constraints=in_box)
    assert solve(problem, [0.5, 0.5]).value == pytest.approx(-4, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("single", [False, True])
def test_far_starts_under_a_constraint_end_at_minima_with_true_derivatives(single):
    """f(x0) goes up to 1e30."""

    def fit(radius, x0):
        solution = solve(Composite(decay, constraints=lambda p: p @ p <= radius**2), x0)
        return solution.value, solution

    starts = np.array(list(itertools.product([-50.0, 8], [-15.0, -9, -4], [-10.0, 10])))
    with jax.enable_x64(not single):
        fits = jax.jit(jax.vmap(jax.grad(fit, has_aux=True), (None, 0)))
        slopes, solutions = jax.device_get(fits(2.0, starts))

    def least(radius, x):
        ball = {"type": "eq", "fun": lambda p: radius**2 - p @ p}
        return optimize.minimize(decay, x, jac=jax.grad(decay), constraints=ball, tol=1e-13).fun

    assert solutions.converged.all()
    for x, value, slope in zip(solutions.x.astype(float), solutions.value, slopes, strict=True):
        assert value == pytest.approx(least(2, x), rel=1e-4 if single else 1e-6)
        assert slope == pytest.approx((least(2.001, x) - least(1.999, x)) / 0.002, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("size", [100, 300])
def test_the_second_eigenvector_is_no_minimum(size, single):
    S = np.random.default_rng(size).normal(size=(size, size))
    values, vectors = np.linalg.eigh(S := S + S.T)
    problem = Composite(lambda x: x @ S @ x, constraints=lambda x: x @ x == 1)
    with jax.enable_x64(not single):
        assert solve(problem, vectors[:, 1]).value == pytest.approx(values[0], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_multipliers_of_a_failed_step_make_no_claim(seed):
    rng = np.random.default_rng(seed)
    B, x0 = rng.normal(size=(150, 120)), rng.normal(size=270)
    solution = solve(lambda x: ((jnp.outer(x[:150], x[150:]) - B) ** 2).sum(), x0)
    assert solution.value == pytest.approx((np.linalg.svd(B)[1][1:] ** 2).sum(), rel=1e-5)


@pytest.mark.parametrize("single", [False, True])
def test_rounding_far_along_a_level_ray_is_no_fall(single):
    """Adding one vector to all columns of W changes nothing."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 4))
    labels = (X[:, :3] + rng.gumbel(size=(150, 3))).argmax(1)
    peer = LogisticRegression(C=1e12, fit_intercept=False, tol=1e-10).fit(X, labels)
    least = -peer.predict_log_proba(X)[np.arange(150), labels].mean()
    with jax.enable_x64(not single):
        solution = solve(
            lambda W: -jax.nn.log_softmax(X @ W)[np.arange(150), labels].mean(), np.zeros((4, 3))
        )
    assert solution.converged and solution.value == pytest.approx(least, rel=1e-5)
    assert abs(np.asarray(solution.x)).max() < 100


def test_an_overflow_under_a_maximum_is_no_fall():
    centres = np.array([[0.0, -2], [0, 2]])
    solution = solve(
        lambda x: jnp.exp(((x[None] - centres) ** 2) @ np.array([1e-8, 1])).max(), [90.0, 0.1]
    )
    assert solution.converged and solution.value == pytest.approx(np.exp(4), rel=1e-6)
    with pytest.raises(ValueError, match=r"f\(x0\) is"):
        solve(lambda x: jnp.exp(x * x[::-1]).max(), [30.0, 30])


def peak(p):
    return ((p["height"] * jnp.exp(-((T - p["place"][1]) ** 2)) - Y) ** 2).sum()


A = np.random.default_rng(0).normal(size=(30, 3))
PLATEAUS = {
    r"x\['height'\], x\['place'\]\[1\] here": (peak, {"height": 1.0, "place": [0.0, 3e3]}),
    r"x\[0\] here": (lambda p: ((jnp.where(p[0] < T, p[1], p[2]) - Y) ** 2).sum(), [0.3, 0, 0]),
    r"x\[1\] here": (
        Composite(
            lambda p: ((p[0] * jnp.exp(p[1] * T) + Y) ** 2).sum(), constraints=lambda p: p[0] >= 0
        ),
        [0.5, 0.5],
    ),
    r"x\[2\] here": (
        lambda x: abs(A[:, :2] @ x[:2] - 1).sum() + jnp.minimum((x[2] - 9e3) ** 2, 1),
        [0.0, 0, 5],
    ),
}


@pytest.mark.parametrize("named", PLATEAUS)
def test_an_unknown_that_f_does_not_feel_is_named(named):
    solution = solve(*PLATEAUS[named])
    assert solution.status == Status.STALLED
    assert re.search(f"f does not feel {named}", solution.message)


@pytest.mark.slow
def test_a_plateau_has_no_derivative_and_spoils_no_other_member_of_a_batch():
    def fit(scale, place):
        solution = solve(lambda p: scale * peak(p), {"height": 1.0, "place": jnp.stack([0, place])})
        return solution.value, solution

    fits = jax.jit(jax.vmap(jax.grad(fit, has_aux=True), (None, 0)))
    slopes, solutions = fits(1.0, np.array([0.0, 3e3]))
    assert solutions.converged.tolist() == [True, False]
    assert slopes[0] == pytest.approx(float(solutions.value[0])) and np.isnan(slopes[1])
    assert "At [1]" in solutions.message and "x['place'][1]" in solutions.message


def test_an_unknown_that_f_does_not_read_or_need_is_no_plateau():
    empty, b = A * [[1, 1, 0]], np.tanh(A[:, 0] + A[:, 2])
    mask = np.arange(3)[:, None] < np.array([[2, 2, 2]])
    for f, x0 in [
        (lambda x: ((jnp.tanh(empty @ x) - b) ** 2).sum(), np.zeros(3)),
        (lambda x: losses.mcp(empty @ x - b, 1.0).sum(), np.zeros(3)),
        (lambda x: decay(x["used"]) + 1, {"used": np.ones(3), "spare": np.ones(2)}),
        (lambda x: (mask * (jnp.outer(*x) - A[:3]) ** 2).sum(), (np.ones(3), np.ones(3))),
        (lambda x: jax.lax.map(lambda i: decay(x[i]) + 1, np.array([0, 2])).sum(), np.ones((3, 3))),
        (lambda p: ((p[0] * jnp.exp(p[1] * T)) ** 2).sum(), [0.0, 1]),  # no f is lower than 0
    ]:
        assert solve(f, x0).converged


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", [19, 2, 12, 26, 27, 116])
def test_random_nonlinear_problems(seed):
    results = [checks.run(Family.draw(seed), index) for index in range(6)]
    assert [fault for result in results for fault in result.faults] == []
    assert {result.status for result in results if result.solvable} == {"CONVERGED"}
