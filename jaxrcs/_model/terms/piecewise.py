"""Closed forms for piecewise quadratic terms."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..._base.control import finite, ratio
from ..._base.node import static
from ..._base.tracing import traced_once
from ..._base.types import Flag
from .base import Function, Prox, Terms, total

T = TypeVar("T")


def _traced_once(method: Callable[..., T]) -> Callable[..., T]:
    """For one that reads only the tables."""
    once = traced_once(method)

    @functools.wraps(method)
    def call(terms: "Piecewise", *args: Any, **options: Any) -> T:
        return once(dataclasses.replace(terms, functions=()), *args, **options)

    return call


class Piecewise(Terms):
    """On piece `k`, which ends at `knots[k]`, the derivative is `linear[k] + quadratic[k] t`.

    The last axis has one element, or one per entry. Knots that an entry lacks are inf. Left of
    the domain the derivative is −inf, and right of it inf. `quadratic` is None for linear pieces.
    A majorant has a `tilt`, which is subtracted from all its slopes.
    """

    functions: Sequence[Function]
    knots: Array
    linear: Array
    quadratic: Array | None
    convex: Flag
    continuous: Flag
    intervals: Array
    tilt: Array | None = None
    ramps: tuple[int, ...] | None = static(default=None)  # those that exist, if that is known
    untrimmed: int | None = static(default=None)  # how many there would be if it were not
    may_have_bounds: bool = static(default=True)
    is_zero: bool = static(default=False)  # that there is no term at all, unless it has a tilt

    @classmethod
    def build(
        cls,
        functions: Sequence[Function],
        knots: Array,
        pieces: Sequence[Array],
        at_knots: Array,
        data_eps: float,
    ) -> "Piecewise":
        """From the coefficients of 1, t and t² on each piece, and the values at the knots.

        The user's constants make the pieces meet only to `data_eps`.
        """
        a, b, c = (*pieces, *[jnp.zeros((len(knots) + 1, 1), knots.dtype)] * 2)[:3]
        quadratic, true = 2 * c if len(pieces) > 2 else None, jnp.array(True)
        if not len(knots):
            convex = true if quadratic is None else (c >= 0).all()
            intervals = (a != jnp.inf).all().astype(jnp.int32)
            return cls(
                functions, knots, b, quadratic, convex, true, intervals, is_zero=not functions
            )
        wall, real = a == jnp.inf, knots < jnp.inf
        t, eps = jnp.where(real, knots, 0), 64 * data_eps

        def sides(*terms: Array) -> tuple[Array, Array, Array]:
            """A polynomial's value left and right of each knot, and their rounding error."""
            left = [term[:-1] * t**power for power, term in enumerate(terms)]
            right = [term[1:] * t**power for power, term in enumerate(terms)]
            sizes = [jnp.where(jnp.isfinite(term), abs(term), 0) for term in left + right]
            return sum(left[1:], left[0]), sum(right[1:], right[0]), eps * sum(sizes[1:], sizes[0])

        left, right, error = sides(a, b, c)
        joined = [(abs(v - at_knots) <= error) | jnp.isinf(v + at_knots) for v in (left, right)]
        continuous = ((joined[0] & joined[1]) | ~real).all()
        # Each piece or knot that is finite, after one that is not, starts a part of the domain.
        holes = at_knots == jnp.inf
        starts = (wall[:-1] & ~holes) | (holes & ~wall[1:])
        intervals = ~wall[0] + (starts & real).sum(0, dtype=jnp.int32)
        begun = [~wall[0], *(starts & real)]
        before = ~jnp.stack(jnp.broadcast_arrays(*itertools.accumulate(begun, jnp.logical_or)))
        b = jnp.where(wall, jnp.where(before, -jnp.inf, jnp.inf), b)
        c = jnp.where(wall, 0, c) if len(pieces) > 2 else c
        left, right, error = sides(b, 2 * c)
        convex = continuous & ((left <= right + error) | ~real).all() & (c >= 0).all()
        quadratic = 2 * c if len(pieces) > 2 else None
        return cls(functions, knots, b, quadratic, convex, continuous, _extreme(intervals))

    @property
    def is_smooth(self) -> bool:
        return not len(self.knots)

    @property
    def is_absent(self) -> bool:
        return self.is_zero and self.tilt is None

    @property
    def is_unbounded(self) -> bool:
        return self.is_smooth or not self.may_have_bounds

    def _pieces(self) -> Iterator[tuple[Any, Any, Array, Any]]:
        """Each piece's two ends and two coefficients."""
        edges = [-jnp.inf, *self.knots, jnp.inf]
        for k, b in enumerate(self.linear):
            c = 0.0 if self.quadratic is None else self.quadratic[k]
            yield edges[k], edges[k + 1], b if self.tilt is None else b - self.tilt, c

    def _line(self, b: Array, c: Any, t: Array) -> Array:
        return b if self.quadratic is None else b + c * t

    def value(self, t: Array) -> Array:
        return total(self.functions, t)

    @_traced_once
    def slope(self, t: Array) -> Array:
        (_, _, b, c), *others = self._pieces()
        slope = self._line(b, c, t)
        for left, _, b, c in others:
            slope = jnp.where(t >= left, self._line(b, c, t), slope)
        return jnp.broadcast_to(slope, np.broadcast_shapes(slope.shape, t.shape))

    @_traced_once
    def prox(self, t: Array, y: Array, sigma: Array) -> Prox:
        """Walk right while the minimiser lies further on. Comparing values would lose digits."""
        found: Any = None
        for left, _, b, c in self._pieces():
            u = t + (y - self._line(b, c, t)) * (1 / (sigma + c))
            inside = Prox(u, self._line(b, c, u), sigma * c / (sigma + c))
            if found is not None:
                on_knot, passed, reached = (
                    (left, y + sigma * (t - left), sigma),
                    u > left,
                    found.u >= left,
                )
                inside = Prox(
                    *(
                        jnp.where(passed, new, jnp.where(reached, knot, old))
                        for new, knot, old in zip(inside, on_knot, found, strict=True)
                    )
                )
            found = inside
        return Prox(*jnp.broadcast_arrays(*found))

    @_traced_once
    def gap(self, t: Array, y: Array) -> Array:
        """The area between the derivative and the level `y`, from `t` to where they meet."""
        if self.quadratic is None:
            return self._gap_of_steps(t, y)
        if self.is_smooth:
            miss = self.slope(t) - y
            return jnp.where(miss == 0, 0, miss**2 / (2 * abs(self.quadratic[0])))

        def area(height: Array, length: Array, c: Any) -> Array:
            reach = jnp.minimum(length, ratio(height, c, jnp.inf))
            size = jnp.where(c > 0, reach * (height - c * reach / 2), height * length)
            return jnp.where((height > 0) & (length > 0), size, 0)

        gap = jnp.zeros_like(t)
        for left, right, b, c in self._pieces():
            start, end = jnp.maximum(left, t), jnp.minimum(right, t)
            gap += area(y - self._line(b, c, start), right - start, c)
            gap += area(self._line(b, c, end) - y, end - left, c)
        return gap

    def _gap_of_steps(self, t: Array, y: Array) -> Array:
        """A rectangle for each kink. An infinite side and a zero one make none."""
        pieces = list(self._pieces())
        gap = jnp.where((y < pieces[0][2]) | (y > pieces[-1][2]), jnp.inf, jnp.zeros_like(t))
        for (_, knot, low, _), (_, _, high, _) in itertools.pairwise(pieces):
            area = (t - knot) * (jnp.where(t > knot, high, low) - jnp.clip(y, low, high))
            gap += jnp.where(area > 0, area, 0)
        return gap

    def slopes(self, like: Array) -> tuple[Array, Array]:
        pieces = list(self._pieces())
        low, high = pieces[0][2], pieces[-1][2]
        if self.quadratic is None:
            return low, high
        bends = self.quadratic > 0
        return jnp.where(bends[0], -jnp.inf, low), jnp.where(bends[-1], jnp.inf, high)

    def project(self, t: Array) -> Array:
        if self.is_unbounded:
            return t
        for left, right, b, _ in self._pieces():
            t = jnp.where((b == -jnp.inf) & (t < right), right, t)
            t = jnp.where((b == jnp.inf) & (t > left), left, t)
        return t

    def curvatures(self, t: Array) -> tuple[Array, Array]:
        c = jnp.zeros((1, 1), t.dtype) if self.quadratic is None else self.quadratic
        least, most = (
            functools.reduce(pick, c) for pick in (jnp.minimum, jnp.maximum)
        )  # these fuse
        return jnp.maximum(-least, 0), jnp.maximum(most, 0)

    def kink(self, t: Array) -> Array:
        found = t
        for knot in self.knots:
            found = jnp.where(t == knot, knot, found)
        return found

    def is_convex(self, declared: Flag | None) -> Flag:
        return self.convex

    def is_continuous(self) -> Flag:
        return self.continuous

    def domain_parts(self) -> Array:
        return self.intervals

    @property
    def is_exact(self) -> bool:
        return True

    def height(self, t: Array) -> Array:
        above_least = self.gap(t, jnp.zeros_like(t))
        if self.ramps is None:
            above_least = jnp.where(self.convex, above_least, jnp.inf)
        return jnp.minimum(abs(self.value(t)), above_least)

    def least_curvature(self) -> Array:
        """What all the pieces of a term share: above zero if it is strongly convex."""
        c = jnp.zeros_like(self.linear[:, :1]) if self.quadratic is None else self.quadratic
        return finite(jnp.where(jnp.isfinite(self.linear), c, jnp.inf).min(0))

    def is_on_knot(self, t: Array) -> Array:
        return (t[None] == self.knots).any(0)

    def straight_for(self, t: Array) -> Array:
        """How far each entry can move either way before its slope changes."""
        found, curved = jnp.full_like(t, jnp.inf), jnp.zeros(t.shape, bool)
        pieces = list(self._pieces())
        for (_, knot, b, c), (_, _, next_b, next_c) in itertools.pairwise(pieces):
            bends = (b != next_b) | (c != next_c)
            found = jnp.where(bends, jnp.minimum(found, abs(t - knot)), found)
        for left, _, _, c in pieces:
            curved = jnp.where(t >= left, c != 0, curved)
        return jnp.where(curved, 0, found)

    def scaled(self, unit: Array) -> "Piecewise":
        """The tables of `t ↦ H(unit × t)`."""
        quadratic = None if self.quadratic is None else self.quadratic * unit[None] ** 2
        tables: Any = {"knots": self.knots / unit[None], "linear": self.linear * unit[None]}
        return dataclasses.replace(self, quadratic=quadratic, **tables)

    def part(self, index: Array | None, factors: Array | None = None) -> "Piecewise":
        """The slopes of some entries, or of all, times their `factors`. It has no values."""

        def pick(table: Array) -> Array:
            return table if index is None or table.shape[1] == 1 else table[:, index]

        def scaled(table: Array) -> Array:
            if factors is None:
                return pick(table)
            return jnp.where(factors[None] > 0, pick(table) * factors[None], 0)

        quadratic = None if self.quadratic is None else scaled(self.quadratic)
        tables: Any = {"knots": pick(self.knots), "linear": scaled(self.linear)}
        return dataclasses.replace(self, functions=(), quadratic=quadratic, **tables)

    def majorant(self, t: Array, relaxed: Flag) -> "Piecewise":
        """The convex term that touches this one at `t`, or at zero if that is where it relaxes.

        With `Q` the least convex function that makes `H + Q` convex, it is `H + Q` less the tangent
        of `Q`.
        """
        if self.ramps is not None or self.is_zero:  # it is known to be convex
            return self
        real = self.knots < jnp.inf
        knots = jnp.where(real, self.knots, 0)
        c = jnp.zeros_like(self.linear[:, :1]) if self.quadratic is None else self.quadratic
        down = jnp.maximum(-c, 0)
        drops = self.linear[:-1] - self.linear[1:] + (c[:-1] - c[1:]) * knots
        drops = jnp.where((drops > 0) & (drops < jnp.inf) & ~self.convex, drops, 0)
        rises = jnp.where(real, drops + (down[:-1] - down[1:]) * knots, 0)
        offsets = jnp.cumsum(jnp.pad(rises, ((1, 0), (0, 0))), 0)
        curved, true = self.quadratic is not None, jnp.array(True)
        Q = Piecewise((), self.knots, offsets, down if curved else None, true, true, self.intervals)
        if len(self.knots) >= 3:
            t = jnp.where(relaxed & self._vee()[2], 0, t)
        tilt = Q.slope(t)
        functions: list[Function] = [*self.functions, Partial(Piecewise.gap, Q, y=tilt)]
        curvature = c + down if curved else None
        linear = self.linear + offsets
        return Piecewise(functions, self.knots, linear, curvature, true, true, self.intervals, tilt)

    def _vee(self) -> tuple[Array, Array, Array]:
        """The slopes left and right of zero, and which terms a V with them can replace."""
        zero = jnp.zeros(1, self.knots.dtype)
        left, right = self.slope(zero - jnp.finfo(zero.dtype).tiny), self.slope(zero)
        return left, right, ~self.convex & (left < 0) & (right > 0)

    def can_relax(self) -> Flag:
        return self._vee()[2].any() if len(self.knots) >= 3 else jnp.array(False)

    def relaxed(self, flag: Flag) -> Self:
        if len(self.knots) < 3:  # a V that bends on both sides has three
            return self
        left, right, fits = self._vee()
        swap = (flag & fits)[None] & jnp.isfinite(self.linear)
        starts = jnp.concatenate([jnp.full_like(self.knots[:1], -jnp.inf), self.knots])
        linear = jnp.where(swap, jnp.where(starts >= 0, right[None], left[None]), self.linear)
        quadratic = None if self.quadratic is None else jnp.where(swap, 0, self.quadratic)
        return dataclasses.replace(self, linear=linear, quadratic=quadratic)


def _extreme(counts: Array) -> Array:
    """0 if any entry has that count, and else the greatest."""
    return jnp.where(counts.min() == 0, 0, counts.max())
