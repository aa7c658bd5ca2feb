"""Read maxima of piecewise linear values, and sums of the k largest."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from ..._base.control import ratio
from ..._base.groups import Regular
from ..._base.types import Flag
from ..._model.terms import Largest
from ..programs import program
from ..programs.flow import Flow, locate
from ..programs.program import Var
from . import envelopes
from .curves import NotPiecewise
from .entrywise import Formula
from .envelopes import Envelope, NoEnvelope, Table
from .head import NoSplit
from .reading import Found, Reading

_ROUNDINGS = 4

_REWRITE = "write f as a sum of losses, maxima and norms"


class _Numbers(NamedTuple):
    present: Array  # (groups, lines); the others have one entry for each group
    low: Array
    width: Array
    k: Array


class Maximum(Reading):
    """Each entry of `operand` is the maximum of a group of lines, or else their minimum."""

    name = "maximum"

    def __init__(self, flow: Flow, leaf: Var, operand: Var | None = None) -> None:
        super().__init__(flow, leaf)
        self.operand = leaf if operand is None else operand
        self.eqns = flow.between(flow.root, [self.operand])
        used = [self.operand, *(var for eqn in self.eqns for var in eqn.ins)]
        self.starts = {
            var: None if var in flow.affine else Formula.of(flow, [var])
            for var in used
            if var in flow.root
        }
        self.targets = [var if f is None else f.start for var, f in self.starts.items()]
        self.inputs = flow.data_of(self.eqns)
        for aval in (flow.avals[var] for var in self.starts):
            if not aval.is_real:
                cause = "complex values" if aval.dtype.kind == "c" else "a comparison or an integer"
                raise NoSplit(f"{self.where} depends on {cause}; {_REWRITE}")
        try:
            shapes = flow.shapes(flow.program.consts), flow.shapes([leaf])[0]
            self.shape = jax.eval_shape(lambda *a: self.bind(*a).numbers.present, *shapes).shape
        except NotPiecewise:
            raise NoSplit(f"{self.where} is of values that curve in x; {_REWRITE}") from None
        except NoEnvelope as error:
            cause = f"is of a value that is nonlinear in x, through {locate(error.args[0])}"
            raise NoSplit(f"{self.where} {cause}; {_REWRITE}") from None
        self.size = self.shape[0] * self.shape[1]

    @property
    def kind(self) -> Any:
        return type(self), self.shape[1]

    def bind(self, data: Sequence[Any], weight: Array) -> Found:
        flow = self.flow
        tables = [f and Table.of(f.bind(data), flow.dtype) for f in self.starts.values()]
        given = tables, [jnp.asarray(value) for value in flow.evaluate(data, self.inputs)]
        # The offsets show which entries a mask of −inf leaves out.
        offsets = flow.evaluate(data, self.targets, flow.zero_products(self.targets))
        found = self._envelope(*given, dict(zip(self.targets, offsets, strict=True)))
        numbers, sign, sound = self._weigh(found, weight.astype(flow.dtype))
        return Found(Partial(self._rows, *given, sign, numbers.present), numbers, sound)

    def _weigh(self, found: Envelope, weight: Array) -> tuple[_Numbers, Array, Flag]:
        sound = (found.convex & (weight >= 0).all()) | (found.concave & (weight <= 0).all())
        sign = jnp.where(found.convex & (weight >= 0).all(), 1, -1).astype(weight.dtype)
        width, present = sign * weight.ravel(), self._grouped(found).present
        return _Numbers(present, 0 * width, width, jnp.ones_like(width)), sign, sound

    def _grouped(self, found: Envelope) -> Envelope:
        return found.each(lambda a: a.reshape(-1, found.line_count))

    def _envelope(self, tables: list[Any], inputs: list[Array], values: Mapping[Var, Array]) -> Any:
        flow, known = self.flow, dict[Var, Any](zip(self.inputs, inputs, strict=True))
        for var, target, table in zip(self.starts, self.targets, tables, strict=True):
            t = values[target].astype(flow.dtype)
            known[var] = table(t, flow.avals[var].shape) if table else envelopes.line(t, flow.dtype)
        return program.run(self.eqns, known, [self.operand], envelopes.rule)[0]

    def _rows(
        self, tables: Any, inputs: Any, sign: Array, present: Array, values: Mapping[Var, Array]
    ) -> Array:
        """A line that is infinite although no mask leaves it out has overflowed."""
        found = self._grouped(self._envelope(tables, inputs, values))
        return jnp.where(found.present, sign * found.lines, jnp.where(present, jnp.nan, 0)).ravel()

    @staticmethod
    def join(readings: Sequence[Any], numbers: Sequence[Any], sound: Flag, unit: Array) -> Largest:
        present, low, width, k = (jnp.concatenate(each) for each in zip(*numbers, strict=True))
        groups = Regular(len(present), 1, present.shape[1])
        low, width = (unit * groups.spread(each) for each in (low, width))
        is_maximum = not isinstance(readings[0], Ranked)
        return Largest(groups, sound, present.ravel(), low, width, k, is_maximum)


class Ranked(Maximum):
    """`sort` or `top_k`, whose entries f weights in `steps` that go up towards the largest.

    Each step is a sum of the k largest, with a copy of the rows.
    """

    name = "sum of the largest"

    def __init__(self, flow: Flow, leaf: Var, steps: int) -> None:
        self.eqn = eqn = flow.producer[leaf]
        self.steps = steps
        if leaf != eqn.outs[0] or len(flow.operands(eqn)) > 1 or eqn.ins[0] not in flow.varying:
            raise NoSplit(f"{locate(eqn)} orders one value by another; sort the losses themselves")
        last = len(flow.avals[leaf].shape) - 1
        self.axis = eqn.params.get("dimension", eqn.params.get("axis", last))
        super().__init__(flow, leaf, eqn.ins[0])

    def _grouped(self, found: Envelope) -> Envelope:
        return (
            super()._grouped(found.folded([self.axis])).each(lambda a: jnp.tile(a, (self.steps, 1)))
        )

    def _weigh(self, found: Envelope, weight: Array) -> tuple[_Numbers, Array, Flag]:
        rising = jnp.moveaxis(weight, self.axis, -1).reshape(-1, weight.shape[self.axis])
        if self.eqn.op == "top_k":
            missing = found.lines.shape[self.axis] - rising.shape[1]
            rising = jnp.pad(rising[:, ::-1], ((0, 0), (missing, 0)))
        keeps = found.convex & ((found.line_count == 1) | (rising >= 0).all())
        rising = jnp.where(keeps, rising, -rising[:, ::-1])
        # Of an entry's several lines only one may count, which needs the others to weigh nothing.
        low = rising[:, 0] if found.line_count == 1 else jnp.zeros_like(rising[:, 0])
        rising, low = self._in_steps(rising, low)
        width = self._rise(low, rising[:, -1])
        shares = ratio(self._rise(low[:, None], rising), width[:, None])
        shares = jnp.where(self._rise(rising, rising[:, -1:]) == 0, shares > 0, shares)
        sound = (self._rise(rising[:, :-1], rising[:, 1:]) >= 0).all() & (keeps | found.concave)
        sound &= (((shares > 0) & (shares < 1)).sum(1) <= 1).all()
        sound &= (self._rise(low[:, None], rising) >= 0).all()
        present = self._grouped(found).present
        sound &= found.grounded if found.line_count > 1 else (present | (low == 0)[:, None]).all()
        sign = jnp.where(keeps, 1, -1).astype(weight.dtype)
        return _Numbers(present, low, width, shares.sum(1)), sign, sound

    def _in_steps(self, rising: Array, low: Array) -> tuple[Array, Array]:
        """Weights that add up to `rising`, each with one of its rises. The last has the rest."""
        if self.steps == 1:
            return rising, low
        rises = self._rise(jnp.concatenate([low[:, None], rising[:, :-1]], 1), rising)
        step = jnp.minimum(jnp.cumsum(rises != 0, 1), self.steps)
        parts = [jnp.cumsum(jnp.where(step == i + 1, rises, 0), 1) for i in range(self.steps)]
        low = jnp.pad(low, (0, low.size * (self.steps - 1)))
        return jnp.concatenate(parts) + low[:, None], low

    def _rise(self, before: Array, after: Array) -> Array:
        """Zero between weights that are equal but for rounding."""
        rise = after - before
        equal = abs(rise) <= _ROUNDINGS * self.flow.data_eps * abs(after)
        return jnp.where(equal, 0, rise)
