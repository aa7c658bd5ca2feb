"""A maximum is below a limit if all its pieces are, so a nest of them needs one new unknown."""

import collections
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..programs.flow import Flow
from ..programs.program import Eqn, Var
from . import ranks
from .context import ABOVE, Context, require_side
from .marks import given, unknown
from .signs import GREATEST

_Piece = tuple[Var, int, Var]  # a value; its side; and the limit on the value times that sign


class Maxima:
    def __init__(self, context: Context) -> None:
        self.context, self.flow = context, context.flow
        self._uses = collections.Counter(var for eqn in self.flow.eqns for var in set(eqn.ins))

    def extreme(self, eqn: Eqn, side: int) -> Var:
        """The rule for a maximum, a minimum or `abs`."""
        context, (var,) = self.context, eqn.outs
        require_side(eqn, side, _side_of(eqn))
        u = context.emit(unknown, var)
        limit = u if side == ABOVE else context.emit(jnp.negative, u)
        if eqn.op.startswith("cum"):
            axis, sign = eqn.params["axis"], -1 if eqn.params["reverse"] else 1
            conditions = self.at_most(eqn.ins[0], side, limit)
            if self.flow.avals[var].shape[axis] > 1:
                conditions.append(context.emit(lambda u: sign * jnp.diff(u, axis=axis) >= 0, limit))
        else:
            conditions = [
                each for piece in self._pieces(eqn, side, limit) for each in self.at_most(*piece)
            ]
        return context.emit(given, u, *conditions)

    def at_most(self, var: Var, side: int, limit: Var, even: bool = False) -> list[Var]:
        """Comparisons that say `side × var ≤ limit`, which may be `even`: one for all entries."""
        context, pending, found = self.context, [(var, side, limit)], []
        if even and (extreme := ranks.extreme_below(context, var, side, limit)) is not None:
            return [extreme]
        while pending:
            var, side, limit = pending.pop()
            if self._opens(var, side):
                pending += self._pieces(self.flow.producer[var], side, limit)
            elif not context.know(lambda a, side=side: side * a == -jnp.inf, var):
                found.append(self._compared(context.bound(var, side), side, limit))
        return found

    def _opens(self, var: Var, side: int) -> bool:
        """A value that is shared gets its own unknown, unless its pieces are linear."""
        flow, is_curved = self.flow, self.context.is_curved
        if not is_curved(var):
            return False
        eqn = flow.producer[var]
        curved = [each for each in eqn.ins if is_curved(each)]
        if curved and self._uses[var] > 1:
            return False
        if eqn.op in ("neg", "add", "sub", "reshape", "squeeze"):
            return len(curved) == 1 and flow.is_entrywise(eqn) and not _reconverges(flow, eqn)
        is_extreme = eqn.op in _PIECED and all(flow.avals[v].dtype.kind != "c" for v in eqn.ins)
        return is_extreme and _side_of(eqn) == side and not ranks.is_of_spectrum(flow, eqn)

    def _pieces(self, eqn: Eqn, side: int, limit: Var) -> Iterator[_Piece]:
        context, emit, first = self.context, self.context.emit, eqn.ins[0]
        shape = self.flow.avals[first].shape
        if eqn.op in ("max", "min"):
            yield from ((var, side, limit) for var in eqn.ins)
        elif eqn.op == "abs":
            if context.is_curved(first) and context.signs.has(first, 1):
                yield first, 1, limit
            else:
                yield from ((context.signed(first), sign, limit) for sign in (1, -1))
        elif eqn.op.startswith("reduce"):
            axes = tuple(eqn.params["axes"])
            yield (
                first,
                side,
                emit(lambda a: jnp.broadcast_to(jnp.expand_dims(a, axes), shape), limit),
            )
        elif eqn.op.startswith("scatter"):
            yield first, side, limit
            yield (
                eqn.ins[2],
                side,
                emit(lambda *a: _gathered(self.flow, eqn, *a), eqn.ins[1], limit),
            )
        elif eqn.op in ("add", "sub"):
            signs = side, -side if eqn.op == "sub" else side
            i = int(not context.is_curved(first))
            moved = jnp.subtract if signs[1 - i] > 0 else jnp.add
            yield eqn.ins[i], signs[i], emit(moved, limit, eqn.ins[1 - i])
        else:
            yield first, -side if eqn.op == "neg" else side, emit(lambda a: a.reshape(shape), limit)

    def _compared(self, var: Var, side: int, limit: Var) -> Var:
        context = self.context
        if context.graph.varying.isdisjoint(
            [var, limit]
        ):  # it may fail, and then nothing is feasible
            limit = context.emit(lambda limit, x: limit + 0 * x[0], limit, self.flow.x)
        found = context.emit(lambda a, limit: (a if side > 0 else -a) <= limit, var, limit)
        context.masked.add(found)
        return found


_PIECED = frozenset("abs max min reduce_max reduce_min scatter-max scatter-min".split())


def _side_of(eqn: Eqn) -> int:
    return 1 if eqn.op in GREATEST or eqn.op == "abs" else -1


def _reconverges(flow: Flow, eqn: Eqn) -> bool:
    """As `abs(t) − t` does, which may be convex only as a whole."""
    return len(flow.operands(eqn)) > 1 and eqn.outs[0] in flow.root


def _gathered(flow: Flow, eqn: Eqn, indices: Array, limit: Array) -> Array:
    """For each update of a scatter, the limit of the entry that it goes to; inf if none."""
    how = {name: eqn.params[name] for name in ("dimension_numbers", "mode")}
    (like,) = flow.shapes([eqn.ins[2]])
    pull = jax.linear_transpose(
        lambda a: lax.scatter_add(jnp.zeros_like(limit), indices, a, **how), like
    )
    return jnp.where(pull(jnp.ones_like(limit))[0] > 0, pull(limit)[0], jnp.inf)
