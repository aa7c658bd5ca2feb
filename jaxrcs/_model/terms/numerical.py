"""Terms with no closed form: everything comes from autodiff and a search for roots."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.control import any_in_batch, finite, ratio, select, when
from ..._base.ordering import bisect
from ..._base.types import Count, Flag
from .base import Function, Prox, Terms, around, total
from .piecewise import Piecewise

# Where convexity is tested: two points an octave, over the sizes that data has. The audit of a
# result tests it again around the point itself.
_MAGNITUDES = 2.0 ** np.arange(-30, 40, 0.5)
_TREAD = 100  # a stair of the slope is probed at this part of its length
_NEWTON_STEPS = 16  # after which what is still open is bisected


class _Bracket(NamedTuple):
    steps: Count
    low: Array
    guess: Array
    high: Array


class Numerical(Terms):
    """The sum of `functions` and of a part that has closed forms, such as bounds."""

    functions: Sequence[Function]
    closed: Piecewise
    proven: Flag  # that the functions are convex

    def value(self, t: Array) -> Array:
        return total(self.functions, t) + self.closed.value(t)

    def slope(self, t: Array) -> Array:
        """Autodiff on a kink need not give any slope of H, so it is asked one float further on."""
        info = jnp.finfo(t.dtype)
        beside = t + lax.stop_gradient(info.eps * abs(t) + float(info.tiny) ** 0.5 / 2)
        return jax.grad(lambda t: total(self.functions, t).sum())(beside) + self.closed.slope(t)

    def prox(self, t: Array, y: Array, sigma: Array) -> Prox:
        low, high = self._meet(t, y, sigma)
        u = self.project(jnp.where(low == 0, low, high))
        below, above = around(u)
        slope, jump = self.slope(u), self.slope(above) - self.slope(below)
        c = self.curvature(u)
        # Across a few floats the slope changes by rounding alone, unless there is a kink.
        size = abs(self.slope(above)) + abs(self.slope(below))
        kink = ~(jump <= size * jnp.finfo(t.dtype).eps ** 0.5) & ~(jump <= 16 * c * (above - below))
        kink &= ~(jump <= 1e3 * sigma * (above - below)) & ~self._is_stair(above, jump, c)
        kink |= jump == jnp.inf  # a bound
        scaling = sigma * jnp.minimum(c / jnp.maximum(sigma + c, sigma / 2), 0.999)
        implied = y + sigma * (t - u)
        return Prox(
            u,
            jnp.where(kink | (c > sigma) | ~jnp.isfinite(slope), implied, slope),
            jnp.where(kink, sigma, scaling),
        )

    def gap(self, t: Array, y: Array) -> Array:
        """`H(u) − y u` is least where the slope passes `y`."""
        eps, value = jnp.finfo(t.dtype).eps, self.value(t)
        ends = self._meet(t, y, 0.0)
        gaps = [value - self.value(u) - y * (t - u) + eps * abs(y * (t - u)) for u in ends]
        low, high = self.slopes(t)
        gap = jnp.fmax(*(jnp.where(jnp.isfinite(each), each, jnp.nan) for each in gaps))
        # The tangent at `t` bounds it too, and is free of the rounding in a wild term's values.
        tangent = abs(self.slope(t) - y) * jnp.maximum(*(abs(t - u) for u in ends))
        gap = jnp.where(tangent < gap, tangent, gap)
        return jnp.where((y < low) | (y > high) | jnp.isnan(gap), jnp.inf, jnp.maximum(gap, 0))

    def slopes(self, like: Array) -> tuple[Array, Array]:
        low, high = (self._far_slope(jnp.full_like(like, sign * _far(like))) for sign in (-1, 1))
        return jnp.where(jnp.isnan(low), -jnp.inf, low), jnp.where(jnp.isnan(high), jnp.inf, high)

    def project(self, t: Array) -> Array:
        return self.closed.project(t)

    def curvatures(self, t: Array) -> tuple[Array, Array]:
        down, up = self.closed.curvatures(t)
        return jnp.maximum(down, -self.curvature(t)), up

    def kink(self, t: Array) -> Array:
        """The values on the two sides stay equal as the kink moves, which gives its speed."""
        below, above = around(t)
        jump = lax.stop_gradient(self.slope(above) - self.slope(below))
        step = total(self.functions, above) - total(self.functions, below)
        moved = t - ratio(step - lax.stop_gradient(step), jump)
        return jnp.where((self.closed.knots == t[None]).any(0), self.closed.kink(t), moved)

    def is_convex(self, declared: Flag | None) -> Flag:
        """A convex sum can hold terms that are not. So their slopes must also be seen to rise."""
        proven = self.proven & self.closed.convex
        if declared is None:
            return proven
        return when(declared & self.closed.convex & ~proven, self._slopes_rise, proven)

    def height(self, t: Array) -> Array:
        """Near a smooth minimum, slope and curvature tell how far above it the term is."""
        c = jnp.maximum(self.curvature(t), 0)
        return jnp.fmin(abs(self.value(t)), ratio(self.slope(t) ** 2, c, jnp.inf))

    def domain_parts(self) -> Array:
        return self.closed.domain_parts()

    def is_continuous(self) -> Flag:
        return self.closed.continuous

    def _far_slope(self, t: Array) -> Array:
        """NaN in place of a slope that overflow has flattened, as that of `√(1 + t⁴)`."""
        slope = self.slope(t)
        return jnp.where(jnp.isfinite(slope) & jnp.isinf(total(self.functions, t)), jnp.nan, slope)

    def _slopes_rise(self) -> Flag:
        dtype = self.closed.knots.dtype
        zero = jnp.zeros(max(leaf.shape[-1] for leaf in jax.tree.leaves(self) if leaf.ndim), dtype)
        usual = abs(finite(self.slope(zero - 1))) + abs(finite(self.slope(zero + 1)))

        def visit(carry: tuple[Array, Flag], at: Array) -> tuple[tuple[Array, Flag], None]:
            highest, rising = carry
            slope = jnp.where(jnp.isfinite(self.value(zero + at)), self.slope(zero + at), jnp.nan)
            rounding = jnp.finfo(dtype).eps ** 0.5 * (abs(slope) + usual)
            return (jnp.fmax(highest, slope), rising & ~(slope < highest - rounding).any()), None

        grid = jnp.asarray(np.concatenate([-_MAGNITUDES[::-1], _MAGNITUDES]), dtype)
        return lax.scan(visit, (zero - jnp.inf, jnp.array(True)), grid)[0][1]

    def _is_stair(self, above: Array, jump: Array, c: Array) -> Array:
        """A slope that cancels, like σ(t) − σ(−t) near 0, rises in stairs. Just past one it stands
        still or takes another, where past a kink it follows the curvature `c`."""
        rise = self.slope(above + ratio(jump, _TREAD * c)) - self.slope(above)
        return (jump <= c * jnp.finfo(c.dtype).eps ** 0.5) & ~((rise > 0) & (rise < jump / 8))

    def _meet(self, t: Array, y: Array, sigma: Array | float) -> tuple[Array, Array]:
        """Where the slope passes `y + σ (t − u)`, as near `t` as can be: twice the same `u` if that
        holds to rounding, and else two neighbouring floats.

        Newton's steps find a smooth crossing. Bisection finds the others, such as kinks.
        """
        rising, eps = ~(self.slope(t) > y), jnp.finfo(t.dtype).eps

        def is_past(u: Array, slope: Array) -> Array:
            excess = slope - (y + sigma * (t - u))
            return jnp.where(jnp.isnan(excess), u > t, jnp.where(rising, excess >= 0, excess > 0))

        def improve(old: _Bracket) -> _Bracket:
            u = old.guess
            slope, rate = jax.jvp(self._far_slope, (u,), (jnp.ones_like(u),))
            excess, past = slope - (y + sigma * (t - u)), is_past(u, slope)
            rounding = 2 * eps * (abs(slope) + abs(y) + abs(u) * (abs(rate) + sigma))
            found = (abs(excess) <= rounding) & jnp.isfinite(rounding) & (rate + sigma > 0)
            low, high = jnp.where(past & ~found, old.low, u), jnp.where(past | found, u, old.high)
            low, high = select(old.low == old.high, (old.low, old.high), (low, high))
            guess = u - excess / (rate + sigma)
            guess = jnp.where((guess > low) & (guess < high), guess, low / 2 + high / 2)
            return _Bracket(old.steps + 1, low, guess, high)

        def goes_on(bracket: _Bracket) -> Flag:
            return (bracket.steps < _NEWTON_STEPS) & any_in_batch(
                (bracket.low < bracket.high).any()
            )

        far = jnp.maximum(_far(t), 2 * abs(t))
        low, high = jnp.where(rising, around(t)[0], -far), jnp.where(rising, far, t)
        _, low, _, high = lax.while_loop(goes_on, improve, _Bracket(jnp.int32(0), low, t, high))
        return bisect(lambda u: is_past(u, self._far_slope(u)), low, high)


def _far(like: Array) -> float:
    """Far enough to be infinity, near enough for its square to be finite."""
    return float(jnp.finfo(like.dtype).max) ** 0.45
