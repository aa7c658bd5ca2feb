"""The stiffness of a sum of terms: a diagonal matrix, less a rank-one part for each group."""

import jax.numpy as jnp
from jax import Array

from .control import ratio
from .groups import Groups
from .node import Node, static
from .placement import Placement


class Ease(Node):
    """In each group, only a `share` of the stiffness is left along one unit `direction`.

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
    """`W = √diagonal (I − (1 − share) p pᵀ) √diagonal`, for each direction `p` of the `eases`.

    Solvers multiply by a root of it. Subtracting the rank-one part from a Gram matrix would lose
    the digits of all the soft rows.
    """

    diagonal: Array
    eases: tuple[Ease, ...] = ()

    def times(self, vector: Array) -> Array:
        if not self.eases:
            return self.diagonal * vector
        eased = self.root_transposed(self.root(vector))
        return jnp.where(self.diagonal < 0, self.diagonal * vector, eased)  # a nonconvex term

    def solve(self, vector: Array) -> Array:
        return self.inverse().times(vector) if self.eases else vector / self.diagonal

    def root(self, vector: Array) -> Array:
        """`R @ vector`, where `RᵀR = W`."""
        return self._eased(jnp.sqrt(abs(self.diagonal)) * vector)

    def root_transposed(self, vector: Array) -> Array:
        return jnp.sqrt(abs(self.diagonal)) * self._eased(vector)

    def eased(self, product: Array) -> Array:
        """`times(v)`, given the `product` of the diagonal and `v`."""
        return self.times(ratio(product, self.diagonal)) if self.eases else product

    def inverse(self) -> "Weights":
        eases = (Ease(e.placement, e.groups, e.direction, 1 / e.share) for e in self.eases)
        return Weights(1 / self.diagonal, tuple(eases))

    def plus(self, more: Array) -> "Weights":
        """With `more` added to the diagonal, which keeps the form."""
        diagonal = self.diagonal + more
        added = ratio(more, diagonal, 1.0)

        def diluted(ease: Ease) -> Ease:
            groups, own = ease.groups, ease.placement.gather(added)
            direction = ease.direction * jnp.sqrt(
                ease.placement.gather(ratio(self.diagonal, diagonal))
            )
            share = ease.share + (1 - ease.share) * groups.total(ease.direction**2 * own)
            share = jnp.where(share > 0, share, groups.length(direction) == 0)
            return Ease(ease.placement, groups, ratio(direction, groups.length(direction)), share)

        return Weights(diagonal, tuple(map(diluted, self.eases)))

    def at_least(self, floor: Array) -> "Weights":
        """With `floor` in every direction that has no stiffness at all."""
        if not self.eases:
            return Weights(jnp.where(self.diagonal > 0, self.diagonal, floor))
        bare = ~(self.diagonal > 0)
        for ease in self.eases:
            bare = ease.placement.put(bare, ease.groups.length(ease.direction) > 0) | bare
        return self.plus(jnp.where(bare, floor, 0))

    def mix(self, inside: Array, outside: Array | float) -> Array:
        """For weights that are a projection: its part of `inside`, and the rest of `outside`."""
        mixed = jnp.where(self.diagonal > 0, inside, outside)
        for ease in self.eases:
            apart = jnp.where(self.diagonal > 0, inside - outside, 0)
            mixed += ease.scaled(apart, ease.share) - apart
        return mixed

    def _eased(self, vector: Array) -> Array:
        for ease in self.eases:
            vector = ease.scaled(vector, jnp.sqrt(ease.share))
        return vector
