"""What is recognised in each spelling, and that the pieces add up to the user's function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

from jaxrcs import RCS, Composite, CoordinateADMM, explain, losses, operators, penalties
from jaxrcs._base.blocks import Partition
from jaxrcs._read.objective import trace
from jaxrcs._read.split import Splitting

N, D = 9, 6
rng = np.random.default_rng(0)
A, L, b, v = (
    rng.normal(size=(N, D)),
    rng.normal(size=(N, 3)),
    rng.normal(size=N),
    rng.normal(size=D),
)
J, BCOO = jnp.asarray(A), sparse.BCOO.fromdense(A * (A > 0))
SPARSE = operators.as_operator(scipy.sparse.coo_array(A * (A > 0)))
HADAMARD = operators.Hadamard(np.sign(rng.normal(size=(3, 4))))
X = np.zeros(D)


@jax.custom_vjp
def clipped_abs(t):
    return jnp.abs(t)


clipped_abs.defvjp(lambda t: (jnp.abs(t), t), lambda t, g: (g * jnp.clip(3 * t, -1, 1),))


def l1(y):
    return sum(jnp.abs(leaf).sum() for leaf in jax.tree.leaves(y))


# name: phi, x0, the number of cached products
LINEAR = {
    "matmul": (lambda x: A @ x - b, X, 1),
    "transposed": (lambda x: x @ J.T, X, 1),
    "dot": (lambda x: jnp.dot(x, A.T) / 3 + 1, X, 1),
    "einsum": (lambda x: jnp.einsum("j,ij->i", x, A), X, 1),
    "vmap": (lambda x: jax.vmap(lambda a, t: a @ x - t)(J, b), X, 1),
    "vmap of a sum": (lambda x: jax.vmap(lambda a: (a * x).sum())(J), X, 1),
    "broadcast": (lambda x: (x[None] * A).mean(axis=1), X, 1),
    "nested jit": (jax.jit(lambda x: jax.jit(lambda y: J @ y)(x) - b), X, 1),
    "checkpoint": (jax.checkpoint(lambda x: J @ x), X, 1),
    "scaled and shifted": (lambda x: b * ((2 * J) @ (x * v - 1)), X, 1),
    "column": (lambda x: (A @ x[:, None]).squeeze(), X, 1),
    "dict": (lambda p: A @ p["w"] + p["c"] - b, {"w": X, "c": 0.0}, 1),
    "last entry": (lambda x: A @ x[:-1] + x[-1], np.zeros(D + 1), 1),
    "strided": (lambda x: L @ x[::2] - L @ x[::-2], X, 2),
    "matrix": (lambda W: A @ W - L, np.zeros((D, 3)), 1),
    "matrix on the left": (lambda W: W @ A.T, np.zeros((2, D)), 1),
    "matrix, transposed": (lambda W: A @ W.T, np.zeros((2, D)), 1),
    "sensing": (lambda W: jnp.einsum("kij,ji->k", A.reshape(N, 2, 3), W), np.zeros((3, 2)), 1),
    "paper's form": (lambda x: (A @ x - b, x), X, 1),
    "bcoo": (lambda x: BCOO @ x, X, 1),
    "bcoo, transposed": (lambda x: x @ BCOO.T, X, 1),
    "scipy": (lambda p: p[1] @ SPARSE.T + p[0], (0.0, X), 1),
    "hadamard": (lambda x: HADAMARD @ x[1:-1], X, 1),
}
MATRIX_FREE = {
    "differences": lambda x: (jnp.diff(x), x - v),
    "convolution": lambda x: jnp.convolve(x, v[:3]) - 1,
    "fft": lambda x: jnp.fft.irfft(jnp.fft.rfft(x) * v[:4]),
    "gather": lambda x: x[np.array([0, 0, 3])] + jnp.cumsum(x)[3:],
    "adjoint": lambda x: SPARSE.T @ (A @ x),
}
# name: h of (A x − b, x), whether ADMM applies
OUTER = {
    "paper's svm": (lambda r, x: jnp.maximum(r, 0).mean() + 0.5 * x @ x, True),
    "squared norm": (lambda r, x: jax.nn.relu(r).sum() + jnp.linalg.norm(x) ** 2.0, True),
    "weighted": (lambda r, x: b**2 @ jnp.abs(r) + jnp.abs(x[1:] * v[1:] - 1).sum(), True),
    "pinball": (lambda r, x: (0.5 * jnp.abs(r) + 0.3 * r).mean() + v @ x, True),
    "softplus": (lambda r, x: jax.nn.softplus(r).sum() + jax.nn.softplus(x[:4]).sum(), True),
    "built in": (lambda r, x: losses.huber(r).sum() + penalties.scad(0.3)(x), True),
    "norm": (lambda r, x: jnp.abs(r).sum() + jnp.linalg.norm(x), True),
    "max": (lambda r, x: jnp.abs(r).max() + jnp.abs(x).sum() ** 2, False),
}


def check_blocks(problem, x0):
    """The cache follows block updates, and gives the blocks of autodiff's gradient."""
    objective = trace(problem, x0)
    size, unflatten = objective.layout.size, objective.layout.unflatten
    x, target = np.random.default_rng(1).normal(size=(2, size))

    @jax.jit
    def run(objective, x):
        cached, results = objective.structure.cut.bind(objective.data), []
        for count in {1, 4, size}:
            partition = Partition(size, count)

            def step(j, i, window, old, carry):
                cache, _ = carry
                new = window.only(window.read(jnp.asarray(target)), old)
                cache = cached.update(cache, window, old, new)
                zeta = jax.grad(lambda c: cached.tail(c)[1])(cache)
                return new, (cache, cached.pull(window, new, zeta))

            order = jnp.arange(count, dtype=jnp.int32)[::-1]
            carry = cached.read(x), jnp.zeros(partition.width)
            end, (cache, pulled) = partition.sweep(order, step, x, carry)
            results.append((end, cached.tail(cache)[0], pulled))
        return results, jax.value_and_grad(lambda x: problem(unflatten(x)))(target)

    results, (value, gradient) = run(objective, x)
    for end, cached_value, pulled in results:
        np.testing.assert_array_equal(end, target)
        np.testing.assert_allclose(cached_value, value, rtol=1e-11)
        np.testing.assert_allclose(pulled, gradient[: pulled.size], atol=1e-10)
    return objective


def check_split(problem, objective):
    @jax.jit
    def run(objective, x):
        M, c, H, g, constant = objective.structure.splitting.bind(objective.data)[:5]
        s = M._mv(x) + c
        split = H.value(s).sum() + g.value(x).sum() + constant, M._rmv(H.slope(s)) + g.slope(x)
        return split, jax.value_and_grad(lambda x: problem(objective.layout.unflatten(x)))(x)

    got, expected = run(objective, np.random.default_rng(2).normal(size=objective.layout.size))
    for a, b in zip(got, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)


@pytest.mark.parametrize("name", LINEAR)
def test_spellings_of_a_linear_map_are_cached(name):
    phi, x0, products = LINEAR[name]
    problem = Composite(l1, phi)
    objective = check_blocks(problem, x0)
    assert len(objective.structure.cut.products) == products
    assert "cached path" in explain(problem, x0, RCS())
    check_split(problem, objective)


@pytest.mark.parametrize("name", MATRIX_FREE)
def test_linear_functions_are_split(name):
    problem = Composite(l1, MATRIX_FREE[name])
    check_split(problem, check_blocks(problem, X))


@pytest.mark.parametrize("name", OUTER)
def test_separable_terms_are_evaluated_on_the_block(name):
    h, splits = OUTER[name]
    problem = Composite(lambda y: h(*y), lambda x: (A @ x - b, x))
    objective = check_blocks(problem, X)
    assert objective.structure.cut.sums and not objective.structure.cut.direct
    assert isinstance(objective.structure.splitting, Splitting) == splits
    if splits:
        check_split(problem, objective)


def test_a_custom_rule_keeps_its_subgradient():
    check_blocks(Composite(lambda y: sum(clipped_abs(t).sum() for t in y), lambda x: (A @ x, x)), X)


def test_several_products():
    problem = Composite(l1, lambda p: (A @ p[0]) * (L @ p[1]) - b)
    assert len(check_blocks(problem, (X, X[:3])).structure.cut.products) == 2
    report = explain(problem, (X, X[:3]))
    assert "ProxLinear" in report and "cached path" in report
    with pytest.raises(ValueError, match="needs a convex problem, but .* test_structure.py"):
        explain(problem, (X, X[:3]), CoordinateADMM())


def test_explain_names_the_line_that_takes_the_vjp_path():
    def network(p):
        hidden = jnp.tanh(A @ p["first"])
        return hidden @ p["second"] - b

    def squashed(x):
        return A @ jnp.tanh(x)

    x0 = {"first": np.zeros((D, 4)), "second": np.zeros(4)}
    check_blocks(Composite(l1, network), x0)
    for phi, x, offset in ((network, x0, 2), (squashed, X, 1)):
        report = explain(Composite(l1, phi), x, RCS())
        line = next(line for line in report.splitlines() if line.startswith("block step"))
        assert "vjp" in line
        assert f"test_structure.py:{phi.__code__.co_firstlineno + offset}" in line


def test_control_flow_and_complex_values_fall_back():
    def phi(x):
        rows = jax.lax.map(lambda a: jax.nn.relu(a @ x), J)
        return rows, jnp.abs(jnp.fft.fft(x)), jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x)

    check_blocks(Composite(l1, phi), X)


def random_phi(rng):
    """A random expression of matrices, slices, sums, products and elementwise maps."""

    def build(depth):
        kind = rng.integers(6) if depth else 0
        if kind == 0:
            start = rng.integers(D - 2)
            part = slice(start, None, rng.integers(1, 3))
            M = rng.normal(size=(N, len(X[part])))
            return lambda x: M @ x[part]
        f, g, c, i = build(depth - 1), build(depth - 1), rng.normal(size=N), rng.integers(D)
        return [
            lambda x: f(x) + g(x),
            lambda x: f(x) * g(x),
            lambda x: c * f(x) + x[i],
            lambda x: jnp.tanh(f(x)) - c,
            lambda x: f(x)[::-1] + (x**2).sum(),
        ][kind - 1]

    return build(3)


@pytest.mark.parametrize("seed", range(8))
def test_random_compositions(seed):
    problem = Composite(l1, random_phi(np.random.default_rng(seed)))
    objective = check_blocks(problem, X)
    if isinstance(objective.structure.splitting, Splitting):
        check_split(problem, objective)
