"""The terms that act on one vector: the `Hⱼ`, or the `gᵢ`."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.blocks import Window
from ..._base.control import finite
from ..._base.mixing import Mixing
from ..._base.node import Node
from ..._base.placement import Placement
from ..._base.types import Flag
from ..._base.weights import Weights

Function = Callable[[Array], Array]
J = TypeVar("J", bound="Terms")

_BESIDE = 4  # roundings, within which the place of a kink is known
# As a power of eps, of a kink's own range of slopes: one heavy row must not drown all the others.
_MOST_MARGIN = 0.4


class Prox(NamedTuple):
    """The minimiser `u` of `H(u) + y (t − u) + σ (t − u)² / 2`.

    `y` is the new multiplier, a subgradient of H at `u`. `scaling` is its derivative in `t`,
    which is exactly σ where `u` sits on a kink; `Terms.weights` adds what couples the entries.
    """

    u: Array
    y: Array
    scaling: Array


class Terms(Node):
    """Results have a number for each entry, or broadcast against the vector.

    The defaults are those of elementwise terms.
    """

    @abc.abstractmethod
    def value(self, t: Array) -> Array: ...

    @abc.abstractmethod
    def slope(self, t: Array) -> Array:
        """The derivative just right of `t`."""

    @abc.abstractmethod
    def prox(self, t: Array, y: Array, sigma: Array) -> Prox: ...

    @abc.abstractmethod
    def gap(self, t: Array, y: Array) -> Array:
        """`H(t) + H*(y) − y t ≥ 0`, for convex H."""

    @abc.abstractmethod
    def slopes(self, like: Array) -> tuple[Array, Array]:
        """The least and the greatest slope of a convex H: the domain of `H*`."""

    @abc.abstractmethod
    def project(self, t: Array) -> Array:
        """The nearest point where H is finite."""

    @abc.abstractmethod
    def curvatures(self, t: Array) -> tuple[Array, Array]:
        """The most that H bends down and up between kinks: everywhere if known, else at `t`."""

    @abc.abstractmethod
    def kink(self, t: Array) -> Array:
        """`t`, which lies on a kink, with the derivative of that kink's position in the data."""

    @abc.abstractmethod
    def is_convex(self, declared: Flag | None) -> Flag:
        """Whether every term is convex. `declared` says that their sum, f, is."""

    @abc.abstractmethod
    def is_continuous(self) -> Flag: ...

    @abc.abstractmethod
    def domain_parts(self) -> Array:
        """On how many separate intervals H is finite: 1, unless some entry has none or several."""

    @property
    def is_exact(self) -> bool:
        """Whether the prox and the conjugate have closed forms."""
        return False

    @property
    def is_smooth(self) -> bool:
        """Whether it is known that no term has a kink or a bound."""
        return False

    @property
    def is_absent(self) -> bool:
        """Whether it is known that all terms are zero."""
        return False

    @property
    def is_unbounded(self) -> bool:
        """Whether it is known that `project` moves nothing."""
        return False

    def least_slope(self, t: Array, nearest: Array | float = 0.0) -> Array:
        """The subgradient at `t` that is closest to `nearest`."""
        info = jnp.finfo(t.dtype)
        return jnp.clip(nearest, self.slope(t - info.eps * abs(t) - info.tiny), self.slope(t))

    def lowest(self, like: Array) -> Array:
        """The minimiser of a convex H that is nearest zero; very far out, if H falls for ever."""
        zero = jnp.zeros_like(like)
        if self.is_absent:
            return zero
        return self.prox(zero, zero, zero + float(jnp.finfo(like.dtype).tiny) ** 0.5).u

    def height(self, t: Array) -> Array:
        """How much of `H(t)` is not known to be a constant."""
        return abs(self.value(t))

    def distance(self, t: Array) -> Array:
        """About how far `t` is from where the term is least."""
        return finite(self.height(t) / abs(self.slope(t)))

    def curvature(self, t: Array) -> Array:
        """The second derivative, as the diagonal for `weights`."""
        return finite(jax.grad(lambda t: self.slope(t).sum())(t))

    def weights(self, diagonal: Array, t: Array) -> Weights:
        """The scaling at `t` that has this `diagonal` before the entries are coupled."""
        return Weights(diagonal)

    def pooled(self, sizes: Array) -> Array:
        """`sizes`, made equal among the entries that act together."""
        return sizes

    def slopes_around(self, t: Array, error: Array) -> tuple[Array, Array]:
        """The two ends of what an `error` in `t` may make of the slope."""
        return self.slope(t - error), self.slope(t + error)

    def slope_for(self, t: Array, y: Array) -> Array:
        """The slope at `t`; where entries tie, the one that the multipliers `y` point to."""
        return self.slope(t)

    def violation(self, t: Array) -> Array:
        """How far `t` is from meeting the constraints among the terms."""
        return jnp.zeros_like(t)

    def recession(self, direction: Array) -> Array:
        """How fast a convex H grows, far out along `direction`."""
        low, high = self.slopes(direction)
        return jnp.where(direction == 0, 0, jnp.where(direction > 0, high, low) * direction)

    def clip(self, y: Array) -> Array:
        """Multipliers near `y` that are slopes of a convex H, once times their `shrinkage`."""
        return y.clip(*self.slopes(y))

    def shrinkage(self, y: Array) -> Array:
        return jnp.ones((), y.dtype)

    def room(self, y: Array) -> Array:
        """How far each multiplier is from the end of the slopes."""
        low, high = self.slopes(y)
        return jnp.minimum(y - low, high - y)

    def leeway(self, y: Array, room: Array) -> Weights:
        """Weights for a change of `y` that keeps it among the slopes, given its `room`."""
        return Weights(room)

    def metrics(self, y: Array) -> list[Mixing]:
        """Those of the cones among the terms."""
        return []

    def is_loose(self, t: Array, y: Array, margin: Array) -> Array:
        """Whether a multiplier is within `margin` of the end of the slopes of its kink at `t`."""
        low, high = map(self.slope, around(t))
        margin = margin_within(margin, high - low)
        return (y - margin < low) | (y + margin > high)

    def is_at_edge(self, t: Array, y: Array, sigma: Array, band: Array, on_kink: Array) -> Array:
        """Whether a shift of its multiplier by `band` would pin a term, or free it."""

        def pinned(sign: Array) -> Array:
            return self.prox(t, y + sign * band, sigma).scaling == sigma

        return (jax.vmap(pinned)(jnp.array([-1, 1], t.dtype)) != on_kink[None]).any(0)

    @property
    def elementwise(self) -> "Terms":
        """The terms of one variable each, with zero in place of the others."""
        return self

    def with_elementwise(self, terms: "Terms") -> "Terms":
        return terms

    def find(self, kind: type[J]) -> Iterator[tuple[J, Placement]]:
        """The joint terms of that kind, each with its entries."""
        return iter(())

    def has(self, kind: type["Terms"]) -> bool:
        return any(True for _ in self.find(kind))

    def is_sound(self) -> Flag:
        """Whether the data make each joint term the convex one that it was read as."""
        return jnp.array(True)

    def is_joint(self, like: Array) -> Array:
        """Which entries belong to joint terms."""
        return jnp.zeros(like.shape, bool)

    def can_relax(self) -> Flag:
        return jnp.array(False)

    def relaxed(self, flag: Flag) -> Self:
        """If `flag`, each nonconvex term with its minimum on a kink at 0 becomes that kink's V."""
        return self

    def block(self, window: Window) -> Self:
        return jax.tree.map(window.read, self)


def radius(t: Array, share: Array | float) -> Array:
    """A share of the size of `t`, and a little more, so that zero too has two sides."""
    return share * abs(t) + float(jnp.finfo(t.dtype).tiny) ** 0.5


def inward_step(terms: Terms, t: Array, step: Array) -> Array:
    """`step` within the bounds; reversed for each entry where they leave more room that way."""
    if terms.is_unbounded:
        return step
    forward, back = (terms.project(t + sign * step) - t for sign in (1, -1))
    return jnp.where(abs(forward) >= abs(back) / 2, forward, back)


def margin_within(margin: Array, width: Array) -> Array:
    return jnp.fmin(margin, jnp.finfo(width.dtype).eps ** _MOST_MARGIN * abs(width))


def around(t: Array) -> tuple[Array, Array]:
    """The nearest points that are surely left and right of a kink at `t`."""
    reach = radius(t, _BESIDE * jnp.finfo(t.dtype).eps)
    return t - reach, t + reach


def total(functions: Sequence[Function], t: Array) -> Array:
    return sum((function(t) for function in functions), jnp.zeros_like(t))
