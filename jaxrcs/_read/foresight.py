"""What the host can see of the elementwise terms before a solver is traced for them.

Terms that are known to be convex need no code for the case that they are not, and none for knots
and ramps that their formulas have but their numbers lack.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.control import is_traced
from .._base.node import Node, static
from .._execute import Execution
from .._model import outline
from .._model.outline import Outline
from .._model.terms import Piecewise, Terms
from .programs.program import Eqn, needed
from .programs.trace import lift
from .split import Splitting

_REMEMBERED, _FEW = 8, 16  # results, for terms that read no more numbers than that
_MOST_EVALUATED = 1 << 15  # entries of a table, beyond which it is worth compiling


class Foreseen(Node):
    """None is what depends on traced data.

    Attributes:
        convex: whether all terms are, by their formulas alone.
        presumed_convex: the same, if traced numbers are positive.
        outlines: of H and of g.
        tables: their knots and slopes, where they have an outline.
    """

    convex: bool | None = static()
    presumed_convex: bool = static()
    outlines: tuple[Outline | None, ...] = static()
    tables: tuple[Piecewise | None, ...]

    def trimmed(self) -> tuple[Piecewise | None, ...]:
        pairs = zip(self.tables, self.outlines, strict=True)
        return tuple(table and known and outline.trimmed(table, known) for table, known in pairs)


class Foresight:
    def __init__(self, splitting: Splitting) -> None:
        self.splitting, flow = splitting, splitting.flow
        formulas = [formula for formula, _ in splitting.rows + splitting.separable]
        eqns = [eqn for each in formulas for eqn in flow.between([each.start], each.ends)]
        eqns += [*splitting.head.eqns, *flow.between([], [each.leaf for each in splitting.bounds])]
        self._places = flow.places_behind(flow.data_of(eqns))
        self._needs_axis = any(map(_names_an_axis, needed(flow.eqns, flow.data_of(eqns))))
        self._is_few = sum(flow.avals[flow.program.consts[i]].size for i in self._places) <= _FEW
        n, d = splitting.shape
        width = d if not splitting.rows or (self._is_few and splitting.shares_table) else max(n, d)
        self._execution = Execution(flow.program.original is not None, width / _MOST_EVALUATED)
        self._seen: dict[bytes, Foreseen] = {}

    def see(self, data: Sequence[Any]) -> Foreseen:
        if self._needs_axis:
            return Foreseen(None, True, (None, None), (None, None))
        given = [data[i] for i in self._places]
        if not self._is_few or any(map(is_hidden, given)):
            return self._see(given)
        key = b"".join(np.asarray(array).tobytes() for array in given)
        if (found := self._seen.get(key)) is None:
            if len(self._seen) >= _REMEMBERED:
                self._seen.clear()
            found = self._seen[key] = self._see(given)
        return found

    def _see(self, given: list[Any]) -> Foreseen:
        hidden = {i for i, array in enumerate(given) if is_hidden(array)}
        look = self._with_unbounded if hidden else self._sides
        sides = self._execution.now(look, list(map(stand_in, given)))
        known = [hidden.isdisjoint(each) for each in self._reads] if hidden else [True] * 2
        flags = [(bool(sides[i][1][0]), known[i]) for i in (0, -1)]
        presumed = all(flag for flag, _ in flags)
        is_certain = all(sure for _, sure in flags) or (False, True) in flags
        numbers = (map(np.asarray, side[1]) for side in sides[:2])
        outlines = tuple(
            outline.outline(*a) if sure else None for a, sure in zip(numbers, known, strict=False)
        )
        tables = tuple(each and side[0] for each, side in zip(outlines, sides, strict=False))
        return Foreseen(presumed if is_certain else None, presumed, outlines, tables)

    def _sides(self, given: Sequence[Any]) -> list[Any]:
        splitting, data = self.splitting, self._among_zeros(given)
        g = splitting.terms(data, splitting.separable, box=splitting.box(data))
        return [
            (_table(terms), outline.numbers(terms))
            for terms in (splitting.terms(data, splitting.rows), g)
        ]

    def _with_unbounded(self, given: Sequence[Any]) -> list[Any]:
        """Also whether g is convex without its bounds, which cannot change that."""
        g = self.splitting.terms(self._among_zeros(given), self.splitting.separable)
        return [*self._sides(given), (None, (g.is_convex(None),))]

    @functools.cached_property
    def _reads(self) -> list[set[int]]:
        """For each result of `_with_unbounded`, the data that it depends on."""
        flow = self.splitting.flow
        shapes = flow.shapes(flow.program.consts[i] for i in self._places)
        with self._execution.context():
            lifted = lift(lambda *given: self._with_unbounded(given), data=shapes)
        program, places = lifted.program, {id(shape): i for i, shape in enumerate(shapes)}
        place = {v: places.get(id(a), -1) for v, a in zip(program.consts, lifted.data, strict=True)}

        def read(outs: Any) -> set[int]:
            ends = jax.tree.leaves(outs)
            used = {*ends, *(var for eqn in needed(program.eqns, ends) for var in eqn.ins)}
            return {place[var] for var in used & place.keys()}

        return list(map(read, lifted.tree.unflatten(program.outs)))

    def _among_zeros(self, given: Sequence[Any]) -> list[Any]:
        known, flow = dict(zip(self._places, given, strict=True)), self.splitting.flow
        consts = enumerate(flow.program.consts)
        return [known[i] if i in known else jnp.zeros(*flow.avals[var]) for i, var in consts]


def _names_an_axis(eqn: Eqn) -> bool:
    """Whether it is a collective, which has a value only inside the caller's `vmap`."""
    axes = eqn.params.get("axes") or ()
    return "axis_name" in eqn.params or not all(isinstance(axis, int | np.integer) for axis in axes)


def _table(terms: Terms) -> Piecewise | None:
    return dataclasses.replace(terms, functions=()) if isinstance(terms, Piecewise) else None


def is_hidden(array: Any) -> bool:
    """Whether the host cannot read it, or not without gathering it."""
    return is_traced(array) or (isinstance(array, jax.Array) and array.sharding.num_devices > 1)


def stand_in(array: Any) -> Any:
    """A hidden number is presumed to be positive. The solve checks what rests on that."""
    if not is_hidden(array):
        return array
    aval = jax.typeof(array)
    dtype = np.uint32 if jnp.issubdtype(aval.dtype, jax.dtypes.extended) else aval.dtype
    return np.broadcast_to(np.array(0.5).astype(dtype), aval.shape)
