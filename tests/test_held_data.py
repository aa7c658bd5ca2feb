"""Data as people hold it gives the clean result, or an error that names it and the cure."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from jaxrcs import Composite, models, penalties, solve

from . import oracles

A, b = (array.astype("f2").astype(float) for array in oracles.regression_data())
X0 = np.zeros(5)
series, frame, sparse = pd.Series(b), pd.DataFrame(A), scipy.sparse.csr_array(A)
objects, swapped = b.astype(object), A.astype(">f8")

INSIDE_PHI = {
    r"`series` is a pandas Series.*np.asarray\(series, float\)": lambda x: A @ x - series,
    "`frame` is a pandas DataFrame": lambda x: frame @ x - b,
    "`frame` is a pandas DataFrame, of shape": lambda x: jnp.dot(frame, x) - b,
    "an operand is a pandas Series": lambda x: frame[0] * x[0],
    r"`sparse` is a scipy csr_array.*as_operator\(sparse\)": lambda x: sparse @ x - b,
    r"`objects` is an array of dtype object.*astype\(float\)": lambda x: A @ x - objects,
    "`swapped` .* other byte order": lambda x: swapped @ x - b,
    "Use jax.numpy": lambda x: np.exp(x) + len(frame),
    "jnp.where": lambda x: x if x[0] > 0 else -x,
    "Check that x0 fits": lambda x: frame.to_numpy().T @ x,
}


@pytest.mark.parametrize("message", INSIDE_PHI)
def test_what_jax_cannot_take_inside_phi_is_named(message):
    with pytest.raises(TypeError, match=message):
        solve(Composite(jnp.sum, INSIDE_PHI[message]), X0)


@pytest.mark.parametrize("dtype", [object, ">f8", ">f2", "f2", np.longdouble, "Float64"])
def test_models_take_any_dtype(dtype):
    data = (frame, series) if dtype == "Float64" else (A, b)
    x0 = pd.Series(X0) if dtype == "Float64" else X0.astype(">f8" if "f2" in str(dtype) else dtype)
    problem = models.robust_regression(*(each.astype(dtype) for each in data))
    for start in None, x0:
        oracles.assert_optimal(solve(problem, start), oracles.lad(A, b)[0])


def test_missing_values_and_text_are_located():
    holed = frame.set_axis(list("abcde"), axis=1).astype("Float64")
    holed.iloc[3, 1] = pd.NA
    with pytest.raises(
        ValueError, match="matrix has a missing value.* row 3 of column 'b'.*dropna"
    ):
        models.robust_regression(holed, b)
    with pytest.raises(ValueError, match=r"b has a missing value.* index \[3\]"):
        models.robust_regression(A, holed["b"].astype(object))
    with pytest.raises(ValueError, match="missing value|NaN or inf"):
        solve(models.robust_regression(A, holed["b"]))
    with pytest.raises(ValueError, match="'red' at row 0 of column 'colour'.*get_dummies"):
        models.robust_regression(frame.assign(colour="red"), b)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("penalty", [penalties.l1, lambda w: penalties.elastic_net(w, 1.0)])
def test_an_infinite_weight_holds_its_entry_at_zero(penalty):
    weights = np.array([np.inf, 0.1, 0.1, 0.1, 0.1])
    solution = solve(models.robust_regression(A, b, penalty=penalty(weights)), X0 + 1)
    oracles.assert_optimal(solution, oracles.lad(A[:, 1:], b, 0.1)[0])
    assert solution.x[0] == 0
    with pytest.raises(ValueError, match="must be finite"):
        penalties.group_l2(np.inf)
