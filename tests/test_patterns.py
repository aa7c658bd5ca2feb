"""Patterns against brute-force Jacobians, and what is made of them on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax import lax

from jaxrcs._linalg.colouring import colour
from jaxrcs._read.programs.trace import lift
from jaxrcs._read.rows.dependence import NoPattern, dependence, index_data
from jaxrcs.operators import as_operator

RNG = np.random.default_rng(0)
INDEX, TAPS, BLOCKS = RNG.integers(0, 24, 30), RNG.normal(size=3), RNG.normal(size=(6, 5, 4))
KERNEL, MATRIX = RNG.normal(size=(2, 1, 2, 2)), sp.random(9, 24, 0.2, "csr", random_state=0)
OPERATOR = as_operator(MATRIX)


def grid(x):
    return x.reshape(6, 4)


EXACT = {
    "differences": lambda x: jnp.diff(x, 3),
    "strides": lambda x: x[::-2] * x[::2],
    "roll": lambda x: jnp.roll(grid(x), 1, 0) - grid(x),
    "pad": lambda x: jnp.diff(jnp.pad(x, 2, "reflect")) + jnp.pad(x, (1, 2)) ** 2,
    "gather": lambda x: jnp.sin(x[INDEX]) * x[(INDEX + 1) % 24],
    "gather outside": lambda x: jnp.take(x, INDEX + 9, fill_value=0),
    "gather rows": lambda x: grid(x)[INDEX % 6, 1:],
    "segments": lambda x: jax.ops.segment_sum(x, INDEX[:24] % 7, 6),
    "windows": lambda x: jax.vmap(lambda i: lax.dynamic_slice(x, (i,), (3,)) @ TAPS)(INDEX),
    "update": lambda x: lax.dynamic_update_slice(x, x[:3] ** 2, (7,)),
    "convolution": lambda x: jnp.convolve(x, TAPS, "same"),
    "image": lambda x: jax.scipy.signal.convolve2d(grid(x), KERNEL[0, 0], "full"),
    "channels": lambda x: lax.conv_general_dilated(
        x.reshape(1, 2, 3, 4), KERNEL, (1, 2), "VALID", (1, 1), (1, 2), feature_group_count=2
    ),
    "pooling": lambda x: lax.reduce_window(grid(x), 0.0, lax.add, (2, 3), (2, 1), "SAME"),
    "sums": lambda x: jnp.concatenate([grid(x).sum(0), jnp.linalg.norm(grid(x), axis=1)]),
    "cumsum of one": lambda x: jnp.cumsum(x[:, None], 1),
    "batches": lambda x: jnp.einsum("bij,bj->ib", BLOCKS, grid(x)),
    "left product": lambda x: grid(x) @ BLOCKS[0].T,
    "cross": lambda x: jnp.cross(grid(x)[1:, :3], grid(x)[:-1, 1:]),
    "custom rule": lambda x: jnp.logaddexp(x[1:], x[:-1]),
    "complex": lambda x: abs(x[::2] + 1j * x[1::2]),
    "operator": lambda x: OPERATOR @ x,
    "its transpose": lambda x: x[:9] @ OPERATOR,
}
COVERED = {
    "sort": lambda x: jnp.sort(grid(x), 1),
    "cumsum": lambda x: jnp.cumsum(grid(x), 0),
    "set": lambda x: x.at[np.array([3, 9])].set(x[:2]),
    "where": lambda x: jnp.where(x[1:] > 0, x[1:], x[:-1]),
    "scan": lambda x: lax.scan(lambda c, v: (c * v, c), 1.0, x)[1],
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x[::-1], lambda: x),
    "fft": lambda x: jnp.fft.rfft(x).real,
    "solve": lambda x: jnp.linalg.solve(grid(x)[:4], x[-4:]),
}


def pattern_of(function):
    lifted = lift(lambda x: function(x).ravel(), jax.ShapeDtypeStruct((24,), float))
    known = {lifted.program.consts[i]: lifted.data[i] for i in index_data(lifted.program)}
    return dependence(lifted.program, known).toarray()


@pytest.mark.parametrize("name", [*EXACT, *COVERED])
def test_a_pattern_holds_the_jacobian(name):
    function, points = (EXACT | COVERED)[name], np.random.default_rng(1).normal(size=(4, 24))
    jacobian = jax.jit(jax.jacfwd(lambda x: function(x).ravel()))
    seen, found = np.any([jacobian(x) != 0 for x in points], 0), pattern_of(function)
    assert found[seen].all()
    assert name in COVERED or (found == seen).all()


def test_indices_that_follow_x_have_no_pattern():
    with pytest.raises(NoPattern, match="depend on x"):
        pattern_of(lambda x: x[jnp.argsort(x)[:3]])


@pytest.mark.parametrize("seed", range(4))
def test_few_products_read_a_matrix_with_long_rows_and_columns(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(300, 200)) * (rng.random((300, 200)) < 0.01)
    A[: seed % 2 * 2], A[:, : seed // 2 * 2], A[7] = 1 + rng.random(200), 2.0, 0
    colouring = colour(sp.csr_array(A != 0))
    assert colouring.pushes + colouring.pulls <= 20
    read = colouring.matrix(jnp.asarray(A).__matmul__, jnp.asarray(A).__rmatmul__, float)
    v = rng.normal(size=200)
    np.testing.assert_allclose(read @ v, A @ v, atol=1e-12)
