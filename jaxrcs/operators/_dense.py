"""A dense matrix, re-laid so that a block of columns is contiguous."""

from jax import lax
from jaxtyping import Array, Float

from .._types import Block, Count, Point, Rows
from ._base import Operator


class Dense(Operator):
    columns: Float[Array, "d n"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.columns.shape[1], self.columns.shape[0]

    def _mv(self, x: Point) -> Rows:
        return x @ self.columns

    def _rmv(self, y: Rows) -> Point:
        return self.columns @ y

    def _block_mv(self, start: Count, step: Block) -> Rows:
        block = self._block(start, step.size)
        return step[0] * block[0] if step.size == 1 else step @ block

    def _block_rmv(self, start: Count, width: int, y: Rows) -> Block:
        return self._block(start, width) @ y

    def _squared_norms(self, weights: Rows) -> Point:
        return (self.columns**2 * weights[None]).sum(1)

    def _block(self, start: Count, width: int) -> Float[Array, "b n"]:
        return lax.dynamic_slice_in_dim(self.columns, start, width, allow_negative_indices=False)
