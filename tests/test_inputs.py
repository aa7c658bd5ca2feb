"""Bad input gets an error that names it, or a status; reasonable input just works."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from jaxrcs import RCS, Composite, CoordinateADMM, Status, explain, losses, models, penalties, solve

from . import oracles

A, b = oracles.regression_data()
X0 = np.zeros(5)


def lad(A=A, b=b, **options):
    return Composite(lambda y: jnp.abs(y).mean(), lambda x: A @ x - b, **options)


def spoiled(array, value):
    array = array.copy()
    array.flat[3] = value
    return array


ERRORS = {
    "h must return a scalar": lambda: solve(Composite(jnp.abs, lambda x: A @ x), X0),
    "penalty must return a scalar": lambda: solve(lad(penalty=jnp.abs), X0),
    "Check that x0 fits the data": lambda: solve(lad(), np.zeros(4)),
    "A has 5 columns": lambda: solve(models.robust_regression(A, b), np.zeros(4)),
    "each of the 60 rows": lambda: models.robust_regression(A, b[:, None]),
    "one value per residual": lambda: solve(models.robust_regression(A, b, jnp.sum)),
    "labels must be": lambda: models.svm(A, b > 0, 1.0),
    "Choose from 1 to 5": lambda: solve(lad(), X0, RCS(6)),
    "blocks must be": lambda: RCS(0),
    "sampling must be": lambda: RCS(sampling="cyclic"),
    "step_size must be above 0": lambda: RCS(step_size=-1.0),
    "tol must be": lambda: solve(lad(), X0, tol=-1),
    "max_epochs must be": lambda: solve(lad(), X0, max_epochs=2.5),
    "method must be": lambda: solve(lad(), X0, RCS),
    "random key": lambda: solve(lad(), X0, key=0),
    "must be a function of x or a jaxrcs.Composite": lambda: solve(X0, jnp.sum),
    "needs x0": lambda: solve(lad()),
    "The objective must return a scalar": lambda: solve(jnp.abs, X0),
    "shaped like y": lambda: solve(lad(subgradient=jnp.sum), X0),
    "CoordinateADMM needs a convex problem, but .* Use method=None": lambda: solve(
        Composite(jnp.median, lambda x: A @ x), X0, CoordinateADMM()
    ),
    "x0 holds NaN": lambda: solve(lad(), spoiled(X0, np.nan)),
    r"shape \(60, 5\) that enters .* at test_inputs.py": lambda: solve(lad(spoiled(A, np.nan)), X0),
    r"shape \(60,\) .* NaN or inf": lambda: solve(lad(b=spoiled(b, np.inf)), X0),
    "holds NaN or inf": lambda: solve(models.robust_regression(A, spoiled(b, np.inf), losses.mcp)),
    "another method": lambda: solve(lad(), X0, RCS(), state=solve(lad(), X0).state),
    "must be a solution.state": lambda: solve(lad(), X0, state=solve(lad(), X0)),
    "as_operator": lambda: solve(lad(scipy.sparse.csr_array(A)), X0),
    "80,000.0 GB": lambda: solve(
        Composite(jnp.sum, lambda x: jnp.outer(x[: 10**6], x)), np.broadcast_to(0.0, 10**7)
    ),
}


@pytest.mark.parametrize("message", ERRORS)
def test_errors_name_the_cause(message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        ERRORS[message]()


def test_a_nan_subgradient_keeps_the_best_finite_point():
    problem = Composite(
        lambda y: jnp.abs(y[0]).mean() + jnp.linalg.norm(y[1]), lambda x: (A @ x - b, x)
    )
    solution = solve(problem, X0, RCS())
    assert solution.status == Status.NAN_SUBGRADIENT and "jnp.linalg.norm" in solution.message
    assert solution.epochs == 0 and solution.value == pytest.approx(float(problem(X0)))
    assert solve(problem, X0 + 1, RCS()).value < problem(X0 + 1)


def test_divergence_keeps_the_best_finite_point():
    problem = models.phase_retrieval(A, b**2)
    for budget in (5, 1000):  # before and after the iterates overflow
        solution = solve(problem, X0 + 1, RCS(5, 1e3), max_epochs=budget)
        assert solution.status == Status.DIVERGED and solution.epochs < 200
        assert solution.value == pytest.approx(float(problem(solution.x)))


def test_a_zero_subgradient_is_optimal_only_if_convex():
    def run(rho):
        return solve(Composite(jnp.sum, jnp.square, weak_convexity=rho), X0, RCS())

    assert run(0).converged and run(None).status == Status.STALLED


def test_lists_integers_and_frames_work():
    optimum, _ = oracles.lad(A, b)
    for x0 in ([0] * 5, np.zeros(5, int), pd.Series(X0)):
        oracles.assert_optimal(solve(lad(), x0), optimum)
    for data in ((A.tolist(), b.tolist()), (pd.DataFrame(A), pd.Series(b))):
        oracles.assert_optimal(solve(models.robust_regression(*data)), optimum)


@pytest.mark.slow
def test_float32_x_stays_float32_beside_float64_data():
    problem = lad(penalty=penalties.l1(0.1))
    for method in (None, RCS(2)):
        solution = solve(problem, X0.astype("float32"), method)
        assert solution.x.dtype == np.float32
        assert solution.value == pytest.approx(oracles.lad(A, b, 0.1)[0], rel=1e-3)


def test_results_read_well(capsys):
    solution = solve(lad(), X0, progress=True)
    assert "objective" in (bar := capsys.readouterr().err) and "gap" in bar
    assert "CONVERGED" in repr(solution) and "CoordinateADMM" in solution._repr_html_()
    assert "60 × 5 dense" in explain(lad(), X0)._repr_html_()
    assert "2 CONVERGED" in repr(jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), solution))


def test_importing_changes_nothing():
    script = """
import os, sys, jax
before = dict(os.environ), dict(jax.config.values)
import jaxrcs
assert before[0] == dict(os.environ)
assert all(jax.config.values[name] == value for name, value in before[1].items())
assert not {"sklearn", "matplotlib"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
"""
    subprocess.run(
        [sys.executable, "-c", script], check=True, cwd=os.path.dirname(__file__) + "/.."
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, CoordinateADMM(2)])
@pytest.mark.parametrize("loss", [losses.huber, losses.mcp, jnp.cosh])
@pytest.mark.parametrize("shape", [(30, 4), (8, 300), (2000, 2000)])
def test_no_float64_creeps_into_a_large_float32_solve(shape, loss, method, as_if_large):
    A = scipy.sparse.eye(*shape, dtype="float32")

    def run(b):
        return solve(models.robust_regression(A, b, loss, penalties.l1(0.1)), None, method)

    b = np.ones(shape[0], "float32")
    solution, slope = jax.eval_shape(lambda b: jax.jvp(run, (b,), (b,)), b)
    assert all(leaf.dtype != np.float64 for leaf in jax.tree.leaves((solution, slope.x)))
