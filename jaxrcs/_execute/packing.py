"""Double precision as 32-bit words, which no transformation of a float32 caller will round."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.node import Node, static
from .._base.types import PyTree


class Packed(Node):
    words: Any  # with a last axis for the words of each number
    dtype: Any = static()


def has_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def pack(tree: PyTree) -> PyTree:
    """With `Packed` for each array that JAX would narrow without `jax_enable_x64`."""

    def one(array: Any) -> Any:
        if isinstance(array, Packed) or not _is_double(array.dtype):
            return array
        if isinstance(array, np.ndarray | np.generic):
            return Packed(
                np.ascontiguousarray(np.asarray(array)[..., None]).view(np.uint32), array.dtype
            )
        with jax.enable_x64(True):
            parts = [array.real, array.imag] if array.dtype.kind == "c" else [array]
            words = [jax.lax.bitcast_convert_type(part, np.uint32) for part in parts]
            return Packed(jnp.concatenate(words, -1), array.dtype)

    return jax.tree.map(one, tree, is_leaf=_is_packed)


def unpack(tree: PyTree) -> PyTree:
    def one(node: Any) -> Any:
        if not isinstance(node, Packed):
            return node
        words, dtype = node.words, node.dtype
        if isinstance(words, np.ndarray):
            return np.ascontiguousarray(words).view(dtype)[..., 0]
        with jax.enable_x64(True):
            if dtype.kind != "c":
                return jax.lax.bitcast_convert_type(words, dtype)
            return jax.lax.complex(
                *(one(Packed(w, np.dtype(float))) for w in jnp.split(words, 2, -1))
            )

    return jax.tree.map(one, tree, is_leaf=_is_packed)


def _is_packed(node: Any) -> bool:
    return isinstance(node, Packed)


def _is_double(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.itemsize > (8 if dtype.kind == "c" else 4)
