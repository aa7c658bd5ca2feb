"""A sparse factorisation, of a system that holds no product of M with itself.

It is `[[D, Aᵀ], [A, −I]]` with `A = √W M`, so a long row of M fills nothing. A group whose
scaling is grouped along one direction gets a further unknown, which moves along that direction.
"""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import ratio
from .._base.mixing import Mixing, Triples
from .._base.node import Node, static
from .._base.types import Flag, Point, Rows
from .._base.weights import Weights
from .._kernels import ldl
from .._kernels.lines import Lines, add, scaled, take
from .._kernels.primitive import Shapes
from ..operators import Operator
from ..operators._dense import Dense
from ..operators._sparse import Sparse
from ..operators._stored import Stored
from . import choose_solver
from .base import Factored, LinearSolver, Square
from .colouring import Colouring
from .dense import ByColumns

_DOMINANT = 1e8  # times the rest of its group, a row's scaling acts as if it were infinite


class ConeEntries(Node):
    """The entries of M in the rows of one kind of cone, as an array of shape (3, len(owners))."""

    first: int = static()
    owners: Array  # the cone of each

    def mixed(self, values: Array, mixing: Mixing) -> Array:
        assert isinstance(mixing, Triples)
        end, own = (
            self.first + 3 * self.owners.size,
            dataclasses.replace(mixing, matrices=mixing.matrices[:, :, self.owners]),
        )
        return jnp.concatenate(
            [values[: self.first], own.of_own(values[self.first : end], False), values[end:]]
        )


class SparseFactor(LinearSolver):
    """For the matrix that `colouring` reads.

    Attributes:
        fill: room for the entries of the factor.
        leaders: an entry of each group, among the rows and then x.
        grouped: the entries of x that are in groups. Each gets a row of its own.
    """

    needs_diagonal: ClassVar[bool] = False
    fill: int = static()
    refinements: int = static()
    colouring: Colouring
    triangle: ldl.Triangle
    leaders: Array
    grouped: Array
    of_square: Colouring | None  # reads P
    cones: tuple[ConeEntries, ...] = ()

    def describe(self) -> str:
        return f"a sparse factorisation with about {self.fill:,} entries"

    def factor(self, M: Operator, W: Weights, D: Weights, P: Square | None = None) -> Factored:
        assert isinstance(M, Sparse)
        (n, d), extra = M.shape, self.grouped.size
        triangle, leaders, grouped = lax.optimization_barrier(
            (self.triangle, self.leaders, self.grouped)
        )
        rows, entries = _untied(W), _untied(D)
        own = D.diagonal.at[grouped].set(0) if extra else D.diagonal
        diagonal = [
            own if P is None else own + P[1],
            jnp.concatenate([rows.share, entries.share])[leaders],
            jnp.where(W.diagonal < 0, 1, -1).astype(W.diagonal.dtype),
            -jnp.ones(extra, W.diagonal.dtype),
        ]
        rooted = scaled(M._lines(by_rows=True), rows.root)
        for cones, mixing in zip(self.cones, W.mixings, strict=False):
            rooted = cones.mixed(rooted, mixing)
        parts = [
            rooted,
            entries.root[grouped],
            entries.link[grouped],
        ]
        parts += [rows.link] if leaders.size else []
        if self.of_square is not None:
            unused = jnp.zeros(self.of_square.places.size, W.diagonal.dtype)
            parts.append(unused if P is None else _values(P[0]))
        values = jnp.concatenate([*diagonal, *parts])
        columns = d + leaders.size
        factored = ldl.factor(values, triangle, columns, self.fill)

        def solve(_: object, b: Array) -> Array:
            twin = _Twin(columns, P is not None)
            return ldl.solve(twin, b, values, triangle, factored, self.refinements)

        def both(b: Point, p: Rows | None = None) -> tuple[Point, Rows]:
            pulled = jnp.zeros(n, b.dtype) if p is None else -rows.root * W.mixed(p)
            right = jnp.concatenate([jnp.pad(b, (0, leaders.size)), jnp.pad(pulled, (0, extra))])
            times = functools.partial(_times, values, triangle)
            z = lax.custom_linear_solve(times, right, solve, symmetric=True)
            return z[:d], W.mixed(rows.root * z[columns : columns + n], transposed=True)

        return both

    def is_semidefinite(self, P: Stored, diagonal: Point, slack: float) -> Flag:
        """The factorisation has only that many positive pivots, with no rows beside P."""
        n, d = self.colouring.shape
        more = slack * abs(diagonal) + float(jnp.finfo(diagonal.dtype).tiny) ** 0.5
        groups, extra = self.leaders.size, self.grouped.size
        unused = self.colouring.places.size + 2 * extra + (n if groups else 0)
        others = (
            jnp.full(*each, diagonal.dtype) for each in ((groups, 1), (n + extra, -1), (unused, 0))
        )
        values = jnp.concatenate([diagonal + more, *others, _values(P)])
        return ldl.is_definite(ldl.factor(values, self.triangle, d + groups, self.fill))

    def deficit(self, P: Stored) -> Point:
        """By Gershgorin's circles."""
        assert isinstance(P, Sparse)
        sizes = dataclasses.replace(P, values=abs(P.values))
        return sizes._mv(jnp.ones(P.shape[0], P.values.dtype))


class SparseByRows(SparseFactor):
    """Some or all columns go before their rows, as in Woodbury's identity."""

    needs_diagonal: ClassVar[bool] = True


def _values(P: Stored) -> Array:
    assert isinstance(P, Sparse)
    return P.values


@dataclasses.dataclass(frozen=True)
class _Twin:
    """Where the factorisation cannot run, the system is solved as if its pattern were unknown."""

    columns: int
    has_square: bool

    def __call__(self, shapes: Shapes, _: int, b: Array, __: Array, *K: Array) -> list[Array]:
        d, shape = self.columns, (b.size - self.columns, self.columns)
        values, (entries, first, second) = K[0], _entries(K[0], ldl.Triangle(*K[1:]))
        places = jnp.stack([jnp.maximum(first, second) - d, jnp.minimum(first, second)], 1)
        below = (first != second) & (places[:, 0] >= 0)
        A = Sparse.from_entries(jnp.where(below, entries, 0), places.clip(0), shape)
        W = Weights(-values[d : b.size])
        least = jnp.finfo(b.dtype).eps * A._squared_norms(abs(W.diagonal))
        solver, P = choose_solver(shape, A._cost, False, b.dtype == jnp.float64), None
        if self.has_square:
            off_diagonal = jnp.where(first == second, 0, entries)
            half = jnp.zeros((d, d), b.dtype).at[first, second].add(off_diagonal, mode="drop")
            solver, P = ByColumns(d, d), (Dense(half + half.T), jnp.zeros(d, b.dtype))
        solve = solver.factor(A, W, Weights(values[:d] + least), P)
        return [jnp.concatenate(solve(b[:d], -b[d:]))]


class _Untied(NamedTuple):
    """`rᵀW r` is the least, over one t for each group, of `‖root r + link t‖² + share t²`."""

    root: Array
    link: Array
    share: Array


def _untied(W: Weights) -> _Untied:
    root = jnp.sqrt(abs(W.diagonal))
    link, share = jnp.zeros_like(root), jnp.ones_like(root)
    for part in W.rank_ones:
        (put, gather), total = (part.placement.put, part.placement.gather), part.groups.total
        squares = part.direction**2
        # Eliminating t would cancel a row that dwarfs its group, and the others' digits with it.
        rest = part.share + (1 - part.share) * total(jnp.where(squares > 0.5, 0, squares))
        cap = jnp.where(squares > 0.5, jnp.sqrt(ratio(_DOMINANT * rest, squares).clip(max=1)), 1)
        own = -cap * part.direction * jnp.sqrt((1 - part.share).clip(0))
        root, link = put(root, cap * gather(root)), put(link, own)
        share = put(share, jnp.where(total(own**2) > 0, part.share, 1))
    return _Untied(root, link, share)


def _entries(values: Array, triangle: ldl.Triangle) -> tuple[Array, Array, Array]:
    """Those of the triangle, each with its two lines in the caller's order."""
    sources, indices, starts = triangle
    lines, owners = take(sources, starts[1:] - 1), Lines(*triangle).lines_of_entries()
    used = jnp.arange(sources.size, dtype=jnp.int32) < starts[-1]
    return jnp.where(used, take(values, sources), 0), take(lines, indices), take(lines, owners)


def _times(values: Array, triangle: ldl.Triangle, z: Array) -> Array:
    entries, first, second = _entries(values, triangle)
    entries = jnp.where(first == second, entries / 2, entries)
    half = add(jnp.zeros_like(z), first, entries * take(z, second))
    return add(half, second, entries * take(z, first))
