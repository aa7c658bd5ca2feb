"""The entries of a matrix of known pattern, from a few products with it.

Columns that share no row get one colour, and one product with their sum reads them all. A few long
rows would need a colour for each entry, so they are read from the other side.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from .._base.node import Node, static
from .._base.types import Point, Rows
from .._kernels.lines import Lines, take
from ..operators._sparse import Sparse, padded_size
from ..operators._upload import staged, upload

_MOST_COLOURS = 512  # beyond this, reading the matrix takes as long as conjugate gradients
_MOST_READ = 1 << 27  # numbers in all the products together: 1 GB
_BATCH = 1 << 22  # numbers in the largest value of a batch of products
_PULL_COST = 2  # of a product from the left over one from the right, with its compilation


class Colouring(Node):
    """Attributes:
    of_columns, of_rows: the colour of each, or −1 if none of its entries is read along it.
    places: of each entry, in the products laid end to end. The padding reads a zero after them.
    """

    shape: tuple[int, int] = static()
    pushes: int = static()
    pulls: int = static()
    of_columns: Array
    of_rows: Array
    places: Array
    indices: Array
    starts: Array

    def matrix(
        self,
        push: Callable[[Point], Rows],
        pull: Callable[[Rows], Point],
        dtype: Any,
        widest: int = _BATCH,
    ) -> Sparse:
        """`push` is `M @ v` and `pull` is `y @ M`. Neither makes a value larger than `widest`."""
        # XLA would take seconds to fold whatever follows from constants.
        own = lax.optimization_barrier(self)

        def products(function: Callable[[Array], Array], colours: Array, count: int) -> list[Array]:
            def product(colour: Array) -> Array:
                return function((colours == colour).astype(dtype))

            each = jnp.arange(count, dtype=jnp.int32)
            if 0 < count * widest <= _BATCH:
                return [jax.vmap(product)(each).ravel()]
            return [lax.map(product, each).ravel()] if count else []

        read = products(push, own.of_columns, self.pushes) + products(pull, own.of_rows, self.pulls)
        values = take(jnp.concatenate([*read, jnp.zeros(1, dtype)]), own.places)
        return Sparse._of(Lines(values, own.indices, own.starts), self.shape, by_rows=True)


def colour(pattern: sp.csr_array) -> Colouring | None:
    """None if it takes too many products. The pattern's indices are sorted."""
    (n, d), lengths = pattern.shape, np.diff(pattern.indptr)
    rows, columns = np.repeat(np.arange(n), lengths), pattern.indices.astype(np.int64)
    long = (lengths > _longest_pushed(pattern, lengths))[rows]
    of_columns = _apart(columns[~long], rows[~long], d, n)
    of_rows = _apart(rows[long], columns[long], n, d)
    if of_columns is None or of_rows is None:
        return None
    pushes, pulls = int(of_columns.max()) + 1, int(of_rows.max()) + 1
    if (end := pushes * n + pulls * d) > _MOST_READ:
        return None
    places = np.where(
        long, pushes * n + of_rows[rows] * d + columns, of_columns[columns] * n + rows
    )
    size = padded_size(pattern.nnz)
    arrays = upload(
        staged(places, np.int32, size, fill=end),
        staged(columns, np.int32, size),
        *(staged(each, np.int32) for each in (pattern.indptr, of_columns, of_rows)),
    )
    return Colouring((n, d), pushes, pulls, *arrays[3:], *arrays[:3])


def _longest_pushed(pattern: sp.csr_array, lengths: np.ndarray) -> int:
    """The length that needs the fewest colours, as far as can be told without colouring."""

    def needs(limit: int) -> int:
        pulled = np.bincount(pattern[lengths > limit].indices).max(initial=0)
        return lengths[lengths <= limit].max(initial=0) + _PULL_COST * pulled

    top = int(lengths.max(initial=0))
    return min((top >> halvings for halvings in range(top.bit_length() + 1)), key=needs)


def _apart(lines: np.ndarray, crossings: np.ndarray, count: int, others: int) -> np.ndarray | None:
    """Colours for `count` lines, which differ wherever two have entries in one crossing line.

    In each round, those that outrank all their rivals take the colour, and the rivals wait for the
    next one. Longer lines rank higher, and chance settles the rest, so that rounds are few.
    """
    colours = np.full(count, -1)
    if np.bincount(crossings).max(initial=0) > _MOST_COLOURS:
        return None
    rank = np.bincount(lines, minlength=count).clip(max=_MOST_COLOURS) ** 0.5 // 1
    rank = rank * count + np.random.default_rng(0).permutation(count)
    for current in range(_MOST_COLOURS + 1):
        if not lines.size:
            return colours
        own, across = lines, crossings
        while own.size:
            top = np.full(others, -1.0)
            beaten, taken = np.zeros(count, bool), np.zeros(others, bool)
            np.maximum.at(top, across, rank[own])
            beaten[own[top[across] > rank[own]]] = True
            wins = ~beaten[own]
            colours[own[wins]], taken[across[wins]] = current, True
            beaten[own[taken[across]]] = False
            own, across = own[beaten[own]], across[beaten[own]]
        waiting = colours[lines] < 0
        lines, crossings = lines[waiting], crossings[waiting]
    return None
