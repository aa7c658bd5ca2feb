"""The user's pytree `x` as one flat vector."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.checks import lists_to_arrays
from .._base.types import Point, PyTree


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

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @functools.cached_property
    def dtype(self) -> Any:
        return np.result_type(*self.dtypes)

    def flatten(self, x: PyTree) -> Point:
        parts = [jnp.asarray(leaf, self.dtype).ravel() for leaf in jax.tree.leaves(x)]
        return jnp.concatenate(parts)

    def unflatten(self, flat: Point) -> PyTree:
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            end = start + math.prod(shape)
            part = flat if end - start == self.size else jax.lax.slice(flat, (start,), (end,))
            leaves.append(part.reshape(shape).astype(dtype))
            start = end
        return self.tree.unflatten(leaves)


def _float_type(leaf: Any) -> Any:
    try:
        dtype = jnp.result_type(leaf)
    except (TypeError, ValueError) as error:
        raise TypeError(f"x0 must hold numbers, but holds a {type(leaf).__name__}.") from error
    if dtype.kind == "c":
        raise TypeError(
            "Complex x0 is not supported. Pass the pair (x0.real, x0.imag), and form "
            "x[0] + 1j * x[1] inside phi."
        )
    if dtype.kind in "iub":
        return jnp.result_type(float)
    if dtype.itemsize < 4:
        raise TypeError(f"x0 is {dtype}, too coarse to take small steps in. Cast it to float32.")
    return dtype
