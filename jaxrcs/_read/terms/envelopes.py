"""Write a piecewise linear value as the greatest, or the least, of several affine ones.

The equations from the elementwise values to a maximum are run on `Envelope`s in place of arrays.
Whether the result is convex depends on the signs of the data, and so is a flag.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.node import Node
from ..._base.types import Flag
from ..._model.terms import Piecewise
from ..programs import program
from ..programs.program import CUSTOM, Eqn, split_inputs
from ..programs.rules import PICKING
from . import curves
from .entrywise import Entrywise

_MOST_SUMMED = 64  # lines of a sum, which has one for each pair of its parts' lines
_ROUNDINGS = 16


class NoEnvelope(Exception):
    """Its argument is the equation that has none."""


class Envelope(NamedTuple):
    """The value is the maximum of the `present` lines if `convex`, and their minimum if `concave`.

    The lines lie along the last axis. `grounded` says that no two lines of an entry ever lie on
    the same side of zero as the value, as for `abs` and `relu`.
    """

    lines: Array
    present: Array
    convex: Flag
    concave: Flag
    grounded: Flag

    @property
    def line_count(self) -> int:
        return self.lines.shape[-1]

    def each(self, function: Callable[[Array], Array]) -> "Envelope":
        return self._replace(lines=function(self.lines), present=function(self.present))

    def widened(self, shape: Sequence[int]) -> "Envelope":
        return self.each(lambda a: jnp.broadcast_to(a, (*shape, self.line_count)))

    def folded(self, axes: Sequence[int]) -> "Envelope":
        """With the entries along `axes` as further lines."""
        kept = [size for axis, size in enumerate(self.lines.shape[:-1]) if axis not in axes]
        last = range(len(kept), len(kept) + len(axes))
        return self.each(lambda a: jnp.moveaxis(a, tuple(axes), tuple(last)).reshape(*kept, -1))


def line(value: Any, dtype: Any) -> Envelope:
    """An affine value or a constant. Its infinite entries are those that a mask leaves out."""
    value = jnp.asarray(value, dtype)[..., None]
    present = ~jnp.isinf(value)
    convex, concave = (value != jnp.inf).all(), (value != -jnp.inf).all()
    return Envelope(jnp.where(present, value, 0), present, convex, concave, jnp.array(True))


class Table(Node):
    """The lines of an elementwise function of `t`, each as an offset and a slope."""

    offsets: Envelope
    slopes: Array

    @classmethod
    def of(cls, function: Entrywise, dtype: Any) -> "Table":
        (curve,) = function.curves(curves.identity(dtype))
        if curve.degree > 1:
            raise curves.NotPiecewise
        eps = function.formula.flow.data_eps
        knots, pieces, heights = curves.tabulate(curve, len(curve.knots), dtype)
        convex, concave = (
            Piecewise.build((), knots, [sign * p for p in pieces], sign * heights, eps).convex
            for sign in (1, -1)
        )
        zero = jnp.zeros((1, knots.shape[1]), dtype)
        a, b, _ = jnp.broadcast_arrays(pieces[0], pieces[1] if len(pieces) > 1 else zero, zero)
        repeats = jnp.pad((a[1:] == a[:-1]) & (b[1:] == b[:-1]), ((1, 0), (0, 0)))
        present = ~repeats & ~jnp.isinf(a)
        error = _ROUNDINGS * eps * abs(a).max(0)
        kinks = present[1:] & (knots < jnp.inf)
        grounded = (~kinks | (abs(heights) <= error[None])).all()
        grounded &= (~kinks.any(0) | (b[0] * b[-1] <= 0)).all()
        convex, concave = convex & (a != jnp.inf).all(), concave & (a != -jnp.inf).all()
        offsets = Envelope(jnp.where(present, a, 0).T, present.T, convex, concave, grounded)
        return cls(offsets, jnp.where(present, b, 0).T)

    def __call__(self, t: Array, shape: Sequence[int]) -> Envelope:
        lines = self.offsets.lines + self.slopes * t.reshape(-1, 1)
        found = self.offsets.widened([t.size])._replace(lines=lines)
        return found.each(lambda a: a.reshape(*shape, -1))


def rule(eqn: Eqn, values: Sequence[Any]) -> Sequence[Any]:
    """Apply one equation to values that are envelopes, or data."""
    if not any(isinstance(value, Envelope) for value in values):
        return program.apply(eqn, values)
    try:
        if eqn.op in CUSTOM:
            found = eqn.params["function"](*split_inputs(eqn, values)[:2], rule)
            dtype = next(value.lines.dtype for value in values if isinstance(value, Envelope))
            return [each if isinstance(each, Envelope) else line(each, dtype) for each in found]
        if eqn.op in PICKING:
            return _pick(eqn, values)
        if eqn.op in _RULES:
            return [_RULES[eqn.op](eqn, *values)]
    except NoEnvelope:
        pass
    raise NoEnvelope(eqn)


def _alike(values: Sequence[Any]) -> list[Envelope]:
    """All as envelopes of one shape."""
    dtype = next(value.lines.dtype for value in values if isinstance(value, Envelope))
    found = [value if isinstance(value, Envelope) else line(value, dtype) for value in values]
    shape = jnp.broadcast_shapes(*(each.lines.shape[:-1] for each in found))
    return [each.widened(shape) for each in found]


def _made_of(parts: Sequence[Envelope], lines: Array, present: Array) -> Envelope:
    flags = zip(*(part[2:] for part in parts), strict=True)
    return Envelope(lines, present, *(functools.reduce(jnp.logical_and, each) for each in flags))


def _extreme(found: Envelope, greatest: bool) -> Envelope:
    false = jnp.array(False)
    return found._replace(grounded=false, **{"concave" if greatest else "convex": false})


def _of_two(eqn: Eqn, *values: Any) -> Envelope:
    parts = _alike(values)
    joined = (jnp.concatenate([part[i] for part in parts], -1) for i in range(2))
    return _extreme(_made_of(parts, *joined), eqn.op == "max")


def _along(eqn: Eqn, a: Envelope) -> Envelope:
    return _extreme(a.folded(eqn.params["axes"]), eqn.op == "reduce_max")


def _add(eqn: Eqn, *values: Any) -> Envelope:
    a, b = _alike(values)
    b = times(b, -1) if eqn.op == "sub" else b
    if min(a.line_count, b.line_count) > 1 and a.line_count * b.line_count > _MOST_SUMMED:
        raise NoEnvelope
    lines = a.lines[..., None] + b.lines[..., None, :]
    found = _made_of([a, b], lines, a.present[..., None] & b.present[..., None, :])
    return found.folded([lines.ndim - 2])._replace(grounded=jnp.array(False))


def _sum(eqn: Eqn, a: Envelope) -> Envelope:
    folded = a.folded(eqn.params["axes"])
    terms = folded.line_count // a.line_count
    if terms > np.log(_MOST_SUMMED) / np.log(max(a.line_count, 2)):
        raise NoEnvelope
    parts = [
        folded.each(lambda v, i=i: v[..., i * a.line_count : (i + 1) * a.line_count])  # type: ignore[misc]
        for i in range(terms)
    ]
    return functools.reduce(functools.partial(_add, eqn), parts)


def times(a: Envelope, factor: Any) -> Envelope:
    factor = jnp.asarray(factor, a.lines.dtype)
    keeps, flips = (factor >= 0).all(), (factor <= 0).all()
    convex, concave = ((own & keeps) | (other & flips) for own, other in (a[2:4], a[3:1:-1]))
    a = a.widened(jnp.broadcast_shapes(a.lines.shape[:-1], factor.shape))
    lines = a.lines * (factor[..., None] if factor.ndim else factor)
    return a._replace(lines=lines, convex=convex, concave=concave)


def _multiply(eqn: Eqn, a: Any, b: Any) -> Envelope:
    a, b = (b, a) if eqn.op == "mul" and isinstance(b, Envelope) else (a, b)
    if isinstance(b, Envelope):
        raise NoEnvelope
    return times(a, b if eqn.op == "mul" else 1 / b)


def _negate(eqn: Eqn, a: Envelope) -> Envelope:
    return times(a, -1)


def _convert(eqn: Eqn, a: Envelope) -> Envelope:
    if not jnp.issubdtype(eqn.params["new_dtype"], jnp.floating):
        raise NoEnvelope
    return a


def _pick(eqn: Eqn, values: Sequence[Any]) -> list[Envelope]:
    """An op that picks entries, applied to each line. A value with fewer lines gets absent ones."""
    picked = range(len(values))[PICKING[eqn.op]]
    if any(isinstance(v, Envelope) for i, v in enumerate(values) if i not in picked):
        raise NoEnvelope
    dtype = next(value.lines.dtype for value in values if isinstance(value, Envelope))
    parts = [v if isinstance(v, Envelope) else line(v, dtype) for v in values[PICKING[eqn.op]]]
    count = max(part.line_count for part in parts)
    if eqn.op == "gather" and eqn.params["mode"] is lax.GatherScatterMode.FILL_OR_DROP:
        return [_filled(eqn, parts[0], values[1])]

    def apply(*arrays: Array) -> Sequence[Array]:
        given = dict(zip(picked, arrays, strict=True))
        return program.apply(eqn, [given.get(i, value) for i, value in enumerate(values)])

    def to_all(arrays: Sequence[Array]) -> Sequence[Array]:
        widths = ([(0, 0)] * (a.ndim - 1) + [(0, count - a.shape[-1])] for a in arrays)
        padded = (jnp.pad(a.astype(dtype), w) for a, w in zip(arrays, widths, strict=True))
        return jax.vmap(apply, -1, -1)(*padded)

    lines, present = (to_all([part[i] for part in parts]) for i in range(2))
    return [_made_of(parts, a, b != 0) for a, b in zip(lines, present, strict=True)]


def _filled(eqn: Eqn, a: Envelope, indices: Array) -> Envelope:
    """A gather that has a constant for each index out of range."""
    (zeros,) = program.apply(eqn, [jnp.zeros(a.lines.shape[:-1], a.lines.dtype), indices])
    fill = line(zeros, a.lines.dtype)
    mode = {"mode": lax.GatherScatterMode.CLIP}
    (inside,) = _pick(eqn._replace(params={**eqn.params, **mode}), [a, indices])
    count = eqn._replace(params={**eqn.params, "fill_value": 0})
    (found,) = program.apply(count, [jnp.ones(a.lines.shape[:-1], a.lines.dtype), indices])
    choice = Eqn("select_n", lax.select_n_p, {}, (), ())
    return _pick(choice, [found != 0, fill, inside])[0]


_RULES: dict[str, Callable[..., Envelope]] = {
    "max": _of_two,
    "min": _of_two,
    "reduce_max": _along,
    "reduce_min": _along,
    "add": _add,
    "add_any": _add,
    "sub": _add,
    "mul": _multiply,
    "div": _multiply,
    "reduce_sum": _sum,
    "neg": _negate,
    "convert_element_type": _convert,
}
