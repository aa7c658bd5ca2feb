"""Elementwise losses. Each maps residuals to an array of the same shape: sum or average it.

At a kink, autodiff gives the subgradient of least magnitude, as in the paper. A complex residual
counts by its modulus; `quantile` and `hinge` take none.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._base.checks import require_range

__all__ = ["absolute", "epsilon_insensitive", "hinge", "huber", "mcp", "quantile", "scad"]

# A problem is traced at every solve. For these, JAX then reuses its earlier trace.
_traced_once = functools.partial(jax.jit, inline=True)


def absolute(r: ArrayLike) -> Array:
    """`|r|`.

    >>> absolute(jnp.array([-2.0, 0.5])).tolist()
    [2.0, 0.5]
    """
    return _absolute(r)


def quantile(r: ArrayLike, q: ArrayLike) -> Array:
    """`max(q r, (q − 1) r)`. With `r = target − prediction` it fits the `q`-quantile.

    >>> quantile(jnp.array([-1.0, 1.0]), 0.75).tolist()
    [0.25, 0.75]
    """
    q = require_range("q", q, 0, 1)
    return _quantile(r, q, 1 - q)


def hinge(r: ArrayLike) -> Array:
    """`max(0, r)`. For classification, `r = 1 − label × score`.

    >>> hinge(jnp.array([-1.0, 2.0])).tolist()
    [0.0, 2.0]
    """
    return _hinge(r)


def huber(r: ArrayLike, delta: ArrayLike = 1.0) -> Array:
    """`r²/2` for `|r| ≤ δ`, and `δ (|r| − δ/2)` beyond.

    >>> huber(jnp.array([0.5, 3.0])).tolist()
    [0.125, 2.5]
    """
    delta = require_range("delta", delta, 0)
    size = absolute(r)
    square = jnp.square(size if jnp.iscomplexobj(r) else r)
    return jnp.where(size <= delta, square / 2, delta * (size - delta / 2))


def epsilon_insensitive(r: ArrayLike, epsilon: ArrayLike = 0.1) -> Array:
    """`max(0, |r| − ε)`.

    >>> epsilon_insensitive(jnp.array([0.25, -2.0]), 0.5).tolist()
    [0.0, 1.5]
    """
    return hinge(absolute(r) - require_range("epsilon", epsilon, 0))


def mcp(r: ArrayLike, threshold: ArrayLike = 1.0, gamma: ArrayLike = 3.0) -> Array:
    """The minimax concave function: `λ|r| − r²/(2γ)` up to `|r| = γλ`, then flat at `γλ²/2`.

    `threshold` is λ. The paper's loss is `threshold=1, gamma=p₁`.

    >>> mcp(jnp.array([1.0, 9.0]), gamma=2.0).tolist()
    [0.75, 1.0]
    """
    threshold = require_range("threshold", threshold, 0)
    gamma = require_range("gamma", gamma, 0, open_below=True)
    size = jnp.minimum(absolute(r), gamma * threshold)
    return size * (threshold - size / (2 * gamma))


def scad(r: ArrayLike, threshold: ArrayLike = 1.0, gamma: ArrayLike = 3.7) -> Array:
    """`λ|r|` up to `|r| = λ`; the slope then falls linearly, to zero at `|r| = γλ`.

    >>> scad(jnp.array([0.5, 9.0]), gamma=3.0).tolist()
    [0.5, 2.0]
    """
    threshold = require_range("threshold", threshold, 0)
    gamma = require_range("gamma", gamma, 1, open_below=True)
    size = absolute(r)
    capped = jnp.minimum(size, gamma * threshold)
    bend = jnp.where(size > threshold, capped - threshold, 0)
    return threshold * capped - bend**2 / (2 * (gamma - 1))


@_traced_once
def _absolute(r: ArrayLike) -> Array:
    return jnp.abs(r) if jnp.iscomplexobj(r) else jnp.multiply(jnp.sign(r), r)


@_traced_once
def _quantile(r: ArrayLike, above: ArrayLike, below: ArrayLike) -> Array:
    sign = jnp.sign(_real("quantile", r))
    return jnp.multiply(r, jnp.where(sign > 0, above, below * sign))


@_traced_once
def _hinge(r: ArrayLike) -> Array:
    return jnp.where(jnp.less_equal(_real("hinge", r), 0), 0, r)


def _real(loss: str, r: ArrayLike) -> ArrayLike:
    if jnp.iscomplexobj(r):
        raise TypeError(f"losses.{loss} needs real residuals. Take jnp.abs or jnp.real of them.")
    return r
