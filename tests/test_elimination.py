"""Eliminating the new unknowns level by level solves the same system as a dense factorisation."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

from jaxrcs._base.weights import Weights
from jaxrcs._linalg.separable_plan import plan_separable
from jaxrcs.operators._dense import Dense

LEADING, COUNT = 3, 40
ONE_EACH = np.eye(COUNT)
CHAIN = np.diff(ONE_EACH, axis=0)
PATTERNS = {
    "pairs": [ONE_EACH, ONE_EACH],
    "a chain": [ONE_EACH, CHAIN],
    "a chain with sums": [ONE_EACH, CHAIN, np.ones((2, COUNT))],
}


@pytest.mark.parametrize("has_shift", [False, True])
@pytest.mark.parametrize("name", PATTERNS)
def test_against_a_dense_solve(name, has_shift):
    rng, pattern = np.random.default_rng(0), np.vstack(PATTERNS[name]) != 0
    M = np.hstack([np.ones((len(pattern), LEADING)), pattern])
    M *= rng.normal(size=M.shape)
    (w, p), (d, b) = ((10 ** rng.uniform(-2, 2, n), rng.normal(size=n)) for n in M.shape)
    solver = plan_separable(sp.csr_array(pattern), np.full(len(M), -1), LEADING)
    assert solver.kept.size <= LEADING + 1 and solver.long_rows.size == 2 * ("sums" in name)

    @jax.jit
    def solve(solver, M, w, d, b):
        factored = solver.factor(solver.matrix(M, w.dtype), Weights(w), Weights(d))
        return factored(b, p if has_shift else None)

    step, image = solve(solver, Dense(M, by_rows=True), w, d, b)
    expected = np.linalg.solve(M.T * w @ M + np.diag(d), b - M.T @ (w * p) * has_shift)
    np.testing.assert_allclose(step, expected, atol=1e-10)
    np.testing.assert_allclose(image, w * (M @ expected + p * has_shift), atol=1e-10)
