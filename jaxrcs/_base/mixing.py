"""Linear maps that mix the entries of each cone. They are the roots of the cones' scalings.

The entries of the cones of one kind are an array of shape (entries of one, cones).
"""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from . import symmetric
from .node import Node, static
from .placement import Placement


class Mixing(Node):
    placement: Placement = static()

    @abc.abstractmethod
    def of_own(self, entries: Array, transposed: bool) -> Array:
        """The map or its transpose, on the flat entries of the cones."""

    def __call__(self, vector: Array, transposed: bool = False) -> Array:
        return self.placement.put(vector, self.of_own(self.placement.gather(vector), transposed))


class Triples(Mixing):
    matrices: Array  # (3, 3, cones)

    def of_own(self, entries: Array, transposed: bool) -> Array:
        matrices = self.matrices.swapaxes(0, 1) if transposed else self.matrices
        first, second, third = (
            matrices[:, i] * entries.reshape(3, -1)[i : i + 1] for i in range(3)
        )
        return (first + second + third).ravel()


class Congruence(Mixing):
    """`X ↦ G X Gᵀ`, on packed matrices."""

    G: Array

    def of_own(self, entries: Array, transposed: bool) -> Array:
        matrices = symmetric.unpacked(entries.reshape(-1, len(self.G)))
        G = self.G.mT if transposed else self.G
        return symmetric.packed(symmetric.congruent(G, matrices)).ravel()


def congruence(placement: Placement, G: Array) -> Mixing:
    whole = Congruence(placement, G)
    if G.shape[-1] != 2:
        return whole
    units = jnp.repeat(jnp.eye(3, dtype=G.dtype), len(G), 1)
    columns = jax.vmap(lambda unit: whole.of_own(unit, False))(units)
    return Triples(placement, columns.reshape(3, 3, -1).swapaxes(0, 1))
