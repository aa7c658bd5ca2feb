"""The reader takes a program for what it is, or says why it cannot."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp

from benchmarks.truth.programs import checks
from jaxrcs import RCS, Composite, Status, explain, solve
from jaxrcs._read import binding
from jaxrcs._read.programs import rewrites, trace
from jaxrcs._read.rows import affine

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(9, 2)), RNG.normal(size=9)
COLUMN = B[:, None]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("first", range(0, 120, 30))
def test_random_programs(first):
    results = [checks.run(seed) for seed in range(first, first + 30)]
    assert [(result.text, result.faults) for result in results if result.faults] == []
    assert {"linear rows", "smooth rows"} <= {result.form for result in results}


@pytest.mark.parametrize("seed", [2493, 3216, 3268, 3322, 4343])
def test_programs_with_constants_inside_rules_and_loops(seed):
    assert checks.run(seed).faults == []


def test_the_random_programs_show_a_wrong_transpose(monkeypatch):
    monkeypatch.setattr(trace, "as_run", lambda op, params: params)
    faults = (fault for seed in range(60) for fault in checks.run(seed).faults)
    assert any("adjoint" in fault for fault in faults)


LABELS = np.repeat([1, 2, 3, -9], [3, 2, 5, 1])
TARGETS = np.repeat([4.0, 6, 11, 2], [3, 2, 5, 1])
PICKS = {
    "plain": lambda x: x[LABELS],
    "in a scan": lambda x: jax.lax.scan(lambda c, _: (c, c[LABELS]), x, length=1)[1][0],
    "in a cond": lambda x: jax.lax.cond(B[0] < 9, lambda: x[LABELS], lambda: 0 * x[LABELS]),
}


@pytest.mark.parametrize("name", PICKS)
def test_indices_out_of_range_are_clamped_as_jax_does(name):
    def f(x):
        return abs(PICKS[name](x) - TARGETS).sum()

    solution = solve(f, np.zeros(3))
    assert solution.converged
    np.testing.assert_allclose(solution.x, [2, 4, 11], atol=1e-4)
    assert solve(f, np.zeros(3), RCS()).value == pytest.approx(10, rel=0.01)


@pytest.mark.parametrize("fill", [0.5, -np.inf])
def test_the_fill_of_a_gather_under_a_maximum(fill):
    groups, x = np.array([[0, 1, 2], [3, 40, 40], [5, 6, 7]]), cp.Variable(2)
    sizes = cp.abs(A @ x - B)
    ragged = sizes[3] if np.isinf(fill) else cp.maximum(sizes[3], fill)
    least = cp.Problem(cp.Minimize(cp.max(sizes[:3]) + ragged + cp.max(sizes[5:8]))).solve(
        cp.CLARABEL
    )
    solution = solve(
        lambda x: jnp.take(abs(A @ x - B), groups, fill_value=fill).max(1).sum(), np.zeros(2)
    )
    assert solution.converged and solution.value == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_mapped_hypot_keeps_its_axis(axis):
    heights = np.array([0.0, 3])
    problem = Composite(
        lambda x: -x.sum(), constraints=lambda x: jax.vmap(jnp.hypot, (axis, 0))(x, heights) <= 5
    )
    solution = solve(problem, np.ones((2, 2)))
    assert solution.converged
    np.testing.assert_allclose(np.moveaxis(solution.x, axis, 0), [[5, 5], [4, 4]], rtol=1e-6)


def test_derivatives_of_hypot_are_not_taken_for_it():
    for slope in (
        jax.grad(jnp.hypot),
        lambda a, b: jax.jvp(lambda a: jnp.hypot(a, b), (a,), (1.0,))[1],
    ):
        solution = solve(lambda x, slope=slope: abs(slope(x, 3.0) - 0.8), 1.0)
        assert solution.x == pytest.approx(4, rel=1e-5)


@pytest.mark.parametrize("wide", [True, False])
def test_an_inner_product_keeps_its_result_type(wide, request):
    if not wide:
        request.getfixturevalue("as_if_large")
    solution = solve(
        lambda x: jnp.dot(x, x, preferred_element_type=jnp.float64) + abs(x - 2).sum(),
        np.zeros(3, "float32"),
    )
    assert solution.converged and solution.gap < 1e-3
    np.testing.assert_allclose(solution.x, 0.5, atol=1e-2)


def test_marks_and_masks_are_not_refused_as_bad_data():
    counts, truth = np.array([[3.0, 1], [0, 2]]), np.array([0.5, -1])
    mask = np.where(np.arange(9) < 6, 0, -np.inf)
    totals = np.log(counts @ np.exp(truth))
    fit = solve(lambda x: ((logsumexp(x[None], 1, counts) - totals) ** 2).sum(), np.zeros(2))
    np.testing.assert_allclose(fit.x, truth, atol=1e-6)
    masked, sliced = (
        solve(lambda x, pick=pick: logsumexp(pick((A @ x - B) ** 2)), np.zeros(2))
        for pick in (lambda r: r + mask, lambda r: r[:6])
    )
    assert masked.converged and masked.value == pytest.approx(float(sliced.value), rel=1e-6)
    assert solve(lambda x: jnp.median(abs(A @ x - B)), np.zeros(2)).value < np.median(abs(B))
    for model in lambda x: A @ x, lambda x: jnp.tanh(A @ x) * x[0]:
        with pytest.raises(ValueError, match="holds NaN or inf"):
            solve(lambda x, model=model: jax.nn.relu(model(x) + mask).sum(), np.ones(2))


def test_a_mutable_array_is_refused_by_name():
    def summed(x):
        total = jax.new_ref(0.0)
        total[...] += abs(x).sum()
        return total[...]

    kept = jax.new_ref(jnp.ones(2))
    in_a_loop = lambda x: jax.lax.map(summed, x[None]).sum()  # noqa: E731
    for f in summed, jax.jit(summed), in_a_loop, lambda x: abs(x - kept[...]).sum():
        with pytest.raises(ValueError, match=r"jax.new_ref.*\.at\[i\]"):
            solve(f, np.ones(2))


SLIPS = {
    "targets": lambda x: abs(A @ x - COLUMN).sum(),
    "after an intercept": lambda x: abs(COLUMN - x[0] - A @ x).sum(),
    "predictions": lambda x: abs(A @ x[:, None] - B).sum(),
    "weights": lambda x: (COLUMN * abs(A @ x - B)).sum(),
    "kept axes": lambda x: abs((A * x[None]).sum(1, keepdims=True) - B).sum(),
    "after a like broadcast": lambda x: (A.T * B).sum() + abs(A @ x[:, None] - B).sum(),
    "where": lambda x: jnp.where(COLUMN > 0, abs(A @ x), 0).sum(),
    "in jit": jax.jit(lambda x: abs(A @ x - COLUMN).sum()),
    "in a loop": lambda x: jax.lax.map(lambda x: abs(A @ x - COLUMN).sum(), x[None]).sum(),
    "in vmap": lambda x: jax.vmap(lambda A, b: abs(A @ x - b))(
        np.stack([A, A]), np.stack([COLUMN, -COLUMN])
    ).sum(),
    "constraint": Composite(jnp.sum, constraints=lambda x: A @ x <= COLUMN),
}


@pytest.mark.parametrize("name", SLIPS)
def test_a_column_against_a_vector_is_an_error(name):
    cure = r"test_programs.py:\d+ broadcasts shapes \(9, 1\) and \(9,\).*ravel.*\[None, :\]"
    with jax.numpy_rank_promotion("allow"), pytest.raises(ValueError, match=cure):
        solve(SLIPS[name], np.ones(2))


def test_all_pairs_can_be_asked_for():
    square = RNG.normal(size=(9, 9))
    for f in [
        lambda x: abs((A @ x)[None, :] - COLUMN).sum(),
        lambda x: abs((r := A @ x - B)[:, None] - r).sum(),
        lambda x: abs(COLUMN - x).sum(),
        lambda x: abs((np.arange(9)[:, None] == jnp.arange(9)) @ A @ x - B).sum(),
        lambda x: abs(jnp.outer(COLUMN, A @ x) - square).sum(),
        lambda x: abs(jnp.where(COLUMN > 0, square, A @ x) - 1).sum(),
    ]:
        with jax.numpy_rank_promotion("allow"):
            assert solve(f, np.ones(2)).converged


@pytest.mark.parametrize("left", [lambda x: A[:2] @ x, lambda x: jnp.sin(x) + x])
def test_the_constraints_as_written_have_the_last_word(left, monkeypatch):
    def halved(graph, eqn):
        return graph.call(lambda a: a / 2, eqn.ins, eqn.source)

    monkeypatch.setitem(rewrites._REWRITES, "neg", halved)
    problem = Composite(lambda x: abs(x - 9).sum(), constraints=lambda x: -left(x) == 1)
    solution = solve(problem, np.zeros(2))
    assert solution.status == Status.STALLED and solution.gap == np.inf
    assert solution.violation == pytest.approx(3, rel=1e-3) and "differ from" in solution.message


def test_a_wrong_transpose_withdraws_the_claims(monkeypatch):
    """It leaves out the last rows, and so would prove a gap for the first alone."""
    monkeypatch.setattr(binding, "_MOST_FORMED", 0)
    backward = affine.Stacked._backward
    monkeypatch.setattr(affine.Stacked, "_backward", lambda M, y: backward(M, y.at[7:].set(0)))
    solution = solve(lambda x: abs(x[np.arange(13) % 2] - np.arange(13.0)).sum(), np.zeros(2))
    assert solution.status == Status.STALLED and solution.gap == np.inf


def test_a_custom_rule_in_a_large_sparse_model():
    y = RNG.uniform(1, 2, 299)
    problem = lambda x: ((jax.nn.relu(x[1:]) * x[:-1] - y) ** 2).sum()  # noqa: E731
    assert "a sparse factorisation with" in explain(problem, np.ones(300))
    assert solve(problem, np.ones(300)).value < 1e-12
