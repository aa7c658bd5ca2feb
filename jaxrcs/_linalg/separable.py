"""A dense factorisation, after the unknowns that each touch only a few rows have been eliminated.

The unknowns of one `Level` share no row, so each is eliminated alone. That leaves its rows the
scaling they had, less a rank-one part. A few long rows, such as the sum in a limit on turnover,
would tie all of them together. Those are eliminated afterwards, by their Schur complement.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.control import ratio
from .._base.node import Node, static
from .._base.types import Block, Count, Flag, Point, Rows
from .._base.weights import Weights
from ..operators import Operator
from ..operators._dense import Dense
from .base import Factored, LinearSolver, Square
from .dense import ByColumns, cholesky, whitening

_IN_BOUNDS: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Level(Node):
    """`labels` has, for each row, the unknown that it goes with; or their number, if none."""

    columns: Array
    labels: Array

    def sum(self, values: Array) -> Array:
        return jax.ops.segment_sum(
            values, self.labels, self.columns.size + 1, mode="promise_in_bounds"
        )[:-1]

    def spread(self, each: Array) -> Array:
        return jnp.concatenate([each, jnp.zeros_like(each[:1])]).at[self.labels].get(**_IN_BOUNDS)


class Separable(LinearSolver):
    """Attributes:
    kept: the other unknowns. The first `leading` are the user's.
    places: of each unknown, among those kept and then those of each level.
    """

    needs_diagonal: ClassVar[bool] = False
    leading: int = static()
    kept: Array
    levels: tuple[Level, ...]
    long_rows: Array
    places: Array

    def describe(self) -> str:
        size, others = self.kept.size, self.places.size - self.kept.size
        return f"a {size} × {size} factorisation, after eliminating {others:,} unknowns"

    def parted(self, x: Point) -> list[Array]:
        return [
            x.at[each].get(**_IN_BOUNDS)
            for each in (self.kept, *(level.columns for level in self.levels))
        ]

    def joined(self, parts: list[Array]) -> Point:
        return jnp.concatenate(parts).at[self.places].get(**_IN_BOUNDS)

    def matrix(self, M: Operator, dtype: Any) -> "Parted":
        """From a few products. XLA would take seconds to fold whatever follows from constants."""
        own, (n, d) = lax.optimization_barrier(self), M.shape
        dense = jax.vmap(M._mv, out_axes=1)(jax.nn.one_hot(own.kept, d, dtype=dtype))
        units = jax.nn.one_hot(own.long_rows, n, dtype=dtype)
        long = jax.vmap(lambda unit: own.parted(M._rmv(unit))[1:])(units)
        marks = jnp.stack([jnp.zeros(d, dtype).at[level.columns].set(1) for level in own.levels])
        entries = jax.vmap(M._mv)(marks) * (1 - units.sum(0, keepdims=True))
        return Parted(own, Dense(dense, by_rows=True), list(entries), long)

    def is_semidefinite(self, P: Any, diagonal: Point, slack: float) -> Flag:
        return ByColumns(0, 0).is_semidefinite(P.block, diagonal[: self.leading], slack)

    def deficit(self, P: Any) -> Point:
        return jnp.pad(ByColumns(0, 0).deficit(P.block), (0, P.size - self.leading))

    def factor(self, M: Operator, W: Weights, D: Weights, P: Square | None = None) -> Factored:
        assert isinstance(M, Parted)
        own, (of_kept, *of_levels) = M.solver, M.solver.parted(D.diagonal)
        short = dataclasses.replace(W, diagonal=W.diagonal.at[own.long_rows].set(0))
        pivots: list[_Pivots] = []

        def root(columns: Array) -> Array:
            columns = jax.vmap(short.root, 1, 1)(columns)
            for each in pivots:
                columns = each.reduced(columns)
            return columns

        for level, entries, diagonal in zip(own.levels, M.entries, of_levels, strict=True):
            image = pulled = root(entries[:, None])
            for each in reversed(pivots):
                pulled = each.reduced(pulled)
            squares = level.sum(image[:, 0] ** 2)
            pivot = squares + diagonal
            loss = ratio(1.0, pivot + jnp.sqrt(pivot * diagonal))
            pivots.append(
                _Pivots(
                    level,
                    entries,
                    ratio(1.0, pivot),
                    image,
                    loss,
                    short.root_transposed(pulled[:, 0]),
                )
            )

        rooted = Dense(root(M.dense.lines), by_rows=True)._laid(by_rows=False)
        matrix = rooted._gram(jnp.ones_like(W.diagonal))
        if D.rank_ones:
            units = jax.nn.one_hot(own.kept, D.diagonal.size, dtype=matrix.dtype)
            matrix += jax.vmap(lambda unit: own.parted(D.times(unit))[0])(units)
            of_kept *= 4 * jnp.finfo(matrix.dtype).eps
        if P is not None:
            assert isinstance(P[0], Corner)
            matrix += jnp.pad(P[0].block.lines, (0, own.kept.size - own.leading))
        solve = _bordered(M, pivots, matrix, of_kept, jnp.sqrt(W.diagonal[own.long_rows]))

        def both(b: Point, p: Rows | None = None) -> tuple[Point, Rows]:
            parts, force = own.parted(b), None if p is None else W.times(p)
            if force is not None:
                pairs = zip(parts[1:], M.long, strict=True)
                parts[1:] = [part - force[own.long_rows] @ long for part, long in pairs]
            step, image = _back(M, pivots, solve(_forward(M, pivots, parts, force)))
            return step, W.times(image if p is None else image + p)

        return both


class Parted(Operator):
    """A dense matrix for the kept unknowns; for each level an entry in each row; and long rows."""

    solver: Separable
    dense: Dense
    entries: list[Rows]
    long: list[Array]

    @property
    def shape(self) -> tuple[int, int]:
        return self.dense.shape[0], self.solver.places.size

    def _mv(self, x: Point) -> Rows:
        return self._push(x, self.dense._mv, 1)

    def _rmv(self, y: Rows) -> Point:
        return self._pull(y, self.dense._rmv, 1)

    def _squared_row_norms(self, weights: Point) -> Rows:
        return self._push(weights, self.dense._squared_row_norms, 2)

    def _squared_norms(self, weights: Rows) -> Point:
        return self._pull(weights, self.dense._squared_norms, 2)

    def _block_mv(self, start: Count, step: Block) -> Rows:
        return self._mv(
            lax.dynamic_update_slice(jnp.zeros(self.shape[1], step.dtype), step, [start])
        )

    def _block_rmv(self, start: Count, width: int, y: Rows) -> Block:
        return lax.dynamic_slice(self._rmv(y), [start], [width])

    def _push(self, x: Point, of_dense: Callable[[Array], Rows], power: int) -> Rows:
        kept, *parts = self.solver.parted(x)
        rows = of_dense(kept)
        for level, entries, part in zip(self.solver.levels, self.entries, parts, strict=True):
            rows += entries**power * level.spread(part)
        long = sum(each**power @ part for each, part in zip(self.long, parts, strict=True))
        return rows.at[self.solver.long_rows].add(long)

    def _pull(self, y: Rows, of_dense: Callable[[Rows], Array], power: int) -> Point:
        of_long, triples = (
            y[self.solver.long_rows],
            zip(self.solver.levels, self.entries, self.long, strict=True),
        )
        parts = [
            level.sum(entries**power * y) + of_long @ long**power
            for level, entries, long in triples
        ]
        return self.solver.joined([of_dense(y), *parts])


class Corner(eqx.Module):
    """A symmetric matrix that is zero outside its leading `block`."""

    block: Dense
    size: int = eqx.field(static=True)

    def _mv(self, x: Point) -> Point:
        return self._of_block(self.block._mv, x)

    def _squared_row_norms(self, weights: Point) -> Point:
        return self._of_block(self.block._squared_row_norms, weights)

    def _of_block(self, product: Callable[[Array], Array], x: Point) -> Point:
        count = self.block.shape[0]
        return jnp.pad(product(x[:count]), (0, self.size - count))


class _Pivots(NamedTuple):
    """Of one level, under the scaling that the levels before it leave."""

    level: Level
    entries: Rows
    inverse: Array
    image: Array  # the entries times the root of that scaling, as a column
    loss: Array  # what the root loses along the image, over its squared length
    force: Rows  # the entries times the scaling

    def reduced(self, columns: Array) -> Array:
        along = self.loss[:, None] * self.level.sum(self.image * columns)
        return columns - self.image * self.level.spread(along)


def _forward(
    M: Parted, pivots: list[_Pivots], b: list[Array], force: Rows | None = None
) -> list[Array]:
    """The right-hand side of the kept unknowns, and that of each level at its turn."""
    found: list[Array] = []
    for each, own in zip(pivots, b[1:], strict=True):
        found.append(own if force is None else own - each.level.sum(each.entries * force))
        more = each.force * each.level.spread(each.inverse * found[-1])
        force = more if force is None else force + more
    assert force is not None
    return [b[0] - M.dense._rmv(force), *found]


def _back(M: Parted, pivots: list[_Pivots], given: list[Array]) -> tuple[Point, Rows]:
    """The solution and its image, from its kept entries and the levels' right-hand sides."""
    (kept, *b), found = given, list[Array]()
    image = M.dense._mv(kept)
    for each, own in zip(pivots[::-1], b[::-1], strict=True):
        found.insert(0, each.inverse * (own - each.level.sum(each.force * image)))
        image += each.entries * each.level.spread(found[0])
    long = sum(each @ part for each, part in zip(M.long, found, strict=True))
    return M.solver.joined([kept, *found]), image.at[M.solver.long_rows].add(long)


def _bordered(
    M: Parted, pivots: list[_Pivots], matrix: Array, diagonal: Array, roots: Array
) -> Callable[[list[Array]], list[Array]]:
    """What takes the result of `_forward` to the argument of `_back`, given the kept unknowns'
    `matrix` without the long rows, and the `roots` of those."""
    if not roots.size:
        plain = cholesky(matrix, diagonal)
        return lambda b: [plain(b[0]), *b[1:]]
    rows = [roots[:, None] * each for each in (M.dense.lines[M.solver.long_rows], *M.long)]
    border, *links = jax.vmap(lambda row: _forward(M, pivots, row))(rows)
    pulls = [link * each.inverse[None] for link, each in zip(links, pivots, strict=True)]
    corner = jnp.eye(roots.size, dtype=roots.dtype) + sum(
        pull @ link.T for pull, link in zip(pulls, links, strict=True)
    )
    T = whitening(corner, jnp.zeros_like(roots))
    border = T @ border
    of_kept = cholesky(matrix + border.T @ border, diagonal)

    def solve(b: list[Array]) -> list[Array]:
        kept, *parts = b
        moved = T @ sum(pull @ part for pull, part in zip(pulls, parts, strict=True))
        kept = of_kept(kept - moved @ border)
        v = (border @ kept + moved) @ T
        return [kept, *(part - v @ link for part, link in zip(parts, links, strict=True))]

    return solve
