"""The fast Walsh-Hadamard transform."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .library import threads
from .primitive import Shapes, call

_FACTOR = 32  # the twin is a few products with Hadamard matrices no larger than this
_PASSES = 4  # a transform takes about as long as reading its entries so many times


def transform(x: Array) -> Array:
    """The unnormalised transform of the last axis, whose length is a power of two."""
    count = min(threads(_PASSES * x.size), max(x.size // max(x.shape[-1], 1), 1))
    return call("hadamard", _twin, [x], [x], count)[0]


def _twin(shapes: Shapes, threads: int, x: Array) -> list[Array]:
    shape, done = x.shape, 1
    while x.size and done < shape[-1]:
        size = min(_FACTOR, shape[-1] // done)
        index = np.arange(size)
        H = jnp.asarray((-1.0) ** np.bitwise_count(index[:, None] & index), x.dtype)
        if done == 1:
            x = jnp.matmul(x.reshape(-1, size), H, precision="highest")
        else:
            x = jnp.einsum("ij,ajb->aib", H, x.reshape(-1, size, done), precision="highest")
        done *= size
    return [x.reshape(shape)]
