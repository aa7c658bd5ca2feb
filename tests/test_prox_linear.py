"""Kinks around smooth functions: solved, and called converged only where that is true."""

import cvxpy as cp
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

from benchmarks.nonlinear import peers, sets
from jaxrcs import (
    RCS,
    Composite,
    ProxLinear,
    Status,
    explain,
    losses,
    penalties,
    solve,
    stationarity,
)
from jaxrcs._read import factoring
from problems import _data
from problems.blind_deconvolution import blind_deconvolution, convolve
from problems.matrix_sensing import matrix_sensing, measure

T, Y, X0, decay = sets.TIMES, sets.decays(1)[0], np.ones(3), sets.decay


def residuals(p):
    return decay(p) - Y


def l1(r):
    return jnp.abs(r).sum()


@pytest.fixture(scope="module")
def least_l1():
    """The point and value, by SLSQP."""
    x = peers.slsqp("l1", residuals)(X0, 1e-14)
    return x, float(l1(residuals(x)))


def assert_solved(solution, value):
    assert solution.method == "ProxLinear" and solution.converged
    assert solution.value == pytest.approx(value, rel=1e-6)


@jax.custom_vjp
def outside(p):
    """Neither it nor its derivative can be traced."""
    shape = jax.ShapeDtypeStruct(T.shape, p.dtype)
    return jax.pure_callback(lambda p: p[0] * np.exp(-p[1] * T) + p[2], shape, p)


def pull_outside(p, c):
    def pull(p, c):
        return np.array([np.exp(-p[1] * T), -T * p[0] * np.exp(-p[1] * T), 1 + 0 * T]) @ c

    return (jax.pure_callback(lambda *a: pull(*map(np.asarray, a)), p, p, c),)


outside.defvjp(lambda p: (outside(p), p), pull_outside)


def by_scan(p):
    factor = jnp.exp(-p[1] * T[1])
    return jax.lax.scan(lambda z, _: (z * factor, z + p[2]), p[0], length=T.size)[1]


def by_while(p):
    def halve(carry):
        return carry[0] + 1, carry[1] * jnp.exp(-p[1] * T / 2)

    return jax.lax.while_loop(lambda carry: carry[0] < 2, halve, (0, p[0] + 0 * T))[1] + p[2]


def by_diffrax(p):
    term, times = diffrax.ODETerm(lambda t, z, p: -p[1] * z), diffrax.SaveAt(ts=T)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 4, 0.05, p[0], p, saveat=times).ys + p[2]


SPELLINGS = {
    "all in h": Composite(lambda p: jnp.maximum(residuals(p), -residuals(p)).sum()),
    "kink in phi": Composite(jnp.sum, lambda p: jnp.abs(residuals(p))),
    "callback": Composite(l1, lambda p: outside(p) - Y),
    "scan": Composite(l1, lambda p: by_scan(p) - Y),
    "while": Composite(l1, lambda p: by_while(p) - Y),
    "diffrax": Composite(l1, lambda p: by_diffrax(p) - Y),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_a_curve_fit(name, least_l1):
    assert_solved(solve(SPELLINGS[name], X0), least_l1[1])


@pytest.mark.slow
def test_starts_and_units(least_l1):
    def fit(x0, units, weight, offset):
        problem = Composite(lambda r: weight * l1(r) + offset, lambda p: residuals(p / units))
        return solve(problem, x0 * units)

    units = np.array([1e6, 1e-9, 1e-3])
    for case in [
        (X0, units, 1e-7, 0.0),
        (np.eye(3)[1], X0, 1.0, 0.0),
        (np.array([1e-12, 1, 1e-12]), X0, 1e8, 0.0),
        (np.array([1e20, 1, 0]), X0, 1.0, 0.0),
        (X0, X0, 1.0, 1e9),
    ]:
        solution = fit(*case)
        assert solution.converged
        np.testing.assert_allclose(solution.x / case[1], least_l1[0], rtol=1e-5)


@pytest.mark.slow
def test_a_valley_that_leads_to_infinity_is_no_solution():
    """From zero the rate turns negative, and the curve tends to a straight line."""
    solution = solve(Composite(l1, residuals), np.zeros(3))
    assert solution.x[0] < -1e3 and not solution.converged


@pytest.mark.slow
def test_a_wild_row_does_not_loosen_the_fit():
    def fit(size):
        return solve(Composite(l1, lambda p: residuals(p) - size * (np.arange(T.size) == 5)), X0)

    tame, wild = fit(100.0), fit(1e11)
    assert wild.converged
    np.testing.assert_allclose(wild.x, tame.x, rtol=1e-6)


@pytest.mark.slow
def test_float32(least_l1):
    t, y = T.astype("float32"), Y.astype("float32")
    problem = Composite(l1, lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] - y)
    solution = solve(problem, X0.astype("float32"))
    assert solution.converged and solution.x.dtype == np.float32
    assert solution.value == pytest.approx(least_l1[1], rel=1e-4)


def test_a_step_out_of_the_domain_is_retried():
    def curve(p):
        return p[0] * jnp.log(p[1] + T) + jnp.sqrt(p[2])

    truth = np.array([2, 0.01, 0.01])
    target = curve(truth)
    solution = solve(Composite(l1, lambda p: curve(p) - target), np.array([1.0, 5, 5]))
    assert solution.converged
    np.testing.assert_allclose(solution.x, truth, rtol=1e-6)


LOSSES = {
    "huber": lambda r: losses.huber(r, 0.1).sum(),
    "mcp": lambda r: losses.mcp(r, 0.3).sum(),
    "cauchy": lambda r: jnp.log1p((r / 0.1) ** 2).sum(),
    "log of abs": lambda r: jnp.log1p(jnp.abs(r)).sum(),
    "tukey": lambda r: jnp.where(jnp.abs(r) < 2, 1 - (1 - (r / 2) ** 2) ** 3, 1).sum(),
    "top": lambda r: jax.lax.top_k(jnp.abs(r), 20)[0].mean(),
    "norm": jnp.linalg.norm,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOSSES)
def test_losses_end_where_a_direct_search_finds_nothing(name):
    problem = Composite(LOSSES[name], residuals)
    solution, options = solve(problem, X0), {"xatol": 1e-10, "fatol": 1e-12}
    f = jax.jit(problem.__call__)
    found = optimize.minimize(f, solution.x * 1.0001, method="Nelder-Mead", options=options)
    assert solution.method == "ProxLinear" and solution.converged
    assert solution.value <= found.fun * (1 + 1e-6)


@pytest.mark.slow
def test_a_kink_smoothed_by_hand_is_not_converged_at_a_wrong_vertex():
    """Reweighted steps leave one so slowly that they seem to have nothing to gain."""

    @jax.jit
    def fits(y):
        hs = lambda r: jnp.sqrt(r * r + 1e-16).sum(), l1
        smoothed, exact = (Composite(h, lambda p: decay(p) - y) for h in hs)
        solution = solve(smoothed, X0)
        return solution.converged, solution.value / solve(exact, solution.x).value - 1

    converged, excess = np.array([fits(y) for y in sets.decays(30)]).T
    assert converged.sum() >= 15 and (converged * excess).max() < 1e-6


def test_a_kink_around_a_smooth_function_of_one_score():
    rng = np.random.default_rng(0)
    A, truth = rng.normal(size=(200, 10)), rng.normal(size=10) / 3
    b = _data.corrupt(np.tanh(A @ truth), 0.1)
    solution = solve(Composite(l1, lambda x: jnp.tanh(A @ x) - b), np.zeros(10))
    assert solution.method == "ProxLinear" and solution.converged
    np.testing.assert_allclose(solution.x, truth, atol=1e-6)
    assert "CoordinateADMM" in explain(
        Composite(lambda s: jnp.maximum(jnp.exp(s) - 2, 0).sum(), lambda x: A @ x), truth
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, ProxLinear()])
def test_softmax_with_l1_has_exact_zeros(method):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(100, 8))
    labels = (A[:, :3] + rng.normal(size=(100, 3))).argmax(1)
    W = cp.Variable((8, 3))
    loss = cp.sum(cp.log_sum_exp(A @ W, axis=1)) - cp.sum(cp.multiply(np.eye(3)[labels], A @ W))
    best = cp.Problem(cp.Minimize(loss / 100 + 0.03 * cp.sum(cp.abs(W)))).solve(cp.CLARABEL)
    problem = Composite(
        lambda scores: optax.softmax_cross_entropy_with_integer_labels(scores, labels).mean(),
        lambda W: A @ W,
        penalty=penalties.l1(0.03),
    )
    solution = solve(problem, np.zeros((8, 3)), method)
    assert solution.converged and solution.value == pytest.approx(best, rel=1e-6)
    np.testing.assert_array_equal(solution.x == 0, abs(W.value) < 1e-5)


@pytest.mark.slow
def test_constraints_and_their_multipliers():
    """Problem 71 of Hock and Schittkowski."""
    problem = Composite(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        constraints=lambda x: (x.prod() >= 25, x @ x == 40, (x >= 1) & (x <= 5)),
    )
    solution = solve(problem, np.array([1.0, 5, 5, 1]))
    assert_solved(solution, 17.0140173)
    assert solution.violation < 1e-7 and solution.x[0] == 1
    x, (product, sphere, bounds) = solution.x, solution.multipliers
    balance = jax.grad(problem)(x) - product * x.prod() / x + 2 * sphere * x - bounds
    np.testing.assert_allclose(balance, 0, atol=1e-5)


def test_a_ball_from_its_centre_where_autodiff_fails():
    def lowest(c, radius):
        problem = Composite(lambda x: c @ x, constraints=lambda x: jnp.linalg.norm(x) <= radius)
        return solve(problem, np.zeros(3), ProxLinear())

    for scale, radius in [(1.0, 1.0), (1e3, 1e-2), (1e-4, 1e3)]:
        solution = lowest(scale * np.array([1.0, 2, 2]), radius)
        assert_solved(solution, -3 * scale * radius)
        assert solution.multipliers == pytest.approx(3 * scale, rel=1e-4)
    infeasible = lowest(np.ones(3), -1.0)
    assert not infeasible.converged and "misses a constraint" in infeasible.message


def test_a_saddle_is_left():
    target = np.outer([1, 2, 3.0], [1, -1, 2.0])
    solution = solve(Composite(l1, lambda x: jnp.outer(*x) - target), (np.zeros(3), np.zeros(3)))
    assert solution.converged and solution.value < 1e-12


def test_no_minimum_is_no_convergence():
    unbounded = solve(Composite(lambda x: x[0] * x[1] + jnp.abs(x[2])), X0)
    assert unbounded.status == Status.DIVERGED


@pytest.mark.slow
def test_a_kink_inside_phi_voids_the_test_only_where_it_is_active():
    """Right of 0 the first row is flat, and left of it f falls to 0."""
    problem = Composite(
        l1, lambda x: jnp.stack([1 + jnp.where(x[0] < 0, x[0], 0) * x[1], x[1] - 1])
    )
    on_kink, beside = (solve(problem, np.array([start, 1.0])) for start in (0.0, -0.1))
    assert on_kink.method == "ProxLinear" and on_kink.converged and on_kink.value < 1e-9
    assert beside.converged and beside.value < 1e-9


@pytest.mark.slow
def test_a_breakpoint_on_a_data_point():
    rng, u = np.random.default_rng(0), np.linspace(7000, 11000, 25)
    y = 0.93 + np.where(u < 9200, 2e-5, 4e-5) * (u - 9200) + 0.002 * rng.normal(size=325)[300:]
    problem = Composite(l1, lambda p: p[1] + jnp.where(u < p[0], p[2], p[3]) * (u - p[0]) - y)
    solution = solve(problem, np.array([8800, 0.9, 1e-5, 1e-5]))
    B, v = (
        np.column_stack([u * 0 + 1, np.minimum(u - u[13], 0), np.maximum(u - u[13], 0)]),
        cp.Variable(3),
    )
    best = cp.Problem(cp.Minimize(cp.norm1(B @ v - y))).solve(cp.HIGHS)
    assert solution.value == pytest.approx(best, rel=1e-6)


def test_other_kinks_stay_with_rcs():
    for h in (lambda r: jnp.median(jnp.abs(r)), lambda r: jnp.sqrt(l1(r) / jnp.sum(r**2))):
        assert "method:      RCS" in explain(Composite(h, residuals), X0)
    with pytest.raises(ValueError, match="ProxLinear needs .* no convex"):
        solve(Composite(jnp.min, residuals), X0, ProxLinear())


HARD = {
    "nonsmooth": "spiral|transformer|maxq|mxhilb|chained_lq",
    "l1": "Bennett5|Nelson",
    "squares": "Hahn1|MGH17",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("group", "name"), [(group, name) for group in HARD for name in HARD[group].split("|")]
)
def test_published_problems(group, name, real_data):
    cases = sets.nonsmooth() if group == "nonsmooth" else sets.nist(group)
    (case,) = [each for each in cases if each.name == name]
    for x0 in case.starts:
        solution = solve(Composite(case.h, case.phi), x0, tol=case.tol)
        assert solution.converged and case.error(solution.x, solution.value) <= 1


def relative_error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def test_blind_deconvolution():
    rng = np.random.default_rng(0)
    code = jnp.asarray(rng.normal(size=(300, 15)))
    truth, x0 = ({"kernel": rng.normal(size=10), "message": rng.normal(size=15)} for _ in "ab")
    solution = solve(blind_deconvolution(code, _data.corrupt(convolve(code, truth), 0.1)), x0)
    assert solution.converged
    assert (
        relative_error(*(np.outer(x["kernel"], x["message"]) for x in (solution.x, truth))) < 1e-6
    )


def test_matrix_sensing():
    rng = np.random.default_rng(0)
    sensors, (truth, x0) = jnp.asarray(rng.normal(size=(240, 20, 20))), rng.normal(size=(2, 20, 2))
    solution = solve(matrix_sensing(sensors, _data.corrupt(measure(sensors, truth), 0.1)), x0)
    assert solution.converged and relative_error(solution.x @ solution.x.T, truth @ truth.T) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("route", ["a sparse factorisation with", "conjugate gradients"])
def test_a_factorisation_too_large_for_a_jacobian(route, monkeypatch):
    if route == "conjugate gradients":
        monkeypatch.setattr(factoring, "MOST_WORK", 0)
    rng = np.random.default_rng(0)
    (U, V), x0 = rng.normal(size=(2, 2, 260, 2))
    i, j = np.nonzero(rng.random((260, 260)) < 0.2)
    seen = _data.corrupt((U[i] * V[j]).sum(1), 0.1)
    problem = Composite(lambda r: jnp.abs(r).mean(), lambda x: (x[0][i] * x[1][j]).sum(1) - seen)
    assert route in explain(problem, x0)
    solution = solve(problem, x0)
    assert solution.converged and relative_error(solution.x[0] @ solution.x[1].T, U @ V.T) < 1e-6


def test_a_run_resumes_from_a_state_or_a_file(tmp_path):
    problem, path = Composite(l1, residuals), tmp_path / "run.npz"
    whole, part = solve(problem, X0), solve(problem, X0, max_epochs=2, checkpoint=path)
    for rest in (solve(problem, X0, state=part.state), solve(problem, X0, checkpoint=path)):
        assert rest.converged and rest.epochs == whole.epochs
        np.testing.assert_array_equal(rest.x, whole.x)
    assert solve(problem, X0, tol=0, max_epochs=60).epochs == 60
    older = solve(problem, X0, RCS(), max_epochs=5)
    assert solve(problem, X0, state=older.state, max_epochs=5).epochs == 10


@pytest.mark.slow
def test_stationarity_needs_no_weak_convexity(least_l1):
    problem = Composite(l1, residuals)
    assert stationarity(problem, least_l1[0]) < 1e-6 * stationarity(problem, X0)
    # For `abs(x₀ x₁ − 1)` on the diagonal, ρ is 1 and the prox moves to the kink at (1, 1).
    product = Composite(jnp.abs, lambda x: x[0] * x[1] - 1)
    assert stationarity(product, np.full(2, 1.1)) == pytest.approx(0.2 * 2**0.5, rel=1e-6)
