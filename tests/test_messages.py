"""Statuses, `explain` and NaN derivatives say what to try next, in the user's words."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrcs import Status, explain, explain_derivative, solve
from jaxrcs._run.messages import Ending, message

from . import oracles

A, b = oracles.regression_data()
CURES = "Raise", "Loosen", "loosen", "Start", "start", "Check", "repeat", "Solve", "scale", "try"


@pytest.mark.parametrize("status", list(Status)[1:])
def test_every_status_has_a_cure(status):
    methods, flags = ("RCS", "CoordinateADMM", "ProxLinear"), (False, True)
    for method, gap, *rest in itertools.product(methods, (1e-3, np.inf), (0, 1), flags, flags):
        text = message(Ending(status, method, 7, gap, *rest))
        assert any(cure in text for cure in (*CURES, "longer run")), text
        assert "saddle" not in text and "{" not in text


def test_a_stall_with_a_gap_gives_the_gap_and_no_other_start():
    text = message(Ending(Status.STALLED, "CoordinateADMM", 7, 1e-3, 0, False, True))
    assert "1.0e-03" in text and "x0" not in text


def test_a_batch_gives_the_advice_for_its_first_failure():
    runs = solve(lambda x: jnp.abs(A @ x - b).mean(), np.zeros(5), max_epochs=2)
    good = solve(lambda x: jnp.abs(A @ x - b).mean(), np.zeros(5))
    good = jax.tree.map(lambda a, like: a if np.shape(a) == np.shape(like) else like, good, runs)
    batch = jax.tree.map(lambda *pair: jnp.stack(pair), good, runs)
    assert batch.message == f"1 CONVERGED, 1 MAX_EPOCHS. At [1]: {runs.message}"


@pytest.mark.parametrize(
    "words, h",
    [
        (("`sort`", "losses.quantile"), jnp.median),
        (("`min`", "a minimum"), jnp.min),
        (("`sqrt`", "not proved"), lambda r: jnp.sqrt(r.sum())),
        (("`@`", "its own weight"), lambda r: jnp.sort(r) @ np.cos(np.arange(60.0))),
        (("`round`", "milp"), lambda r: jnp.abs(jnp.round(r).sum() - 3) * r.sum()),
        (("`relu`", "softplus"), lambda r: jnp.abs(jax.nn.relu(r - 1) @ A).sum()),
    ],
)
def test_explain_names_the_users_operation_and_a_cure(words, h):
    text = explain(lambda x: h(jnp.abs(A @ x - b)), np.ones(5))
    assert all(word in text for word in (*words, "test_messages.py", "next:")), text
    assert not any(word in text for word in ("affine", "elementwise", "dot_general"))


def median(data, **options):
    return solve(lambda x: jnp.abs(x - data).sum(), 0.0, **options)


CAUSES = {
    "have derivatives": (median, [1, 2, 5, 7, 9]),
    "more terms lie on their kinks": (median, [1, 5, 5, 5, 9]),
    "not unique": (lambda data: median(data[1:]), [1, 2, 5, 7, 9]),
    "did not converge": (lambda data: median(data, max_epochs=1), [1, 2, 5, 7, 9]),
    "your own code": (lambda data: median(data + jnp.sqrt(data - data)), [1, 2, 5, 7, 9]),
    "does not depend": (lambda data: median(jnp.arange(5.0)), [1, 2, 5, 7, 9]),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("cause", CAUSES)
def test_a_nan_derivative_has_a_cause(cause):
    fit, data = CAUSES[cause][0], jnp.array(CAUSES[cause][1], float)
    assert cause in explain_derivative(fit, data)
    slope = jax.jvp(lambda data: fit(data).x, (data,), (jnp.ones(5),))[1]
    assert np.isfinite(slope) == (cause in ("have derivatives", "does not depend"))


@pytest.mark.slow
def test_the_message_can_be_read_under_grad():
    seen = []
    jax.grad(lambda data: seen.append(median(data).message) or data.sum())(jnp.arange(5.0))
    assert seen[0].startswith("Converged")


@pytest.mark.slow
def test_the_cause_comes_out_of_jit_vmap_and_grad():
    def fit(data):
        solution = median(data)
        return solution.x, solution

    data = jnp.array([[1.0, 2, 5, 7, 9], [1, 5, 5, 5, 9]])
    slopes, solutions = jax.jit(jax.vmap(jax.grad(fit, has_aux=True)))(data)
    good, tied = (jax.tree.map(lambda a, i=i: a[i], solutions) for i in (0, 1))
    np.testing.assert_allclose(slopes[0], [0, 0, 1, 0, 0], atol=1e-9)
    assert "NaN" not in good.message and "tied" in tied.message and np.isnan(slopes[1]).all()
