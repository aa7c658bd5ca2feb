"""How each value of a program depends on `x`, its one flat argument."""

import os
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.frames import is_library
from .program import CUSTOM, Eqn, Program, Var, needed, run
from .rules import MOVES, PICKING, PRODUCT, RESHAPES, is_affine, is_elementwise, is_reshape

# How users write the primitives whose own names they never see.
_SPELLINGS = {
    **{"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**", "integer_pow": "**"},
    **{"eq": "==", "le": "<=", "ge": ">=", "lt": "<", "gt": ">", "ne": "!="},
    **{"dot_general": "@", PRODUCT: "@", "conv_general_dilated": "convolve"},
    **{"max": "maximum", "min": "minimum", "select_n": "where", "logistic": "sigmoid"},
    **{"gather": "x[...]", "scatter": ".at[...].set", "scatter-add": ".at[...].add"},
}


class Flow:
    """One pass over the equations.

    Attributes:
        data_eps: the rounding of the user's numbers, which may be narrower than `dtype`.
        varying: the values that depend on `x`.
        affine: those that are affine in it.
        root: for a value that is an elementwise function of one affine value, the first such value.
        coordinates: for an affine value whose entries each depend on their own entry of `x`, which.
        views: the values that are entries of `x`, unchanged.
        picks: the affine values each of whose entries depends on one entry of `x` at most.
        smooth: the values that count as affine although they are not, as each step linearises them.
    """

    def __init__(self, program: Program, smooth: Set[Var] = frozenset()) -> None:
        self.smooth = smooth
        self.program, self.avals, self.eqns = program, program.avals, program.eqns
        self.x = program.args[0]
        self.size, self.dtype = self.avals[self.x].size, self.avals[self.x].dtype
        written = program.original or program
        self.data_eps = float(jnp.finfo(written.avals[written.args[0]].dtype).eps)
        self.producer = {var: eqn for eqn in self.eqns for var in eqn.outs}
        self.varying, self.affine, self.views = {self.x}, {self.x}, {self.x}
        self.picks = {self.x}
        self.root: dict[Var, Var] = {self.x: self.x}
        self.coordinates: dict[Var, np.ndarray] = {self.x: np.arange(self.size, dtype=np.int32)}
        for eqn in self.eqns:
            if self.operands(eqn):
                self._visit(eqn)

    def operands(self, eqn: Eqn) -> list[Var]:
        """The inputs of `eqn` that depend on `x`."""
        return [var for var in eqn.ins if var in self.varying]

    def is_linear(self, eqn: Eqn) -> bool:
        """Whether `eqn` is affine in its varying inputs, whatever they are."""
        positions = [i for i, var in enumerate(eqn.ins) if var in self.varying]
        inexact = all(jnp.issubdtype(self.avals[var].dtype, jnp.inexact) for var in eqn.outs)
        return inexact and is_affine(eqn, positions) and self.smooth.isdisjoint(eqn.outs)

    def is_entrywise(self, eqn: Eqn) -> bool:
        """Whether `eqn` maps real entries one to one, in their flat order."""
        avals = [self.avals[var] for var in (*self.operands(eqn), *eqn.outs)]
        if any(
            a.size != avals[0].size or jnp.issubdtype(a.dtype, np.complexfloating) for a in avals
        ):
            return False
        return is_elementwise(eqn) or is_reshape(eqn)

    def between(self, starts: Iterable[Var], ends: Iterable[Var]) -> list[Eqn]:
        """The varying equations that compute `ends` from `starts`."""
        return [eqn for eqn in needed(self.eqns, ends, starts) if self.operands(eqn)]

    def data_of(self, eqns: Iterable[Eqn], *more: Var) -> list[Var]:
        """The inputs of `eqns`, and of `more`, that do not depend on `x`."""
        used = (*(var for eqn in eqns for var in eqn.ins), *more)
        return list(dict.fromkeys(var for var in used if var not in self.varying))

    def places_behind(self, variables: Sequence[Var]) -> list[int]:
        """Those in the data from which the `variables` are computed."""
        read = {*variables, *(var for eqn in needed(self.eqns, variables) for var in eqn.ins)}
        return [i for i, var in enumerate(self.program.consts) if var in read]

    def evaluate(
        self, data: Sequence[Any], wanted: Sequence[Var], known: Mapping[Var, Any] | None = None
    ) -> list[Any]:
        return run(self.eqns, {**self.program.given(data, wanted), **(known or {})}, wanted)

    def shapes(self, variables: Iterable[Var]) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(*self.avals[var]) for var in variables]

    def zero_products(self, ends: Sequence[Var]) -> dict[Var, Any]:
        """Zeros for `x` and for the products on the way to `ends`, so that no matrix is read."""
        eqns = self.between(self.smooth, ends)
        products = (e.outs[0] for e in eqns if e.op in ("dot_general", PRODUCT))
        smooth = (var for var in (*ends, *(v for e in eqns for v in e.ins)) if var in self.smooth)
        return {var: jnp.zeros(*self.avals[var]) for var in (self.x, *products, *smooth)}

    def unbroadcast(self, var: Var) -> Var:
        """The scalar that `var` repeats, or `var` itself."""
        inner = var
        while (eqn := self.producer.get(inner)) and eqn.op in RESHAPES:
            inner = eqn.ins[0]
        return inner if self.avals[inner].size == 1 else var

    def _visit(self, eqn: Eqn) -> None:
        operands, out = self.operands(eqn), eqn.outs[0]
        first, entrywise = operands[0], self.is_entrywise(eqn)
        affine = self.affine.issuperset(operands) and self.is_linear(eqn)
        smooth = not self.smooth.isdisjoint(eqn.outs)
        self.varying.update(eqn.outs)
        if affine or smooth:
            self.affine.update(eqn.outs)
            self.root.update({var: var for var in eqn.outs})
        if smooth:
            return
        if affine:
            single = eqn.op in PICKING or (entrywise and len(operands) == 1)
            self.picks.update(eqn.outs if single and self.picks.issuperset(operands) else ())
        if entrywise and first in self.root and len({self.root.get(v) for v in operands}) == 1:
            self.root[out] = self.root[first]
            if affine and first in self.coordinates:
                self.coordinates[out] = self.coordinates[first].reshape(self.avals[out].shape)
        elif eqn.op in MOVES and first in self.coordinates:
            moved = MOVES[eqn.op](self.coordinates[first], eqn.params)
            self.coordinates.update(zip(eqn.outs, moved, strict=True))
        moves = eqn.op in MOVES or (entrywise and is_reshape(eqn))
        if moves and first in self.views:
            self.views.update(eqn.outs)


def downstream(var: Var, eqns: Iterable[Eqn]) -> list[Eqn]:
    """Those of `eqns` that read `var`, directly or through one another."""
    reached, found = {var}, []
    for eqn in eqns:
        if not reached.isdisjoint(eqn.ins):
            found.append(eqn)
            reached.update(eqn.outs)
    return found


def locate(eqn: Eqn) -> str:
    """The op, and the line of the user's code that it came from."""
    name = _SPELLINGS.get(eqn.op, eqn.op.removeprefix("reduce_"))
    if eqn.op in CUSTOM:
        name = eqn.params["name"] or name
    return f"`{name}` at {line}" if (line := line_of(eqn)) else f"`{name}`"


def line_of(eqn: Eqn) -> str:
    """As `file:line`, or empty if no frame is the user's."""
    traceback = getattr(eqn.source, "traceback", None)
    for frame in traceback.frames if traceback else ():
        if not is_library(frame.file_name):
            return f"{os.path.basename(frame.file_name)}:{frame.line_num}"
    return ""
