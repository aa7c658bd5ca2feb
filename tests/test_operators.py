"""Every kind of matrix: its block products, and both methods on top of them."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental import sparse

from jaxrcs import RCS, Composite, CoordinateADMM, explain, models, operators, penalties, solve
from jaxrcs.operators import Hadamard, as_operator
from jaxrcs.operators._dense import Dense
from problems import _data

from . import oracles

rng = np.random.default_rng(0)
SIGNS = np.sign(rng.normal(size=(3, 64)))
MATRIX = np.vstack([scipy.linalg.hadamard(64) * signs / 8 for signs in SIGNS])
THINNED = np.where((rng.random(MATRIX.shape) < 0.2) | (np.arange(64) == 5), MATRIX, 0)
THINNED[:, 9] = 0
B = rng.laplace(size=192) + MATRIX @ rng.normal(size=64)


def mapped(folder, matrix, order="C"):
    np.save(folder / "A.npy", np.asarray(matrix, order=order))
    return np.load(folder / "A.npy", mmap_mode="r")


KINDS = {
    "dense": lambda folder: (Dense(jnp.asarray(MATRIX.T)), MATRIX),
    "hadamard": lambda folder: (Hadamard(SIGNS), MATRIX),
    "scipy": lambda folder: (as_operator(scipy.sparse.csr_array(THINNED)), THINNED),
    "bcoo": lambda folder: (as_operator(sparse.BCOO.fromdense(THINNED, nse=4000)), THINNED),
    "disk": lambda folder: (as_operator(mapped(folder, MATRIX)), MATRIX),
    "disk by columns": lambda folder: (as_operator(mapped(folder, THINNED, "F")), THINNED),
}


@pytest.mark.parametrize("kind", KINDS)
def test_products(kind, tmp_path):
    A, matrix = KINDS[kind](tmp_path)
    x = np.cos(np.arange(64))
    np.testing.assert_allclose(A @ x, matrix @ x, atol=1e-12)
    np.testing.assert_allclose(A.T @ B, B @ matrix, atol=1e-12)
    np.testing.assert_allclose(A @ np.eye(64)[:, :3], matrix[:, :3], atol=1e-12)
    np.testing.assert_allclose(jax.grad(lambda x: B @ (A @ x))(x), B @ matrix, atol=1e-12)
    np.testing.assert_allclose(A._squared_norms(jnp.abs(B)), abs(B) @ matrix**2, atol=1e-12)
    for width in (1, 11, 40):

        @jax.jit
        def block(start, width=width):
            return A._block_mv(start, jnp.asarray(x[:width])), A._block_rmv(
                start, width, jnp.asarray(B)
            )

        for start in (0, 5, 13, 64 - width):
            image, pulled = block(jnp.int32(start))
            columns = matrix[:, start : start + width]
            np.testing.assert_allclose(image, columns @ x[:width], atol=1e-12)
            np.testing.assert_allclose(pulled, B @ columns, atol=1e-12)


@pytest.mark.parametrize("form", ["csc", "coo", "lil", "dok", "bsr"])
def test_every_scipy_format(form):
    counts = scipy.sparse.coo_matrix(([1, 2, 3], ([0, 0, 1], [1, 1, 0])), (3, 2))
    np.testing.assert_array_equal(
        as_operator(counts.asformat(form)) @ np.array([1.0, 10]), [30, 3, 0]
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["hadamard", "scipy", "disk"])
def test_both_methods_inside_a_users_phi(kind, tmp_path):
    A, matrix = KINDS[kind](tmp_path)

    def declare(A):
        return Composite(
            lambda y: jnp.abs(y).mean(),
            lambda p: A @ p["w"] + p["c"] - B,
            penalty=penalties.l1({"w": 0.003, "c": 0}),
        )

    x0 = {"w": np.zeros(64), "c": 0.0}
    assert "cached path" in explain(declare(A), x0, RCS(7))
    runs = [solve(declare(each), x0, RCS(7, 1.0), max_epochs=3).last["w"] for each in (A, matrix)]
    np.testing.assert_allclose(*runs, atol=1e-12)
    optimum, _ = oracles.lad(np.c_[matrix, B**0], B, np.r_[np.full(64, 0.003), 0])
    oracles.assert_optimal(solve(declare(A), x0), optimum)


@pytest.mark.slow
def test_a_large_sparse_problem_with_an_unpenalised_intercept():
    A, labels = _data.power_law_svm(1500, 3000, 15_000)
    A = scipy.sparse.hstack([A, np.ones((1500, 1))])
    l2 = np.r_[np.full(3000, 1e-3), 0]
    optimum, _ = oracles.clarabel(
        lambda x: cp.mean(cp.pos(1 - cp.multiply(labels, A @ x))) + l2 / 2 @ x**2, 3001
    )
    oracles.assert_optimal(solve(models.svm(A, labels, l2)), optimum)


@pytest.mark.slow
def test_a_linear_function_is_solved_without_forming_it():
    d = 20_000  # as a dense matrix, 3.2 GB
    signal = np.repeat(rng.normal(size=d // 500), 500) + rng.laplace(size=d) * (rng.random(d) < 0.2)

    def run(signal):
        problem = Composite(
            lambda y: jnp.abs(y[0]).sum() + 2 * jnp.abs(y[1]).sum(),
            lambda x: (x - signal, jnp.diff(x)),
        )
        return solve(problem, np.zeros(d))

    compiled = jax.jit(run).lower(signal).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200 * 8 * d
    steps = scipy.sparse.eye_array(d - 1, d, k=1) - scipy.sparse.eye_array(d - 1, d)
    optimum, _ = oracles.clarabel(lambda x: cp.norm1(x - signal) + 2 * cp.norm1(steps @ x), d)
    oracles.assert_optimal(compiled(signal), optimum)


def test_a_mapped_file_is_never_loaded_silently(tmp_path):
    A = mapped(tmp_path, MATRIX)
    for phi in (lambda x: A @ x, lambda x: x @ A.T):
        assert "OnDisk" in explain(Composite(jnp.sum, phi), np.zeros(64))
    with pytest.raises(ValueError, match="loaded whole"):
        solve(Composite(jnp.sum, lambda x: jnp.sin(A * x[None])), np.zeros(64))
    with jax.enable_x64(False), pytest.raises(ValueError, match="loaded whole"):
        solve(Composite(jnp.sum, lambda x: A @ x), np.zeros(64))


def test_requests_beyond_memory_are_refused_with_their_size():
    with pytest.raises(MemoryError, match="8,000.0 GB"):
        operators.as_operator(np.broadcast_to(1.0, (10**6, 10**6)))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_a_matrix_is_copied_before_the_call_returns(form):
    for size in 8, 400:
        matrix = form(np.ones((size, size)))
        A = as_operator(matrix)
        (matrix.data if scipy.sparse.issparse(matrix) else matrix)[:] = 0
        np.testing.assert_array_equal(A @ np.ones(size), size)


def test_a_tall_gram_matrix_goes_in_bands(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    rng = np.random.default_rng(0)
    columns, weights, T = rng.random((50, 9003)), rng.random(9003), rng.random((50, 50))
    dense, expected = Dense(jnp.asarray(columns)), columns * weights @ columns.T
    assert "dynamic_slice" in str(jax.make_jaxpr(dense._gram)(weights))
    np.testing.assert_allclose(dense._gram(weights), expected, rtol=1e-10)
    np.testing.assert_allclose(dense._gram(weights, T), T @ expected @ T.T, rtol=1e-10)


@pytest.mark.parametrize("blocks", [600, 7, 2])
def test_working_memory_is_one_copy_of_the_matrix(blocks):
    n, d = 500, 600

    def run(A, b):
        problem = Composite(
            lambda y: jnp.abs(y[0]).mean() + jnp.abs(y[1]).sum(), lambda x: (A @ x - b, x)
        )
        return solve(problem, jnp.zeros(d), RCS(blocks), max_epochs=10).x

    compiled = jax.jit(run).lower(np.zeros((n, d)), np.zeros(n)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes <= 8 * (n * d + 100 * (n + d))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", [RCS(4), CoordinateADMM(4)], ids=["RCS", "ADMM"])
@pytest.mark.parametrize("kind", ["dense", "hadamard", "scipy"])
def test_lowers_for_cuda(kind, method):
    A = MATRIX if kind == "dense" else KINDS[kind](None)[0]
    with jax.enable_x64(False):
        problem = models.robust_regression(
            jax.tree.map(lambda a: jnp.asarray(np.asarray(a)), A), B, penalty=penalties.l1(0.1)
        )

        def fit(leaves):
            return solve(jax.tree.unflatten(jax.tree.structure(problem), leaves), method=method).x

        checks = [jax.export.DisabledSafetyCheck.custom_call("cusolver_potrf_ffi")]
        leaves = jax.tree.leaves(problem)
        text = jax.export.export(jax.jit(fit), platforms=["cuda"], disabled_checks=checks)(
            leaves
        ).mlir_module()
        calls = (eqn.params.get("staged") for eqn in jax.make_jaxpr(fit)(leaves).eqns)
        program = "".join(str(staged.jaxpr) for staged in calls if staged)
    assert "callback" not in text
    assert "length=4\n" in program  # the loop over blocks is a scan, whose trip count is static
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products or kind == "scipy"
    assert all("HIGHEST" in line for line in products)
    # No data is baked in. A number in float64 takes 16 digits.
    assert max(len(line) for line in text.splitlines()) < 16 * 1250


@pytest.mark.parametrize("size", [191, 192, 193])
def test_a_large_gram_matrix_is_mirrored(size):
    rng = np.random.default_rng(0)
    columns, weights = rng.normal(size=(size, 7)), rng.random(7)
    found = Dense(jnp.asarray(columns))._gram(weights)
    np.testing.assert_allclose(found, columns * weights @ columns.T, atol=1e-12)


def spoilt(form, **arrays):
    matrix = scipy.sparse.coo_array(np.arange(1.0, 13).reshape(4, 3)).asformat(form)
    for name, change in arrays.items():
        setattr(matrix, name, change(getattr(matrix, name)))
    return matrix


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize(
    "arrays",
    [
        {"indices": lambda a: a + 1},
        {"indices": lambda a: a - 1},
        {"indices": lambda a: a[:-1]},
        {"data": lambda a: a[:-1]},
        {"indptr": lambda a: a[:-1]},
        {"indptr": lambda a: a[::-1]},
        {"indptr": lambda a: a * 1000},
        {"indptr": lambda a: np.array([0, a[2], a[1], *a[3:]], a.dtype)},
    ],
)
def test_a_malformed_sparse_matrix_is_refused(form, arrays):
    with pytest.raises(ValueError, match="malformed.*Build it again"):
        as_operator(spoilt(form, **arrays))


@pytest.mark.parametrize("arrays", [{"row": lambda a: a + 1}, {"col": lambda a: a - 1}])
def test_entries_outside_a_sparse_matrix_are_refused(arrays):
    with pytest.raises(ValueError, match="malformed: its indices run"):
        as_operator(spoilt("coo", **arrays))
