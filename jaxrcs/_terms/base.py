"""A function of one variable for each entry of a vector: the `Hⱼ`, or the `gᵢ`."""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._base.blocks import Window
from .._base.node import Node
from .._base.types import Flag

Function = Callable[[Array], Array]

_BESIDE = 4  # roundings, within which the place of a kink is known


class Prox(NamedTuple):
    """The minimiser `u` of `H(u) + y (t − u) + σ (t − u)² / 2`.

    `y` is the new multiplier, a subgradient of H at `u`. `stiffness` is its derivative in `t`,
    which is exactly σ where `u` sits on a kink.
    """

    u: Array
    y: Array
    stiffness: Array


class Terms(Node):
    """All methods act entry by entry, and their results broadcast against the vector."""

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

    def least_slope(self, t: Array, nearest: Array | float = 0.0) -> Array:
        """The subgradient at `t` that is closest to `nearest`."""
        info = jnp.finfo(t.dtype)
        return jnp.clip(nearest, self.slope(t - info.eps * abs(t) - info.tiny), self.slope(t))

    def lowest(self, like: Array) -> Array:
        """The minimiser of a convex H that is nearest zero; very far out, if H falls for ever."""
        zero = jnp.zeros_like(like)
        return self.prox(zero, zero, zero + float(jnp.finfo(like.dtype).tiny) ** 0.5).u

    def height(self, t: Array) -> Array:
        """How much of `H(t)` is not known to be a constant."""
        return abs(self.value(t))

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


def around(t: Array) -> tuple[Array, Array]:
    """The nearest points that are surely left and right of a kink at `t`."""
    reach = radius(t, _BESIDE * jnp.finfo(t.dtype).eps)
    return t - reach, t + reach


def total(functions: Sequence[Function], t: Array) -> Array:
    return sum((function(t) for function in functions), jnp.zeros_like(t))
