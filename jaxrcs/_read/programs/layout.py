"""The user's pytree `x` as one flat real vector. A complex leaf gives its real parts first."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.arrays import lists_to_arrays
from ..._base.types import Point, PyTree


@dataclasses.dataclass(frozen=True)
class Layout:
    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    @classmethod
    def of(cls, x: PyTree) -> "Layout":
        leaves, tree = jax.tree.flatten(lists_to_arrays(x))
        layout = cls(tree, tuple(map(np.shape, leaves)), tuple(map(_float_type, leaves)))
        if not layout.size:
            raise ValueError("x0 has no entries. Give an array, or a pytree of arrays.")
        return layout

    @functools.cached_property
    def size(self) -> int:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return sum(math.prod(shape) * (1 + (dtype.kind == "c")) for shape, dtype in pairs)

    @functools.cached_property
    def dtype(self) -> Any:
        return np.finfo(np.result_type(*self.dtypes)).dtype

    def as_floats(self, x: PyTree) -> PyTree:
        """With NumPy's leaves in their dtypes here: JAX would wrap large integers round."""
        pairs = zip(jax.tree.leaves(x), self.dtypes, strict=True)
        with np.errstate(over="ignore"):  # the solve reports the inf
            return self.tree.unflatten(
                a if isinstance(a, jax.Array) else np.asarray(a, t) for a, t in pairs
            )

    def flatten(self, x: PyTree) -> Point:
        parts = []
        for leaf, dtype in zip(jax.tree.leaves(x), self.dtypes, strict=True):
            parts += [jnp.real(leaf), jnp.imag(leaf)] if dtype.kind == "c" else [leaf]
        return jnp.concatenate([jnp.asarray(part, self.dtype).ravel() for part in parts])

    def unflatten(self, flat: Point) -> PyTree:
        start = 0

        def take(shape: tuple[int, ...], dtype: Any) -> Any:
            nonlocal start
            if dtype.kind == "c":
                real = np.finfo(dtype).dtype
                return jax.lax.complex(take(shape, real), take(shape, real))
            first, start = start, start + math.prod(shape)
            part = flat if start - first == self.size else jax.lax.slice(flat, (first,), (start,))
            return part.reshape(shape).astype(dtype)

        return self.tree.unflatten(list(map(take, self.shapes, self.dtypes)))


def _float_type(leaf: Any) -> Any:
    try:
        dtype = jnp.result_type(leaf)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"x0 must hold numbers, but holds a {type(leaf).__name__}. Leave it out, or keep it in "
            "an equinox module beside the arrays to solve for."
        ) from error
    if dtype.kind in "iub":
        return jnp.result_type(float)
    if dtype.itemsize < 4:
        raise TypeError(f"x0 is {dtype}, too coarse to take small steps in. Cast it to float32.")
    return dtype
