"""The pattern of a problem's rows, and of the groups in which its terms act."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.control import is_traced
from ..._linalg.sparse_plan import Pattern
from ..programs.trace import lift
from ..split import Splitting
from ..terms.parts import combine
from .dependence import NoPattern, dependence, index_data, value_of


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
        self.reads = sorted(self._given.values())

    def find(self, data: Sequence[Any]) -> Pattern:
        """Raises `NoPattern`."""
        known = self._fixed | {var: data[i] for var, i in self._given.items()}
        dtypes = {var: self.program.avals[var].dtype for var in known if not is_traced(known[var])}
        known = {var: np.asarray(known[var], dtype) for var, dtype in dtypes.items()}
        rows, entries = (value_of(self.program, known, var) for var in self.program.outs[1:])
        if rows is None or entries is None:
            raise NoPattern("the groups of a norm are traced; close over them as numpy arrays")
        return Pattern(dependence(self.program, known), (rows, entries))


def _rows_and_groups(splitting: Splitting, x: Array, data: Sequence[Any]) -> tuple[Array, ...]:
    constant, pull = splitting.head.linearise(data)
    weights, labels, count = pull(jnp.ones_like(constant)), [], 0
    sides = splitting.on_rows, splitting.on_entries
    found = [joints.bind(data, weights, data) for joints in sides]
    for joints, own, size in zip(sides, found, splitting.shape, strict=True):
        ones, side = jnp.ones(size, x.dtype), jnp.full(size, -1, jnp.int32)
        terms = joints.beside(combine([], [], splitting.flow), own, ones)
        for ease in terms.weights(ones, ones).eases:
            numbers = count + jnp.arange(ease.groups.count, dtype=jnp.int32)
            side, count = (
                ease.placement.put(side, ease.groups.spread(numbers)),
                count + numbers.size,
            )
        labels.append(side)
    phi = splitting.inner.bind(data, [each.arrange for each in found[0].values()])
    return phi(x), *labels
