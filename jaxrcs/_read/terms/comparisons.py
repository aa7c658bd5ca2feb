"""Read what `constraints=` returns: bounds on entries of `x`, and rows."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..._base.control import ratio
from ..._base.groups import Regular
from ..._base.node import Node
from ..._base.types import Flag, Point
from ..._model.terms import Conic, Constraints
from ..programs.flow import Flow, locate
from ..programs.program import Eqn, Var, apply
from ..programs.rules import COMPARISONS, RESHAPES
from . import curves
from .kinks import JUMPS, NO_INTEGERS, is_kink, outermost
from .reading import Found, Reading

_EXAMPLE = "such as constraints=lambda w: (w.sum() == 1, w >= 0, A @ w <= b)"
_CHOICE = (
    "leaves a choice between regions, so the feasible set is not convex. Solve each case with ==, "
    "<= and >= alone, and keep the best. For jnp.isclose, write ==."
)


class Limits(NamedTuple):
    """What each entry of a comparison says of one `entry` of x; ±inf is nothing."""

    entry: Array
    lower: Array
    upper: Array
    slope: Array  # of the slack in that entry


class Comparison(Reading):
    """`slack ≤ 0` or `slack = 0`, with `slack = left − right`. A strict one allows equality."""

    name = "constraint"
    is_masked = False  # whether a side that moves with x may be infinite too

    def __init__(self, flow: Flow, eqn: Eqn, after: Sequence[Eqn], twin: Eqn) -> None:
        """`after` leads from its result to one of `constraints`. The `twin` has no rewrites."""
        super().__init__(flow, eqn.outs[0])
        self.after = after
        self.sides, self.written = (
            e.ins[::-1] if e.op in ("ge", "gt") else e.ins for e in (eqn, twin)
        )
        self.is_equality, self.shape = eqn.op == "eq", flow.avals[self.leaf].shape
        self.targets, self.size = flow.operands(eqn), flow.avals[self.leaf].size
        self.is_linear = flow.affine.issuperset(self.targets)
        if not all(flow.avals[var].is_real for var in self.targets):
            raise ValueError(
                f"The constraint {self.where} is not of real numbers. Write a complex equality as "
                f"two, of .real and .imag. As for integers, {NO_INTEGERS}."
            )
        self.kinks = [e for e in outermost(flow, self.targets) if is_kink(flow, e)]
        for jump in (e for e in self.kinks if e.op in JUMPS):
            raise ValueError(
                f"The constraint {self.where} jumps, because of {locate(jump)}, and {NO_INTEGERS}."
            )
        self.is_bound = len(self.targets) == 1 and self.targets[0] in flow.picks
        if self.is_bound and self.targets[0] in flow.coordinates:
            self.coordinates = flow.coordinates[self.targets[0]].ravel()

    def slack(self, data: Sequence[Any], x: Point) -> Array:
        """As the user wrote it."""
        return self.difference(self.written, data, {self.flow.x: x})

    def read_slack(self, data: Sequence[Any], x: Point) -> Array:
        return self.difference(self.sides, data, {self.flow.x: x})

    def difference(
        self, sides: Sequence[Var], data: Sequence[Any], known: Mapping[Var, Any]
    ) -> Array:
        left, right = self.flow.evaluate(data, sides, known)
        return self._flat(left) - self._flat(right)

    def spread(self, multipliers: Array) -> Array:
        """Shaped like the result of `constraints` that this is part of. `.all()` adds them up."""
        found = multipliers.reshape(self.shape)
        for eqn in self.after:
            if eqn.op == "reduce_and":
                found = found.sum(tuple(eqn.params["axes"]))
            elif eqn.op in RESHAPES:
                found = apply(eqn, [found])[0]
        return found

    def limits(self, data: Sequence[Any]) -> Limits:
        zero = jnp.zeros(self.flow.size, self.flow.dtype)
        offset, push = jax.linearize(functools.partial(self.read_slack, data), zero)
        slope, moment = push(zero + 1), push(jnp.arange(zero.size, dtype=zero.dtype))
        index: Any = self.coordinates
        if index is None:
            index = jnp.rint(ratio(moment, slope)).astype(jnp.int32)
        free = jnp.isinf(offset) | (slope == 0)
        bound = -ratio(jnp.where(free, 0, offset), slope) + 0.0
        lower = jnp.where(~free & (self.is_equality | (slope < 0)), bound, -jnp.inf)
        upper = jnp.where(~free & (self.is_equality | (slope > 0)), bound, jnp.inf)
        # One that no x can meet becomes a pair of bounds that cross.
        unmet = free & ((offset != 0) if self.is_equality else (offset > 0))
        return Limits(index, jnp.where(unmet, 1, lower), jnp.where(unmet, -1, upper), slope)

    def bind(self, data: Sequence[Any], weight: Array) -> Found:
        flow = self.flow
        given = [None if v in flow.varying else flow.evaluate(data, [v])[0] for v in self.sides]
        given = [None if side is None else self._flat(side) for side in given]
        present = jnp.ones(self.size, bool)
        for side, never in zip(given, (-jnp.inf, jnp.inf), strict=True):
            present &= True if side is None or self.is_equality else side != never
        if self.is_masked:
            present &= (
                self.difference(self.sides, data, flow.zero_products(self.targets)) != -jnp.inf
            )
        given = [None if side is None else jnp.where(present, side, 0) for side in given]
        return Found(Partial(self._rows, given, present), present, jnp.array(True))

    def _rows(
        self, given: list[Array | None], present: Array, values: Mapping[Var, Array]
    ) -> Array:
        pairs = zip(self.sides, given, strict=True)
        left, right = (self._flat(values[var]) if side is None else side for var, side in pairs)
        return jnp.where(present, left - right, 0)

    def _flat(self, side: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(side, self.flow.dtype), self.shape).ravel()

    @staticmethod
    def join(
        readings: Sequence[Any], numbers: Sequence[Any], sound: Flag, unit: Array
    ) -> Constraints:
        equal = np.concatenate([np.full(each.size, each.is_equality) for each in readings])
        present = jnp.concatenate(list(numbers))
        return Constraints(Regular(equal.size, 1, 1), sound, jnp.asarray(equal), present, unit)


class Membership(Reading):
    """Rows of shape (entries of one cone, cones), whose negatives lie in the cones."""

    name, is_linear, is_bound = "cone", True, False

    def __init__(self, flow: Flow, eqn: Eqn) -> None:
        super().__init__(flow, eqn.outs[0])
        self.targets, self.size = list(eqn.ins), flow.avals[eqn.ins[0]].size
        self.cone, self.width = eqn.params["kind"], flow.avals[eqn.ins[0]].shape[0]

    @property
    def kind(self) -> Any:
        return self.cone, self.width

    def bind(self, data: Sequence[Any], weight: Array) -> Found:
        return Found(Partial(self._rows), None, jnp.array(True))

    def _rows(self, values: Mapping[Var, Array]) -> Array:
        return values[self.targets[0]].ravel().astype(self.flow.dtype)

    @staticmethod
    def join(readings: Sequence[Any], numbers: Sequence[Any], sound: Flag, unit: Array) -> Conic:
        (own,) = readings
        flags = jnp.zeros(own.size, bool), jnp.ones(own.size, bool)
        return own.cone(Regular(own.size // own.width, own.width, 1), sound, *flags, unit)


class Box(Node):
    """The tightest of the bounds on each entry of x, as a part of g."""

    lower: Point
    upper: Point
    inside: None = None

    @classmethod
    def of(cls, limits: Sequence[Limits], size: int) -> "Box":
        index, lower, upper, _ = map(jnp.concatenate, zip(*limits, strict=True))
        far = jnp.full(size, jnp.inf, lower.dtype)
        return cls((-far).at[index].max(lower), far.at[index].min(upper))

    def __call__(self, t: Array) -> Array:
        return jnp.where((t < self.lower) | (t > self.upper), jnp.inf, jnp.zeros_like(t))

    def curve(self, dtype: Any) -> curves.Curve:
        return curves.interval(self.lower, self.upper)


def read_constraint(flow: Flow, output: Var, twin: Var) -> list[Comparison]:
    """The comparisons that must all hold for one output of `constraints` to be true."""
    aval = flow.avals[output]
    if aval.dtype != bool:
        raise TypeError(
            f"constraints must return comparisons, {_EXAMPLE}, but one of its results is an array "
            f"of {aval.dtype}. Compare it with a bound."
        )
    if output not in flow.varying and aval.size:
        raise ValueError(
            f"A constraint does not depend on x. Return comparisons of JAX values, {_EXAMPLE}."
        )
    if not aval.size:
        return []
    pairs = zip(_comparisons(flow, output, []), _comparisons(flow, twin, []), strict=True)
    return [Comparison(flow, eqn, after, written) for (eqn, after), (written, _) in pairs]


def _comparisons(flow: Flow, var: Var, after: list[Eqn]) -> Iterator[tuple[Eqn, list[Eqn]]]:
    eqn = flow.producer[var]
    if eqn.op in ("ne", "or", "reduce_or", "xor", "not"):
        spelt = {"ne": "!=", "or": "|", "reduce_or": "any", "xor": "^", "not": "~"}[eqn.op]
        raise ValueError(f"The {spelt} in a constraint ({locate(eqn)}) {_CHOICE}")
    if eqn.op in COMPARISONS:
        yield eqn, after
    elif eqn.op in {"and", "reduce_and", *RESHAPES} and not flow.data_of([eqn]):
        for each in eqn.ins:
            yield from _comparisons(flow, each, [eqn, *after])
    else:
        raise ValueError(
            f"A comparison passes through {locate(eqn)} in constraints. Index or join its two "
            f"sides instead, and return the comparisons themselves, {_EXAMPLE}. Complex "
            "values have no order: compare their jnp.abs, .real or .imag."
        )
