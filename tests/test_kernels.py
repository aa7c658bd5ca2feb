"""Each compiled loop against its twin and against numpy, and where each of the two runs."""

import contextlib
import os
import shutil
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from jaxrcs._base.weights import Weights
from jaxrcs._execute.evaluator import Evaluator
from jaxrcs._kernels import hadamard, library, lines, primitive
from jaxrcs._kernels.cholesky import lower_factor
from jaxrcs._kernels.sweep import Plan, Swept, sweep
from jaxrcs._linalg.colouring import colour
from jaxrcs._linalg.sparse_plan import plan_factor, sparse_factor
from jaxrcs._model.terms import Piecewise
from jaxrcs._read.rows.sparsity import Pattern
from jaxrcs.operators import as_operator

pytestmark = pytest.mark.skipif(
    library.SWITCH in os.environ or not shutil.which("g++"), reason="the kernels are off"
)
SHAPES = [(0, 3), (3, 0), (1, 1), (1, 37), (37, 1), (23, 70), (600, 5), (3, 700)]
DTYPES = [np.float32, np.float64]


@contextlib.contextmanager
def twins():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(library, "obstacle", lambda: "this is the twin's turn")
        yield


def both(function, *args):
    """The results of the compiled loops, once the twins have given the same."""
    found = jax.jit(lambda *args: function(*args))(*args)
    with twins():
        lowered = jax.jit(lambda *args: function(*args)).lower(*args)
    assert "@jaxrcs_" not in lowered.as_text()
    jax.tree.map(assert_close, found, lowered.compile()(*args))
    return found


def assert_close(found, expected):
    assert found.shape == np.shape(expected)
    eps = np.finfo(found.dtype).eps if found.dtype.kind == "f" else 0
    error = 200 * eps * np.max(np.abs(expected), initial=1)
    np.testing.assert_allclose(found, expected, rtol=0, atol=error)


def matrix(shape, dtype, kind, seed=0):
    """A quarter of its lines are empty. A sparse one has padding."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=shape) * (rng.random(shape) < 0.6)
    A[1::4] = 0
    A = A.astype(dtype)
    if kind == "dense":
        return A, jnp.asarray(A)
    rows, columns = (np.pad(index, (0, 3)).astype(np.int32) for index in A.nonzero())
    starts = np.append(0, np.cumsum((A != 0).sum(1))).astype(np.int32)
    owners = [rows] * (dtype == np.float32)  # they may be left out
    return A, lines.Lines(*map(jnp.asarray, (np.pad(A[A != 0], (0, 3)), columns, starts, *owners)))


def vector(size, dtype, seed=1):
    return jnp.asarray(np.random.default_rng(seed).normal(size=size), dtype)


def test_they_are_built_and_run():
    assert primitive.obstacle() is None
    assert "@jaxrcs_hadamard" in jax.jit(hadamard.transform).lower(jnp.ones(8)).as_text()


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", SHAPES)
def test_products(shape, dtype, kind):
    (A, stored), (n, d) = matrix(shape, dtype, kind), shape
    x, y = vector(d, dtype), vector(n, dtype)

    def products(stored, x, y):
        return [(lines.dots(stored, x, s), lines.combine(stored, y, d, s)) for s in (False, True)]

    expected = [(B @ np.array(x), np.array(y) @ B) for B in (A, A**2)]
    jax.tree.map(assert_close, both(products, stored, x, y), expected)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", SHAPES[:-1])
def test_gram_matrix_and_transposes(shape, dtype):
    (A, stored), (n, d) = matrix(shape, dtype, "sparse"), shape
    weights = vector(n, dtype)
    assert_close(
        both(partial(lines.sparse_gram, length=d), stored, weights), A.T @ np.diag(weights) @ A
    )
    np.testing.assert_array_equal(both(lines.transpose_dense, A), A.T)
    values, indices, starts, owners = both(partial(lines.transpose, length=d), stored)
    used = int(starts[-1])
    np.testing.assert_array_equal(sp.csr_array((values, indices, starts), (d, n)).toarray(), A.T)
    np.testing.assert_array_equal(owners[:used], np.repeat(np.arange(d), np.diff(starts)))
    assert not values[used:].any()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", SHAPES)
def test_inner_products_and_scaled_copies(shape, dtype):
    (A, stored), (n, d) = matrix(shape, dtype, "sparse"), shape
    factors, weights = np.array(vector(n, dtype)), vector(d, dtype)
    assert_close(both(lines.inner_products, A, weights), A @ np.diag(weights) @ A.T)
    expected = factors[:, None] * A
    np.testing.assert_array_equal(both(lines.scaled, A, factors), expected)
    padded = np.pad(expected[A != 0], (0, 3))
    np.testing.assert_array_equal(both(lines.scaled, stored, factors), padded)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("count", [2, 3, 7])
def test_threads_share_out_the_lines(kind, count, monkeypatch):
    for module in lines, hadamard:
        monkeypatch.setattr(module, "threads", lambda work: count)
    for n, d in (5, 16), (900, 16):
        (A, stored), x, y = matrix((n, d), float, kind), vector(d, float), vector(n, float)
        assert_close(lines.dots(stored, x), A @ x)
        assert_close(lines.combine(stored, y, d), y @ A)
        assert_close(lines.inner_products(jnp.asarray(A.T), y), A.T @ np.diag(y) @ A)
        expected = np.diag(y) @ A
        expected = expected if kind == "dense" else np.pad(expected[A != 0], (0, 3))
        assert_close(lines.scaled(stored, y), expected)
        assert_close(lines.transpose_dense(jnp.asarray(A)), A.T)
        assert_close(hadamard.transform(jnp.asarray(A)), A @ scipy.linalg.hadamard(d))


def test_long_sums_keep_their_digits():
    """One running sum of sorted terms would err by thousands of roundings."""
    n = 1 << 18
    y = np.repeat(np.float32([0.1, -0.1]), n // 2)
    ones = np.ones((n, 1), np.float32)
    totals = [y @ as_operator(form(ones)) for form in (sp.csr_array, sp.csc_array)]
    for total in *totals, lines.combine(jnp.asarray(ones), jnp.asarray(y), 1):
        assert abs(total[0]) <= 4 * np.finfo(np.float32).eps * abs(y).sum()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(0, 4), (1,), (2,), (3, 8), (2, 16), (32,), (8192,), (2, 32768)])
def test_hadamard(shape, dtype):
    x, size = vector(shape, dtype), shape[-1]
    side = 1 << size.bit_length() // 2
    square = np.reshape(x, (-1, side, size // side)).astype(float)
    expected = scipy.linalg.hadamard(side) @ square @ scipy.linalg.hadamard(size // side)
    assert_close(both(hadamard.transform, x), expected.reshape(shape))


def random_terms(name, count, dtype):
    """The knots, and both coefficients of the slope on each piece."""
    rng = np.random.default_rng(2)
    if name == "square":
        tables = np.zeros((0, 1)), [[0.3]], [[2.0]]
    elif name == "box":
        tables = [[-0.2], [0.3]], [[-np.inf], [0.1], [np.inf]], None
    elif name == "kink":
        tables = rng.normal(size=(1, count)), [[-0.5], [0.7]], None
    else:  # curved between two kinks, and with a knot that is not there
        slopes = rng.uniform(1, 2, count) * np.array([[-1], [0], [1], [1]])
        tables = [[-1.0], [1.0], [np.inf]], slopes, [[0.0], [0.5], [0.0], [0.0]]
    return [None if table is None else jnp.asarray(table, dtype) for table in tables]


def sweep_problem(shape, dtype, kind, name, dual, budget=0):
    (A, stored), (count, length) = matrix(shape, dtype, kind), shape
    weights = jnp.asarray(-1 - np.arange(length) % 3 if dual else 2.0, dtype)
    curvatures = jnp.asarray((A**2 * abs(np.array(weights))).sum(1) + 0.5, dtype)
    tables = random_terms(name, count, dtype)
    plan = Plan(vector(count, dtype), curvatures, weights, *tables, jnp.uint32(5), budget, 1e-3)
    start = Swept(jnp.zeros(count, dtype), vector(length, dtype), jnp.arange(count) % 5 != 4)
    return A, stored, start, plan


@pytest.mark.parametrize("dual", [False, True])
@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("case", range(len(SHAPES)))
def test_sweeps(case, kind, dual):
    name, dtype = ("square", "box", "kink", "curved")[(case + dual) % 4], DTYPES[case // 2 % 2]
    budget = 3 * np.prod(SHAPES[case]) * (dtype == np.float64)
    A, stored, start, plan = sweep_problem(SHAPES[case], dtype, kind, name, dual, float(budget))
    (new, image, _), _ = both(partial(sweep, dual=dual), stored, start, plan)
    assert_close(image, start.image + plan.weights * (np.array(new) @ A))
    assert not new[~start.live].any()


@pytest.mark.parametrize("dual", [False, True])
@pytest.mark.parametrize("name", ["square", "box", "kink", "curved"])
def test_a_visit_is_a_prox_step(name, dual):
    """Lines that share no entry do not depend on the order."""
    _, _, start, plan = sweep_problem((40, 40), np.float64, "dense", name, dual)
    start = Swept(vector(40, float, 3), start.image, jnp.ones(40, bool))
    found = both(partial(sweep, dual=dual), jnp.eye(40), start, plan)[0].coordinates
    terms, product = Piecewise((), *plan[3:6], True, True, 1), start.image + plan.offsets
    if dual:
        assert_close(found, terms.prox(product, start.coordinates, 1 / plan.curvatures).y)
    else:
        assert_close(found, terms.prox(start.coordinates, -product, plan.curvatures).u)


@pytest.mark.parametrize("batch", [0, 1, 3])
@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_vmap(kind, batch):
    A, stored, start, plan = sweep_problem((9, 8), np.float64, kind, "kink", True, 200.0)
    xs = vector((8, batch), float)

    def run(x, factor):
        scaled = jax.tree.map(lambda a: a * factor if a.dtype.kind == "f" else a, stored)
        y = lines.dots(stored, x)
        swept = sweep(stored, start._replace(image=x), plan, True)[0]
        others = lines.scaled(stored, y), lines.inner_products(factor * A, x)
        return y, lines.combine(scaled, y, 8), hadamard.transform(x), swept, others

    found = both(jax.vmap(run, (1, 0)), xs, jnp.arange(batch) + 1.0)
    assert_close(found[0], (A @ xs).T)
    for i in range(batch):
        jax.tree.map(lambda a, b, i=i: assert_close(a[i], b), found, run(xs[:, i], i + 1.0))


def test_vmap_does_not_copy_a_shared_matrix():
    A, stored = matrix((300, 200), np.float64, "sparse")
    batched = jax.jit(jax.vmap(lines.dots, (None, 0))).lower(stored, jnp.ones((16, 200))).compile()
    assert batched.memory_analysis().temp_size_in_bytes < stored.values.nbytes


def test_derivatives_come_from_the_twins():
    (A, stored), x, y = matrix((7, 8), np.float64, "sparse"), vector(8, float), vector(7, float)

    def f(values, x):
        return y @ lines.dots(stored._replace(values=values), hadamard.transform(x))

    in_values, in_x = jax.grad(f, (0, 1))(stored.values, x)
    H = scipy.linalg.hadamard(8)
    assert_close(in_x, y @ A @ H)
    assert_close(jax.linear_transpose(partial(lines.dots, stored), x)(y)[0], y @ A)
    assert_close(in_values[:-3], np.outer(y, H @ x)[A != 0])


@pytest.mark.parametrize("seed", range(8))
def test_wrong_indices_that_nobody_could_check_stay_inside_the_arrays(seed):
    """AddressSanitizer sees more of this than the assertion does."""
    _, stored, start, plan = sweep_problem((30, 20), np.float64, "sparse", "kink", True, 1e4)
    rng = np.random.default_rng(seed)

    def spoilt(index):
        wrong = rng.choice([-(2**31), -1, 0, 20, 31, 10**6, 2**31 - 1], index.size)
        return jnp.where(rng.random(index.size) < 0.2, wrong.astype(np.int32), index)

    bad = lines.Lines(stored.values, *map(spoilt, stored[1:3]))
    results = [
        lines.dots(bad, start.image),
        lines.combine(bad, plan.offsets, 20),
        lines.sparse_gram(bad, plan.offsets, 20),
        lines.transpose(bad, 20).values,
        lines.scaled(bad, plan.offsets),
        sweep(bad, start, plan._replace(budget=0.0), True)[0].image,
    ]
    assert all(np.isfinite(result).all() for result in results)


def test_exported_and_sharded_programs_get_the_twins():
    x = vector((4, 8), float)
    expected, transform = x @ scipy.linalg.hadamard(8), jax.jit(hadamard.transform)
    exported = jax.export.export(transform)(x)
    assert "@jaxrcs_" not in exported.mlir_module()
    assert_close(exported.call(x), expected)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("rows",))
    sharded = jax.device_put(x, jax.NamedSharding(mesh, jax.P("rows")))
    assert "@jaxrcs_" not in transform.lower(sharded).as_text()
    assert_close(transform(sharded), expected)


EXPLAIN = """
import jax, jaxrcs, numpy as np
{}
A = jaxrcs.operators.Hadamard(np.ones((1, 4)))
print(jaxrcs.explain(jaxrcs.models.robust_regression(A, np.ones(4))), A @ np.full(4, 3.0))
"""


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("environment", "setup", "words"),
    [
        ({}, "", "loops:       compiled kernels"),
        ({library.SWITCH: "0"}, "", "JAXRCS_KERNELS=0 turns them off"),
        ({}, "jax.ffi.register_ffi_target = lambda *a, **k: None", "they fail with this jaxlib"),
    ],
)
def test_explain_says_which_twin_runs(environment, setup, words):
    command = [sys.executable, "-c", EXPLAIN.format(setup)]
    said = subprocess.check_output(command, env=os.environ | environment, text=True)
    assert words in said and "[6. 0. 0. 0.]" in said


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", ["tall", "long rows", "wide", "singular", "no entries"])
def test_a_sparse_factor_solves_the_newton_system(kind, dtype):
    rng, (n, d) = np.random.default_rng(0), (30, 900) if kind == "wide" else (400, 150)
    A = rng.normal(size=(n, d)) * (rng.random((n, d)) < 0.03) * (kind != "no entries")
    if kind == "long rows":
        A[:2] = rng.normal(size=(2, d))
    W, D = rng.uniform(0.1, 10, n), rng.uniform(0.1, 1, d)
    if kind == "singular":
        A[:, 0], D[:2] = A[:, 1], 1e-30
    pattern = Pattern(sp.csr_array(A != 0), (np.full(n, -1), np.full(d, -1)))
    plan, colouring = plan_factor(pattern, 1e9), colour(pattern.matrix)
    assert plan.late_rows == {"long rows": 2, "wide": n}.get(kind, 0)
    solver, p = sparse_factor(pattern, plan, colouring, 1), rng.normal(size=n)
    b = rng.normal(size=n) @ A + D * rng.normal(size=d)

    def newton(A, W, D, b, p):
        M = colouring.matrix(A.__matmul__, A.__rmatmul__, dtype)
        return solver.factor(M, Weights(W), Weights(D))(b, p)

    arrays = [each.astype(dtype) for each in (A, W, D, b, p)]
    with twins():
        iterated = jax.jit(lambda *arrays: newton(*arrays))(*arrays)
    for (step, image), error in (
        (jax.jit(newton)(*arrays), 1e4 * np.finfo(dtype).eps),
        (iterated, 0.1),
    ):
        np.testing.assert_allclose(image @ A + D * step, b, atol=error)
        np.testing.assert_allclose(image, W * (A @ step + p), atol=error)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("order", [63, 64, 201])
def test_a_cholesky_factor_reads_the_lower_triangle(order, dtype):
    half = np.random.default_rng(0).normal(size=(order, 2 * order))
    square = half @ half.T
    root = both(lower_factor, np.tril(square).astype(dtype))
    assert_close(root, np.linalg.cholesky(square))
    square[order // 2, order // 2] *= -1
    assert np.isnan(jax.jit(lower_factor)(square.astype(dtype))[-1, -1])


def test_on_numpy_the_cholesky_factor_is_the_twins():
    square = np.eye(64) + 1
    (root,) = Evaluator(jax.make_jaxpr(lower_factor)(square))(square)
    assert_close(np.tril(root), np.linalg.cholesky(square))
