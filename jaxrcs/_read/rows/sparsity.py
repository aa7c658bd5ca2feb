"""The pattern of a problem's rows, and of the groups in which its terms act."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.control import is_traced
from ..._execute import known_now
from ..._linalg.sparse_plan import Pattern
from ..programs.trace import lift
from ..split import Splitting
from ..terms.comparisons import Comparison, Membership
from ..terms.parts import combine
from .dependence import Links, NoPattern, dependence, index_data, value_of


class Sparsity:
    """What can be worked out before the indices are known.

    Attributes:
        reads: the places in the data on which the pattern depends.
    """

    def __init__(self, splitting: Splitting) -> None:
        flow = splitting.flow
        shapes = flow.shapes(flow.program.consts)
        x = jax.ShapeDtypeStruct((flow.size,), flow.dtype)
        lifted = lift(lambda x, *data: _rows_and_groups(splitting, x, data), x, data=shapes)
        self.program, places = lifted.program, {id(shape): i for i, shape in enumerate(shapes)}
        wanted = [(self.program.consts[i], lifted.data[i]) for i in index_data(self.program)]
        self._given = {var: places[id(value)] for var, value in wanted if id(value) in places}
        self._fixed = {var: value for var, value in wanted if id(value) not in places}
        self.reads, self._splitting = sorted(self._given.values()), splitting
        self._constraints = [
            each for each in splitting.spans if isinstance(each, Comparison) and not each.is_masked
        ]
        cones = (each for each in splitting.spans if isinstance(each, Membership))
        self._cones = [splitting.spans[each].reshape(each.width, -1) for each in cones]
        limits = [v for each in self._constraints for v in each.sides if v not in flow.varying]
        self._limits = flow.places_behind(limits)

    def unbounded_rows(self, data: Sequence[Any]) -> np.ndarray:
        """Those whose limit is infinite, as far as can be seen. They are zero, whatever M holds."""
        given = {i: data[i] for i in self._limits}
        if is_traced(given) or not any(np.isinf(each).any() for each in given.values()):
            return np.zeros(0, int)
        wide = self._splitting.flow.program.original is not None
        found = zip(self._constraints, known_now(self._presence, given, wide=wide), strict=True)
        return np.concatenate([self._splitting.spans[each][~present] for each, present in found])

    def _presence(self, given: dict[int, Any]) -> list[Array]:
        data = [given.get(i) for i in range(len(self._splitting.flow.program.consts))]
        return [each.bind(data, jnp.ones(())).numbers for each in self._constraints]

    def of_new_unknowns(self, data: Sequence[Any], first: int) -> tuple[Links, np.ndarray]:
        """The pattern of the columns from the `first` on, and the group of each row or −1."""
        links, rows, _ = self._walk(data, first)
        rows = rows.copy()
        for cones in self._cones:
            rows[cones] = rows.max() + 1 + np.arange(cones.shape[1])
        return links[: rows.size], rows

    def _walk(self, data: Sequence[Any], first: int = 0) -> tuple[Links, np.ndarray, np.ndarray]:
        known = self._fixed | {var: data[i] for var, i in self._given.items()}
        dtypes = {var: self.program.avals[var].dtype for var in known if not is_traced(known[var])}
        known = {var: np.asarray(known[var], dtype) for var, dtype in dtypes.items()}
        rows, entries = (value_of(self.program, known, var) for var in self.program.outs[1:])
        if rows is None or entries is None:
            raise NoPattern("the groups of a norm are traced; close over them as numpy arrays")
        return dependence(self.program, known, first), rows, entries

    def find(self, data: Sequence[Any], unbounded: np.ndarray | None = None) -> Pattern:
        """Raises `NoPattern`."""
        if any(len(cones) != 3 for cones in self._cones):
            raise NoPattern("a matrix's eigenvalues link all its entries")
        (links, rows, entries), square = self._walk(data), None
        if self._splitting.products:
            links, square = links[: rows.size], links[rows.size :]
            square = (square + square.T).tocsr().sorted_indices()
        if unbounded is not None and unbounded.size:
            links = links.copy()
            links.data[np.isin(np.arange(rows.size), unbounded).repeat(np.diff(links.indptr))] = (
                False
            )
            links.eliminate_zeros()
        has_constraints = any(
            each not in self._splitting.readings for each in self._splitting.spans
        )
        links = _pooled(links, self._cones) if self._cones else links
        return Pattern(links, (rows, entries), square, has_constraints, self._cones)


def _pooled(links: Links, cones: Sequence[np.ndarray]) -> Links:
    """Each row of a cone gets the entries of all three, which its scaling mixes."""
    rows, triples = np.arange(links.shape[0]), np.concatenate(cones, 1)
    leaders = rows.copy()
    leaders[triples] = triples[0]
    pooling = Links((np.ones(rows.size, bool), (leaders, rows)), (rows.size, rows.size))
    return (pooling @ links)[leaders].sorted_indices()


def _rows_and_groups(splitting: Splitting, x: Array, data: Sequence[Any]) -> tuple[Array, ...]:
    constant, pull = splitting.head.linearise(data)
    weights, labels, count = pull(jnp.ones_like(constant)), [], 0
    sides = splitting.on_rows, splitting.on_entries
    found = [joints.bind(data, weights, data) for joints in sides]
    for joints, own, size in zip(sides, found, splitting.shape, strict=True):
        ones, side = jnp.ones(size, x.dtype), jnp.full(size, -1, jnp.int32)
        terms = joints.beside(combine([], [], splitting.flow), own, ones)
        for part in terms.weights(ones, ones).rank_ones:
            numbers = count + jnp.arange(part.groups.count, dtype=jnp.int32)
            side, count = (
                part.placement.put(side, part.groups.spread(numbers)),
                count + numbers.size,
            )
        labels.append(side)
    phi = splitting.inner.bind(data, [each.arrange for each in found[0].values()])
    if splitting.products:  # the pattern of P comes after that of M
        return jnp.append(phi(x), splitting.products.bind(data, weights).slope(x)), *labels
    return phi(x), *labels
