"""Primitives that take indices as operands. Out of range, XLA clamps, fills or drops."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from .table import Function, Nested, operand, result, rule

_UPDATES: dict[str, np.ufunc | None] = {
    **{"scatter": None, "scatter-add": np.add, "scatter-sub": np.subtract},
    **{"scatter-mul": np.multiply, "scatter-min": np.minimum, "scatter-max": np.maximum},
}


def _window(shape: Sequence[int], sizes: Sequence[int], starts: Sequence[Any]) -> tuple[slice, ...]:
    firsts = (min(max(int(i), 0), n - k) for i, n, k in zip(starts, shape, sizes, strict=True))
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


@rule("dynamic_slice")
def _dynamic_slice(eqn: Any, nested: Nested) -> Function:
    sizes = result(eqn).shape
    return lambda a, *starts: a[_window(a.shape, sizes, starts)]


@rule("dynamic_update_slice")
def _dynamic_update_slice(eqn: Any, nested: Nested) -> Function:
    def update(a: Any, part: Any, *starts: Any) -> Any:
        found = np.array(a)
        found[_window(a.shape, part.shape, starts)] = part
        return found

    return update


class _Windows:
    """The windows of an array that a gather reads or a scatter writes, for NumPy's indexing.

    From its `view`, `index` selects an array of `shape`: one axis for all the windows, and then
    the axes of a window in `order`.
    """

    def __init__(
        self,
        eqn: Any,
        sizes: Sequence[int],
        indexed: Sequence[int],
        batching: tuple[Sequence[int], Sequence[int]],
    ) -> None:
        shape, self.batch = operand(eqn).shape, operand(eqn, 1).shape[:-1]
        self.count, self.picked = int(np.prod(self.batch)), [*indexed, *batching[0]]
        self.order = self.picked + [axis for axis in range(len(shape)) if axis not in self.picked]
        self.shape = [self.count, *(sizes[axis] for axis in self.order)]
        self._last = np.array([shape[axis] - sizes[axis] for axis in indexed], np.int64)
        self._members = [np.indices(self.batch, sparse=True)[axis] for axis in batching[1]]
        self._offsets = np.indices(self.shape[1 : 1 + len(self.picked)], sparse=True)
        self._rest = tuple(map(slice, self.shape[1 + len(self.picked) :]))

    def view(self, a: Any) -> Any:
        """A first axis of length 1 is always picked, as the others need not be."""
        return a.transpose(self.order)[None]

    def starts(self, indices: Any) -> tuple[list[Any], Any]:
        """The clamped starts along each picked axis, and which windows that moved."""
        given = indices.reshape(self.count, self._last.size).astype(np.int64)
        clamped = np.minimum(np.maximum(given, 0), self._last)
        members = (np.broadcast_to(each, self.batch).ravel() for each in self._members)
        return [np.zeros(self.count, int), *clamped.T, *members], (clamped != given).any(1)

    def index(self, starts: list[Any]) -> tuple[Any, ...]:
        column = [-1] + [1] * len(self.picked)
        pairs = zip(starts, (0, *self._offsets), strict=True)
        return *(start.reshape(column) + offset for start, offset in pairs), *self._rest

    def arranged(self, dropped: Sequence[int], window_axes: Sequence[int]) -> list[int]:
        """For each axis of a gather's result, its place among those of the batch and of a window
        that has lost its `dropped` axes."""
        kept = [axis for axis in self.order if axis not in dropped]
        places = list(range(len(self.batch)))
        for axis, own in zip(window_axes, sorted(kept), strict=True):
            places.insert(axis, len(self.batch) + kept.index(own))
        return places


@rule("gather")
def _gather(eqn: Any, nested: Nested) -> Function | None:
    numbers, out = eqn.params["dimension_numbers"], result(eqn)
    batching = numbers.operand_batching_dims, numbers.start_indices_batching_dims
    windows = _Windows(eqn, eqn.params["slice_sizes"], numbers.start_index_map, batching)
    places = windows.arranged([*numbers.collapsed_slice_dims, *batching[0]], numbers.offset_dims)
    shape = [out.shape[axis] for axis in np.argsort(places)]
    fills = eqn.params["mode"] == GatherScatterMode.FILL_OR_DROP
    if out.size and not operand(eqn).size:
        return None

    def gather(a: Any, indices: Any) -> Any:
        if not out.size:
            return np.zeros(out.shape, a.dtype)
        starts, outside = windows.starts(indices)
        found = windows.view(a)[windows.index(starts)]
        if fills and outside.any():
            found[outside] = eqn.params["fill_value"]
        return found.reshape(shape).transpose(places)

    return gather


@rule(*_UPDATES)
def _scatter(eqn: Any, nested: Nested) -> Function | None:
    numbers, ufunc = eqn.params["dimension_numbers"], _UPDATES[eqn.primitive.name]
    batching = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
    dropped = [*numbers.inserted_window_dims, *batching[0]]
    own = (operand(eqn, 2).shape[axis] for axis in numbers.update_window_dims)
    sizes = [1 if axis in dropped else next(own) for axis in range(operand(eqn).ndim)]
    windows = _Windows(eqn, sizes, numbers.scatter_dims_to_operand_dims, batching)
    places = np.argsort(windows.arranged(dropped, numbers.update_window_dims)).tolist()
    clamps = eqn.params["mode"] == GatherScatterMode.CLIP
    if ufunc is None and eqn.params["update_jaxpr"] is not None:  # as from `.at[].apply`
        return None

    def scatter(a: Any, indices: Any, updates: Any) -> Any:
        if not (a.size and updates.size):
            return a
        (starts, outside), found = windows.starts(indices), np.array(a)
        updates = updates.transpose(places).reshape(windows.shape)
        if not clamps and outside.any():
            starts, updates = [start[~outside] for start in starts], updates[~outside]
        if ufunc is None:
            windows.view(found)[windows.index(starts)] = updates
        else:
            ufunc.at(windows.view(found), windows.index(starts), updates)
        return found

    return scatter
