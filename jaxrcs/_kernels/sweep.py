"""Exact coordinate steps along the lines of a matrix, in random order.

Coordinate `j` has a piecewise quadratic term, and line `j` of the matrix. A step reads the line's
product with the `image`, takes a prox step, and adds `change × weights ∘ line` to the image.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.types import Count, Flag, Scalar
from .lines import Lines, add, arrays, take
from .primitive import Shapes, call

_GOLDEN, _MIXERS = np.uint32(0x9E3779B1), ((15, 0x85EBCA6B), (13, 0xC2B2AE35))
_CHUNK = 64  # entries of a sparse line that the twin reads at a time


class Swept(NamedTuple):
    """`live` marks the lines to visit. One drops out when it rests where small changes would leave
    it: on a kink or, in the dual, on a straight piece."""

    coordinates: Array
    image: Array
    live: Array


class Plan(NamedTuple):
    """All that stays fixed.

    Attributes:
        offsets: added to each line's product.
        curvatures: how fast that product changes with its own coordinate; positive.
        weights: for each entry of the image, or one for all.
        knots, linear, quadratic: the tables of a `Piecewise`.
        seed: 32 random bits.
        budget: no further pass begins once so many entries were read, counting one for each visit.
        share: nor once a pass gains no more than this share of what the first did.
    """

    offsets: Any
    curvatures: Array
    weights: Array
    knots: Array
    linear: Array
    quadratic: Array | None
    seed: Array
    budget: Any = 0.0
    share: Any = 0.0


def sweep(lines: Array | Lines, start: Swept, plan: Plan, dual: bool) -> tuple[Swept, Scalar]:
    """Passes over the live lines, and the work that they took.

    A coordinate is its term's argument, whose gradient is the product. In the `dual` it is the
    term's multiplier, and the product is the argument.
    """
    dtype, count = start.image.dtype, start.coordinates.size
    quadratic = (
        jnp.zeros((len(plan.linear), 1), dtype) if plan.quadratic is None else plan.quadratic
    )
    knots = plan.knots if len(plan.knots) else jnp.full((1, 1), jnp.inf, dtype)
    args = [
        *start,
        *(jnp.broadcast_to(jnp.asarray(v, dtype), (count,)) for v in plan[:2]),
        jnp.asarray(plan.weights, dtype).reshape(1, -1),
        *(table.astype(dtype) for table in (knots, plan.linear, quadratic)),
        plan.seed,
        *(jnp.asarray(limit, dtype) for limit in (plan.budget, plan.share)),
        *arrays(lines, dtype),
    ]
    *swept, work = call("sweep", _twin, args, [*start, jax.ShapeDtypeStruct((), dtype)], int(dual))
    return Swept(*swept), work


class _Passes(NamedTuple):
    swept: Swept
    order: Array
    visits: Count
    counter: Array
    work: Count
    gain: Scalar
    first_gain: Scalar  # negative before the first pass


def _twin(shapes: Shapes, dual: int, *args: Array) -> list[Array]:
    start, plan = Swept(*args[:3]), Plan(*args[3:12])
    plan = plan._replace(weights=jnp.broadcast_to(plan.weights[0], start.image.shape))
    lines = args[12] if len(args) == 13 else Lines(*args[12:])
    zero, none = jnp.zeros((), start.image.dtype), jnp.int32(0)
    if not start.coordinates.size:
        return [*start, zero]

    def one_pass(last: _Passes) -> _Passes:
        def shuffle(k: Count, order: Array) -> Array:
            other = _draw(last.counter + k.astype(jnp.uint32), k.astype(jnp.uint32) + 1)
            pair = jnp.stack([k, other.astype(k.dtype)])
            return order.at[pair].set(order[pair[::-1]])

        def visit(k: Count, now: _Passes) -> _Passes:
            j = order[k]
            swept, gain, size = _visit(lines, now.swept, plan, j, dual)
            return now._replace(swept=swept, gain=now.gain + gain, work=now.work + size + 1)

        order = lax.fori_loop(none, last.visits, shuffle, last.order)
        new = lax.fori_loop(none, last.visits, visit, last._replace(gain=zero))
        kept = new.swept.live[order] & (jnp.arange(order.size) < last.visits)
        return new._replace(
            order=order[_first(kept)],
            visits=kept.sum(dtype=jnp.int32),
            counter=last.counter + last.visits.astype(jnp.uint32),
            first_gain=jnp.where(last.first_gain < 0, new.gain, last.first_gain),
        )

    def goes_on(now: _Passes) -> Flag:
        pays = (now.work.astype(zero.dtype) < plan.budget) & (
            now.gain > plan.share * now.first_gain
        )
        return (now.first_gain < 0) | pays

    count = start.live.sum(dtype=jnp.int32)
    first = _Passes(start, _first(start.live), count, plan.seed, none, zero, zero - 1)
    last = lax.while_loop(goes_on, one_pass, first)
    return [*last.swept, last.work.astype(zero.dtype)]


def _first(flags: Array) -> Array:
    """The positions of those that are set, in order, and then zeros."""
    return jnp.nonzero(flags, size=flags.size)[0].astype(jnp.int32)


def _draw(counter: Array, bound: Array) -> Array:
    bits = counter * _GOLDEN
    for shift, mixer in _MIXERS:
        bits = (bits ^ (bits >> shift)) * np.uint32(mixer)
    return (bits ^ (bits >> 16)) % bound


def _visit(lines: Any, now: Swept, plan: Plan, j: Count, dual: int) -> tuple[Swept, Scalar, Any]:
    old, curvature, image = now.coordinates[j], plan.curvatures[j], now.image

    def dot(total: Scalar, values: Array, places: Any) -> Scalar:
        return total + (values * (image if places is None else take(image, places))).sum()

    product, size = _fold(lines, j, dot, plan.offsets[j]) if image.size else (plan.offsets[j], 0)
    given = (product, old, 1 / curvature) if dual else (old, -product, curvature)
    u, y, on_kink, is_curved = _prox(plan, j, *given)
    new, is_free = (y, on_kink | is_curved) if dual else (u, ~on_kink)
    change = new - old

    def move(image: Array, values: Array, places: Any) -> Array:
        if places is None:
            return image + change * plan.weights * values
        return add(image, places, change * take(plan.weights, places) * values)

    moved = _fold(lines, j, move, image)[0] if image.size else image
    live = now.live.at[j].set(is_free | (change != 0))
    return Swept(now.coordinates.at[j].set(new), moved, live), curvature * change * change, size


def _fold(lines: Any, j: Count, visit: Any, total: Array) -> tuple[Array, Any]:
    """Pass the line's values and their places to `visit`, and count them."""
    if not isinstance(lines, Lines):
        return visit(total, lines[j], None), lines.shape[1]
    first, end = lines.starts[j], lines.starts[j + 1]
    if not lines.values.size:
        return total, 0

    def chunk(i: Count, total: Array) -> Array:
        at = first + i * _CHUNK + jnp.arange(_CHUNK, dtype=jnp.int32)
        values, places = (take(array, jnp.minimum(at, end - 1)) for array in lines[:2])
        return visit(total, jnp.where(at < end, values, 0), places)

    return lax.fori_loop(jnp.int32(0), -((first - end) // _CHUNK), chunk, total), end - first


def _prox(plan: Plan, j: Count, t: Scalar, y: Scalar, sigma: Scalar) -> tuple[Array, ...]:
    """As `Piecewise.prox`: the minimiser, its slope, and whether it is on a kink or a curve."""
    knots, linear, quadratic = (
        table[:, j if table.shape[1] > 1 else 0] for table in plan[3:6] if table is not None
    )
    found: Any = None
    for k, (b, c) in enumerate(zip(linear, quadratic, strict=True)):
        u = t + (y - (b + c * t)) / (sigma + c)
        inside = u, jnp.where(c == 0, b, b + c * u), jnp.array(False), c != 0
        if k:
            knot = knots[k - 1]
            on_knot = knot, y + sigma * (t - knot), True, False
            inside = jax.tree.map(
                lambda a, on, old, knot=knot, u=u, before=found[0]: jnp.where(
                    before >= knot, jnp.where(u > knot, a, on), old
                ),
                inside,
                on_knot,
                found,
            )
        found = inside
    return found
