"""A fixed selection of the entries of a vector."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .blocks import Window


class Placement:
    """Where the entries of a value lie in a longer vector."""

    def __init__(self, coordinates: np.ndarray, length: int) -> None:
        self.coordinates = coordinates = np.ravel(coordinates)
        self.size, self.length, self.first = coordinates.size, length, int(coordinates[0])
        self.contiguous = bool((np.diff(coordinates) == 1).all())
        self.whole = self.contiguous and self.size == length

    @classmethod
    def everywhere(cls, length: int) -> "Placement":
        return cls(np.arange(length), length)

    def find(self, window: Window | None = None) -> tuple[Array, Array]:
        """For each entry of the window (or vector): its position here, and whether it has one."""
        if self.contiguous:
            start, width = (window.start, window.width) if window else (0, self.length)
            position = jnp.arange(width, dtype=jnp.int32) + (start - self.first)
        else:
            table = np.full(self.length, -1, np.int32)
            table[self.coordinates] = np.arange(self.size)
            position = window.read(jnp.asarray(table)) if window else jnp.asarray(table)
        if self.whole:
            return position, jnp.ones(position.shape, bool)
        return position.clip(0, self.size - 1), (position >= 0) & (position < self.size)

    def gather(self, vector: Array) -> Array:
        if self.whole:
            return vector
        if self.contiguous:
            return vector[self.first : self.first + self.size]
        return vector[self.coordinates]

    def scatter(self, values: Array) -> Array:
        """The long vector that holds `values` here, and zeros elsewhere."""
        if self.whole:
            return values
        if self.contiguous:
            return jnp.pad(values, (self.first, self.length - self.first - self.size))
        return jnp.zeros(self.length, values.dtype).at[self.coordinates].set(values)

    def put(self, vector: Array, values: Array) -> Array:
        """`vector`, which may be one number for all entries, with `values` here."""
        values = jnp.broadcast_to(values, (self.size,))
        if self.whole:
            return values
        vector = jnp.broadcast_to(vector, (self.length,))
        if self.contiguous:
            return jnp.concatenate([vector[: self.first], values, vector[self.first + self.size :]])
        return jnp.where(self.find()[1], self.pick(values), vector)

    def pick(self, values: Array, window: Window | None = None) -> Array:
        """A scalar as it is, or per-entry `values` lined up with the window (or vector)."""
        if values.ndim == 0 or (self.whole and window is None):
            return values
        return values.at[self.find(window)[0]].get(mode="promise_in_bounds")
