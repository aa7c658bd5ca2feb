"""The scaling of a sum of terms: a diagonal matrix, less a rank-one part for each group."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from .control import ratio
from .groups import Groups
from .mixing import Mixing
from .node import Node, static
from .placement import Placement


class RankOne(Node):
    """In each group, only a `share` of the scaling is left along one unit `direction`.

    The direction may be zero. Both arrays have a value for each entry.
    """

    placement: Placement = static()
    groups: Groups
    direction: Array
    share: Array

    def scaled(self, vector: Array, factor: Array) -> Array:
        """`vector`, with its part along the direction times `factor`."""
        own = self.placement.gather(vector)
        along = self.direction * self.groups.total(self.direction * own)
        return self.placement.put(vector, own + (factor - 1) * along)


class Weights(Node):
    """`W = √diagonal (I − (1 − share) p pᵀ) √diagonal`, for each direction `p` of the `rank_ones`.

    Solvers multiply by a root of it. Subtracting the rank-one part from a Gram matrix would lose
    the digits of all the soft rows. The rows of cones have a diagonal of 1, and `mixings` for
    their root. Weights that have those can only be multiplied by.
    """

    diagonal: Array
    rank_ones: tuple[RankOne, ...] = ()
    mixings: tuple[Mixing, ...] = ()

    @property
    def is_diagonal(self) -> bool:
        return not (self.rank_ones or self.mixings)

    def times(self, vector: Array) -> Array:
        if self.is_diagonal:
            return self.diagonal * vector
        product = self.root_transposed(self.root(vector))
        return jnp.where(self.diagonal < 0, self.diagonal * vector, product)  # a nonconvex term

    def solve(self, vector: Array) -> Array:
        return self.inverse().times(vector) if self.rank_ones else vector / self.diagonal

    def root(self, vector: Array) -> Array:
        """`R @ vector`, where `RᵀR = W`."""
        return self._corrected(jnp.sqrt(abs(self.diagonal)) * self.mixed(vector))

    def root_transposed(self, vector: Array) -> Array:
        return self.mixed(jnp.sqrt(abs(self.diagonal)) * self._corrected(vector), transposed=True)

    def mixed(self, vector: Array, transposed: bool = False) -> Array:
        for mixing in self.mixings:
            vector = mixing(vector, transposed)
        return vector

    def with_mixings(self, mixings: Sequence[Mixing]) -> "Weights":
        diagonal = self.diagonal
        for mixing in mixings:
            diagonal = mixing.placement.put(diagonal, jnp.ones((), diagonal.dtype))
        return Weights(diagonal, self.rank_ones, tuple(mixings))

    def corrected(self, product: Array) -> Array:
        """`times(v)`, given the `product` of the diagonal and `v`."""
        return self.times(ratio(product, self.diagonal)) if self.rank_ones else product

    def inverse(self) -> "Weights":
        rank_ones = (
            RankOne(e.placement, e.groups, e.direction, 1 / e.share) for e in self.rank_ones
        )
        return Weights(1 / self.diagonal, tuple(rank_ones))

    def plus(self, more: Array | float) -> "Weights":
        """With `more` added to the diagonal, which keeps the form."""
        if not self.rank_ones:
            return Weights(self.diagonal + more)
        diagonal = self.diagonal + more
        added = ratio(more, diagonal, 1.0)

        def diluted(part: RankOne) -> RankOne:
            groups, own = part.groups, part.placement.gather(added)
            direction = part.direction * jnp.sqrt(
                part.placement.gather(ratio(self.diagonal, diagonal))
            )
            share = part.share + (1 - part.share) * groups.total(part.direction**2 * own)
            share = jnp.where(share > 0, share, groups.length(direction) == 0)
            return RankOne(
                part.placement, groups, ratio(direction, groups.length(direction)), share
            )

        return Weights(diagonal, tuple(map(diluted, self.rank_ones)))

    def at_least(self, floor: Array) -> "Weights":
        """With `floor` in every direction that has no scaling at all."""
        if not self.rank_ones:
            return Weights(jnp.where(self.diagonal > 0, self.diagonal, floor))
        bare = ~(self.diagonal > 0)
        for part in self.rank_ones:
            bare = part.placement.put(bare, part.groups.length(part.direction) > 0) | bare
        return self.plus(jnp.where(bare, floor, 0))

    def mix(self, inside: Array, outside: Array | float) -> Array:
        """For weights that are a projection: its part of `inside`, and the rest of `outside`."""
        mixed = jnp.where(self.diagonal > 0, inside, outside)
        for part in self.rank_ones:
            apart = jnp.where(self.diagonal > 0, inside - outside, 0)
            mixed += part.scaled(apart, part.share) - apart
        return mixed

    def _corrected(self, vector: Array) -> Array:
        for part in self.rank_ones:
            vector = part.scaled(vector, jnp.sqrt(part.share))
        return vector
