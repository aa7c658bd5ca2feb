"""The partition of the flattened `x` into blocks, and the loop over them."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .types import Block, Count, Point

T = TypeVar("T")


class Window(NamedTuple):
    """Where a block lies. All windows are equally wide; `live` masks the spare entry, if any."""

    start: Count
    width: int
    live: Array | None

    def read(self, array: Array) -> Array:
        """The window's part of the last axis; an axis that only broadcasts is left whole."""
        if array.ndim == 0 or array.shape[-1] == 1:
            return array
        return lax.dynamic_slice_in_dim(
            array, self.start, self.width, array.ndim - 1, allow_negative_indices=False
        )

    def write(self, array: Point, block: Block) -> Point:
        return lax.dynamic_update_slice(array, block, (self.start,), allow_negative_indices=False)

    def only(self, block: Block, elsewhere: Block | float) -> Block:
        return block if self.live is None else jnp.where(self.live, block, elsewhere)


@dataclasses.dataclass(frozen=True)
class Partition:
    """`count` consecutive blocks of `size` variables, cut as by `numpy.array_split`."""

    size: int
    count: int

    def __post_init__(self) -> None:
        if not 1 <= self.count <= self.size:
            raise ValueError(
                f"blocks={self.count}, but x has {self.size} entries. "
                f"Choose from 1 to {self.size}, or leave blocks=None."
            )

    @classmethod
    def for_backend(cls, size: int, rows: int, cost: int, devices: int) -> "Partition":
        """Blocks whose columns outweigh the fixed cost of a step, and its O(rows) work.

        `cost` is that of one full product. A GPU pays for each kernel launch, and several devices
        for each all-reduce, so their blocks are larger.
        """
        overhead = 1 << 14 if jax.default_backend() == "cpu" and devices == 1 else 1 << 22
        return cls(size, max(1, min(size, cost // max(overhead, 8 * rows))))

    @property
    def width(self) -> int:
        return -(-self.size // self.count)

    def window(self, i: Count) -> Window:
        small, extra = divmod(self.size, self.count)
        if not extra:
            return Window(i * small, small, None)
        first = i * small + jnp.minimum(i, extra)
        start = jnp.minimum(first, self.size - self.width)
        index = start + jnp.arange(self.width, dtype=start.dtype)
        return Window(start, self.width, (index >= first) & (index < first + small + (i < extra)))

    def order(self, key: Array, epoch: Count, sampling: str) -> Array:
        """The blocks that one epoch visits."""
        if self.count == 1:
            return jnp.zeros(1, jnp.int32)
        key = jax.random.fold_in(key, epoch)
        if sampling == "uniform":
            return jax.random.randint(key, (self.count,), 0, self.count, jnp.int32)
        return jax.random.permutation(key, jnp.arange(self.count, dtype=jnp.int32))

    def sweep(
        self,
        order: Array,
        step: Callable[[Count, Count, Window, Block, T], tuple[Block, T]],
        x: Point,
        carry: T,
    ) -> tuple[Point, T]:
        """Replace each block of `x` in turn: `step(j, block, window, old, carry) → new, carry`."""

        def visit(j: Count, state: tuple[Point, Count, Block, T]) -> tuple[Point, Count, Block, T]:
            x, i, old, carry = state
            window = self.window(i)
            new, carry = step(j, i, window, old, carry)
            x = window.write(x, new)
            # Reading x before the write in one iteration would make XLA copy all of it.
            i = lax.dynamic_index_in_dim(order, j + 1, keepdims=False, allow_negative_indices=False)
            return x, i, self.window(i).read(x), carry

        first = (x, order[0], self.window(order[0]).read(x), carry)
        x, _, _, carry = lax.fori_loop(0, self.count, visit, first)
        return x, carry
