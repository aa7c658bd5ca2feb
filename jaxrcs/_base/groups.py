"""A partition of a vector's entries into groups, with reductions over them."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .node import Node, static


class Groups(Node):
    count: int = static()

    @abc.abstractmethod
    def sum(self, values: Array) -> Array:
        """One number for each group."""

    @abc.abstractmethod
    def max(self, values: Array) -> Array: ...

    @abc.abstractmethod
    def spread(self, each: Array) -> Array:
        """For each entry, the number of its group."""

    def total(self, values: Array) -> Array:
        """For each entry, the sum over its group."""
        return self.spread(self.sum(values))

    def length(self, values: Array) -> Array:
        """For each entry, the 2-norm of its group. Its derivative at zero is zero."""
        squares = self.sum(values**2)
        zero = squares == 0
        return self.spread(jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, squares))))


class Regular(Groups):
    """The vector is an array of shape (before, count, after), and a group is one middle index."""

    before: int = static()
    after: int = static()

    def sum(self, values: Array) -> Array:
        values = values.reshape(self.before, self.count, self.after)
        if self.count == 1 or self.after == 1:
            return values.sum((0, 2), dtype=values.dtype)
        # XLA would fuse a sum with the spreading after it, and take up to eight times as long.
        ones = np.ones(self.after, values.dtype)
        return jnp.matmul(values.sum(0, dtype=values.dtype), ones, precision="highest")

    def max(self, values: Array) -> Array:
        return values.reshape(self.before, self.count, self.after).max((0, 2))

    def spread(self, each: Array) -> Array:
        return jnp.broadcast_to(each[None, :, None], (self.before, self.count, self.after)).ravel()


class Labelled(Groups):
    """Any partition, at the price of scatters and gathers."""

    labels: Array

    def sum(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.labels, self.count, mode="promise_in_bounds")

    def max(self, values: Array) -> Array:
        return jax.ops.segment_max(values, self.labels, self.count, mode="promise_in_bounds")

    def spread(self, each: Array) -> Array:
        return each.at[self.labels].get(mode="promise_in_bounds", wrap_negative_indices=False)


def by_label(labels: np.ndarray | Array, count: int) -> Groups:
    """Labels that are known, and not traced, may turn out to be regular."""
    if isinstance(labels, np.ndarray):
        after = int(np.argmax(labels != 0)) or labels.size
        pattern = np.arange(labels.size) // after % count
        if labels.size % (count * after) == 0 and (labels == pattern).all():
            return Regular(count, labels.size // (count * after), after)
    return Labelled(count, jnp.asarray(labels, jnp.int32))
