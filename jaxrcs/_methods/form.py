"""The split problem `Σⱼ Hⱼ(sⱼ) + Σᵢ gᵢ(xᵢ)`, `s = M x + c`, with the scales that ADMM needs."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._base.control import ratio, when
from .._base.types import Count, Flag, Point, Rows, Scalar
from .._linalg.normal import Normal
from .._structure.objective import Objective
from .._structure.split import Splitting
from .._terms import Piecewise, Terms
from .._terms.ramps import Inside
from ..operators import Operator

T = TypeVar("T")

COLD = 0.4  # the margin to enter with when nothing is known about the multipliers
PROBE = 1e-5  # a margin below this asks only whether the start is optimal
UNJUDGED = jnp.inf  # stands for the margin that the multipliers turn out to deserve


class Iterate(NamedTuple):
    """The state of ADMM. At a solution `y ∈ ∂H(s)`, `z ∈ ∂g(x)` and `Mᵀy + z = 0`."""

    x: Point
    s: Rows
    y: Rows
    z: Point
    sigma: Scalar
    base_sigma: Scalar  # σ at the start: the ratio of slopes to distances
    damping: Scalar
    steps: Count  # Newton steps since the multipliers last moved
    anchor: tuple[Point, Rows]  # x and y when the sweeps last tuned σ
    relaxed: Flag  # whether the convex relaxation is being solved first
    touch: tuple[Point, Rows]  # x and s where the majorant touches f
    age: Count  # Newton steps on this majorant
    idle: Count  # Newton steps that have brought no progress
    inside: tuple[Inside, Inside] | None  # the interior point
    margin: Scalar  # if positive, the interior point is yet to be made from y and z


class Form(eqx.Module):
    M: Operator
    c: Rows
    H: Terms
    g: Terms
    constant: Scalar
    norms: Point  # the squared norms of M's columns, made positive
    convex: Flag
    known_convex: bool | None = eqx.field(static=True)  # `convex`, where the host has seen it
    normal: Normal = eqx.field(static=True)
    eps: float = eqx.field(static=True)

    @classmethod
    def bind(cls, objective: Objective, normal: Normal) -> "Form":
        splitting = objective.structure.splitting
        assert isinstance(splitting, Splitting)
        M, c, H, g, constant = splitting.bind(objective.data)
        norms = M._squared_norms(jnp.ones_like(c))
        least = jnp.where(norms > 0, norms, jnp.inf).min()
        norms = jnp.where(norms > 0, norms, jnp.where(least < jnp.inf, least, 1))
        declared = objective.is_declared_convex()
        convex = H.is_convex(declared) & g.is_convex(declared)
        return cls(M, c, H, g, constant, norms, convex, None, normal, objective.structure.eps)

    def by_convexity(self, if_convex: Callable[[], T], if_not: Callable[[], T]) -> T:
        """Run one of the two; if it is known which, the other is not even compiled."""
        if self.known_convex is not None:
            return if_convex() if self.known_convex else if_not()
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(if_not))
        return when(self.convex, if_convex, when(~self.convex, if_not, blank))

    def relaxed(self, flag: Flag) -> "Form":
        if self.known_convex:
            return self
        return eqx.tree_at(lambda f: (f.H, f.g), self, (self.H.relaxed(flag), self.g.relaxed(flag)))

    @property
    def is_closed(self) -> bool:
        return isinstance(self.H, Piecewise) and isinstance(self.g, Piecewise)

    def is_continuous(self) -> Flag:
        return self.H.is_continuous() & self.g.is_continuous()

    def majorant(self, state: Iterate) -> "Form":
        assert isinstance(self.H, Piecewise) and isinstance(self.g, Piecewise)
        x, s = state.touch
        H, g = self.H.majorant(s, state.relaxed), self.g.majorant(x, state.relaxed)
        return dataclasses.replace(self, H=H, g=g, convex=jnp.array(True), known_convex=True)

    def rows(self, x: Point) -> Rows:
        return self.M._mv(x) + self.c

    def value(self, x: Point, s: Rows) -> Scalar:
        return self.H.value(s).sum() + self.g.value(x).sum() + self.constant

    def norm(self, y: Rows | float, z: Point) -> Scalar:
        """The size of a pair of multipliers, whatever the scale of each column."""
        return jnp.sqrt(jnp.sum(y**2, dtype=z.dtype) + (z**2 / self.norms).sum())

    def least_sigma(self, state: Iterate) -> Scalar:
        """Weakly convex terms need σ well above their ρ."""
        down = self.H.curvatures(state.s)[0].max()
        return jnp.where(self.convex, 0, 3.5 * down)

    def next_sigma(self, state: Iterate, factor: Scalar, limit: Scalar) -> Scalar:
        """`factor` times σ, but not grown past `limit`, nor less than the terms need."""
        sigma = jnp.minimum(state.sigma * factor, jnp.maximum(limit, state.sigma))
        return jnp.maximum(sigma, jnp.maximum(self.least_sigma(state), self.eps * state.base_sigma))

    def tau(self, x: Point, sigma: Scalar) -> Point:
        """σ's counterpart for `g`: as stiff as the column, and stiffer than `g` itself."""
        down, up = self.g.curvatures(x)
        return sigma * self.norms + 4 * down + 1e3 * up

    def uncertainty(self, x: Point, s: Rows) -> Rows:
        """The rounding error of `s`."""
        typical = jnp.sqrt((self.norms * x**2).sum() / s.size)
        return self.eps * (abs(s - self.c) + abs(self.c) + typical)

    def noise(self, x: Point, s: Rows) -> Scalar:
        """The rounding error of the value."""
        delta = self.uncertainty(x, s)
        slope = jnp.maximum(
            abs(finite(self.H.slope(s - delta))), abs(finite(self.H.slope(s + delta)))
        )
        sizes = abs(self.H.value(s)).sum() + abs(self.g.value(x)).sum() + abs(self.constant)
        moved = (slope * delta).sum() + self.eps * abs(finite(self.g.slope(x)) * x).sum()
        return moved + 4 * self.eps * sizes

    def natural_sigma(self, x: Point, s: Rows, value: Scalar) -> Scalar:
        """Squared slopes over f: for the absolute loss, the slope over the mean residual."""
        y, z = finite(self.H.slope(s)), finite(self.g.slope(x))
        size = jnp.maximum(abs(value - self.constant), abs(y * s).sum())
        slopes = jnp.where((y != 0).any(), (y**2).sum(), self.norm(0.0, z) ** 2)
        sigma = ratio(slopes, size)
        return jnp.where(jnp.isfinite(sigma) & (sigma > 0), sigma, 1 / s.size)


def finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)
