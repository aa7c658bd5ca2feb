"""Separable penalties. Each function returns a callable from `x` to a scalar.

Pass one as `penalty=`, or call it inside your own `h`; add them with `+`. A parameter is a number,
an array with a value per entry, or a pytree like `x`: `l1({"w": 0.1, "intercept": 0.0})`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import losses
from ._base.checks import lists_to_arrays, require_range
from ._base.control import is_traced
from ._base.types import PyTree, Scalar

__all__ = ["Penalty", "bounds", "elastic_net", "l1", "l2", "mcp", "scad"]


class Penalty(eqx.Module):
    """A sum of elementwise functions of `x`, as returned by the functions of this module."""

    _functions: tuple[Callable[..., Array], ...] = eqx.field(static=True)
    _parameters: tuple[tuple[PyTree, ...], ...]

    def __call__(self, x: PyTree) -> Scalar:
        parts = [
            function(leaf, *values).sum()
            for function, parameters in zip(self._functions, self._parameters, strict=True)
            for leaf, *values in zip(
                jax.tree.leaves(x), *(_per_leaf(each, x) for each in parameters), strict=True
            )
        ]
        return sum(parts[1:], parts[0])

    def __add__(self, other: "Penalty") -> "Penalty":
        if not isinstance(other, Penalty):
            return NotImplemented
        return Penalty(self._functions + other._functions, self._parameters + other._parameters)


def l1(weight: PyTree = 1.0) -> Penalty:
    """`Σ weight |xᵢ|`.

    >>> float(l1(0.5)(jnp.array([1.0, -3.0])))
    2.0
    """
    return _penalty(_l1, _weight("weight", weight))


def l2(weight: PyTree = 1.0) -> Penalty:
    """`Σ weight xᵢ² / 2`.

    >>> float(l2(2.0)(jnp.array([1.0, -3.0])))
    10.0
    """
    return _penalty(_l2, _weight("weight", weight))


def elastic_net(weight: PyTree = 1.0, l1_ratio: Any = 0.5) -> Penalty:
    """`l1(weight × l1_ratio) + l2(weight × (1 − l1_ratio))`, as in scikit-learn."""
    l1_ratio = require_range("l1_ratio", l1_ratio, 0, 1)
    return _penalty(_elastic_net, _weight("weight", weight), l1_ratio)


def mcp(weight: PyTree = 1.0, gamma: Any = 3.0) -> Penalty:
    """`Σ losses.mcp(xᵢ, weight, gamma)`: like `l1` near zero, flat beyond `gamma × weight`."""
    gamma = require_range("gamma", gamma, 0, open_below=True)
    return _penalty(losses.mcp, _weight("weight", weight), gamma)


def scad(weight: PyTree = 1.0, gamma: Any = 3.7) -> Penalty:
    """`Σ losses.scad(xᵢ, weight, gamma)`: `l1` up to `weight`, flat beyond `gamma × weight`."""
    gamma = require_range("gamma", gamma, 1, open_below=True)
    return _penalty(losses.scad, _weight("weight", weight), gamma)


def bounds(lower: PyTree = -np.inf, upper: PyTree = np.inf) -> Penalty:
    """0 where `lower ≤ x ≤ upper`, and inf elsewhere. A start outside is moved inside.

    >>> float(bounds(lower=0)(jnp.array([1.0, -3.0])))
    inf
    """
    lower = -np.inf if lower is None else lists_to_arrays(lower)
    upper = np.inf if upper is None else lists_to_arrays(upper)
    alike = len({jax.tree.structure(lower), jax.tree.structure(upper)}) == 1
    if alike and not is_traced((lower, upper)):
        for low, high in zip(jax.tree.leaves(lower), jax.tree.leaves(upper), strict=True):
            if not np.all(np.less_equal(low, high)):
                raise ValueError(f"lower must be at most upper, got {low} and {high}.")
    return _penalty(_bounds, lower, upper)


def _l1(x: Array, weight: Array) -> Array:
    return weight * losses.absolute(x)


def _l2(x: Array, weight: Array) -> Array:
    return weight / 2 * x**2


def _elastic_net(x: Array, weight: Array, l1_ratio: Array) -> Array:
    return _l1(x, weight * l1_ratio) + _l2(x, weight * (1 - l1_ratio))


def _bounds(x: Array, lower: Array, upper: Array) -> Array:
    return jnp.where((x < lower) | (x > upper), jnp.inf, jnp.zeros_like(x))


def _penalty(function: Callable[..., Array], *parameters: PyTree) -> Penalty:
    floats = jax.tree.map(lambda v: float(v) if isinstance(v, int) else v, parameters)
    return Penalty((function,), (floats,))


def _weight(name: str, weight: PyTree) -> PyTree:
    return jax.tree.map(lambda value: require_range(name, value, 0), lists_to_arrays(weight))


def _per_leaf(parameter: PyTree, x: PyTree) -> list[Array]:
    """The parameter's value for each leaf of `x`."""
    try:
        values = jax.tree.leaves(jax.tree.broadcast(parameter, x))
        pairs = list(zip(values, jax.tree.leaves(x), strict=True))
        return [
            jnp.broadcast_to(jnp.asarray(value, jnp.result_type(leaf, 0.0)), jnp.shape(leaf))
            if jnp.ndim(value)
            else jnp.asarray(value, jnp.result_type(leaf, 0.0))
            for value, leaf in pairs
        ]
    except ValueError as error:
        raise ValueError(
            f"A penalty parameter of shape {jax.tree.map(jnp.shape, parameter)} does not fit x of "
            f"shape {jax.tree.map(jnp.shape, x)}. Give one number, or one per leaf or entry."
        ) from error
