"""Each convex atom as new unknowns that lie above it, and each concave one as some below it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._base.control import ratio
from ..._base.groups import Groups
from .marks import exp_below, given, square_below, unknown

Number = Array | float


def absolute(a: Array) -> Array:
    u = unknown(abs(a))
    return given(u, a <= u, -a <= u)


def greatest(a: Array, b: Array) -> Array:
    u = unknown(jnp.maximum(a, b))
    return given(u, a <= u, b <= u)


def greatest_along(a: Array, axes: tuple[int, ...]) -> Array:
    u = unknown(a.max(axes))
    return given(u, a <= jnp.expand_dims(u, axes))


def modulus(a: Array, b: Array) -> Array:
    u = unknown(jnp.sqrt(a * a + b * b))
    return given(u, square_below(b, u + a, u - a))


def square_over(a: Number, b: Number) -> Array:
    """`a² / b`, for `b ≥ 0`."""
    u = unknown(jnp.where(a == 0, 0, jnp.divide(a * a, b)))
    return given(u, square_below(a, u, b))


def square(a: Array, unit: Array) -> Array:
    return unit * square_over(a, unit)


def inverse(a: Array, unit: Array) -> Array:
    """For `a ≥ 0`."""
    return square_over(unit, a) / unit**2


def sqrt(a: Array, unit: Array) -> Array:
    u = unknown(jnp.sqrt(a * unit))
    return given(u, square_below(u, a, unit)) / jnp.sqrt(unit)


def exp(a: Array) -> Array:
    u = unknown(jnp.exp(a))
    return given(u, exp_below(a, 1.0, u))


def log(a: Array, unit: Number = 1.0) -> Array:
    u = unknown(unit * jnp.log(a / unit))
    return given(u, exp_below(u, unit, a)) / unit + jnp.log(unit)


def relative_entropy(a: Number, b: Number) -> Array:
    """`a log(a / b)`."""
    u = unknown(jnp.where(a == 0, 0, a * jnp.log(jnp.divide(a, b))))
    return given(u, exp_below(-u, a, b))


def power_over(size: Array, p: Array, b: Array) -> Array:
    """`b (size / b)ᵖ`, for `size ≥ 0` and `p ≥ 1`."""
    u = unknown(jnp.where(size == 0, 0, b * (size / b) ** p))
    return given(u, _below_mean(size, u, b, 1 / p))


def power(size: Array, p: Any, unit: Array) -> Array:
    return unit ** (p - 1) * power_over(size, p, unit)


def concave_power(a: Array, p: Array, unit: Array) -> Array:
    """For `0 < p ≤ 1`."""
    u = unknown(unit * (a / unit) ** p)
    return given(u, _below_mean(u, a, unit, p)) * unit ** (p - 1)


def negative_power(a: Array, p: Any, unit: Array) -> Array:
    """For `p < 0` and `a ≥ 0`."""
    return unit**p * exp(p * (log(a, unit) - jnp.log(unit)))


def norm2(entries: Array, groups: Groups) -> Array:
    """Of each group. A cone for each entry keeps the rows as sparse as they are."""
    u = unknown(jnp.sqrt(groups.sum(entries**2)))
    return given(u, groups.sum(square_over(entries, groups.spread(u))) <= u)


def norm(sizes: Array, p: Array, groups: Groups) -> Array:
    """Of each group, for `sizes ≥ 0` and `p ≥ 1`."""
    most = groups.max(sizes)
    u = unknown(most * groups.sum(ratio(sizes, groups.spread(most)) ** p) ** (1 / p))
    return given(u, groups.sum(power_over(sizes, p, groups.spread(u))) <= u)


def logsumexp(entries: Array, present: Array, groups: Groups) -> Array:
    """Of the `present` entries of each group."""
    masked = jnp.where(present, entries, -jnp.inf)
    most = groups.max(masked)
    u = unknown(most + jnp.log(groups.sum(jnp.exp(masked - groups.spread(most)))))
    shares = unknown(jnp.exp(masked - groups.spread(u)))
    exponents = jnp.where(present, entries - groups.spread(u), -1)
    inside = exp_below(exponents, 1.0, jnp.where(present, shares, 1))
    return given(u, inside, groups.sum(jnp.where(present, shares, 0)) <= 1)


def geometric_mean(entries: Array, weights: Array, groups: Groups) -> Array:
    """Of each group, whose `weights` add up to 1."""
    u = unknown(jnp.exp(groups.sum(jnp.where(weights == 0, 0, weights * jnp.log(entries)))))
    return given(u, groups.sum(weights * relative_entropy(groups.spread(u), entries)) <= 0)


def _below_mean(size: Array, a: Array, b: Number, share: Array) -> Array:
    """The condition that `0 ≤ size ≤ a ** share × b ** (1 − share)`."""
    return exp_below((1 / share - 1) * relative_entropy(size, b), size, a)
