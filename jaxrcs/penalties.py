"""Penalties. Each function returns a callable from `x` to a scalar.

Pass one as `penalty=`, or call it inside your own `h`; add them with `+`. A parameter is a number,
an array with a value per entry, or a pytree like `x`: `l1({"w": 0.1, "intercept": 0.0})`.
A list of numbers is by leaf where `x` is a list of its length, and else by entry.
An infinite weight holds its entry at zero. A complex entry counts by its modulus, and bounds
hold for both of its parts.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import losses
from ._base import settings
from ._base.arrays import is_list_of_numbers, lists_to_arrays
from ._base.checks import require_range
from ._base.control import is_traced
from ._base.node import Node, unchecked
from ._base.types import PyTree, Scalar

__all__ = ["Penalty", "bounds", "elastic_net", "group_l2", "l1", "l2", "mcp", "nuclear", "scad"]


class Penalty(eqx.Module):
    """A sum of functions of `x`, as returned by the functions of this module."""

    _functions: tuple[Callable[..., Array], ...] = eqx.field(static=True)
    _parameters: tuple[tuple[PyTree, ...], ...]

    def __call__(self, x: PyTree) -> Scalar:
        flags = settings.unknowns(x)
        leaves = jax.tree.leaves(x)
        free = [True] * len(leaves) if flags is None else jax.tree.leaves(flags)
        parts = [
            _apply(function, leaf, values).sum()
            for function, parameters in zip(self._functions, self._parameters, strict=True)
            for is_free, leaf, *values in zip(
                free, leaves, *(_per_leaf(each, x) for each in parameters), strict=True
            )
            if is_free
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
    return _weighted(_l1, weight)


def l2(weight: PyTree = 1.0) -> Penalty:
    """`Σ weight xᵢ² / 2`.

    >>> float(l2(2.0)(jnp.array([1.0, -3.0])))
    10.0
    """
    return _weighted(_l2, weight)


def elastic_net(weight: PyTree = 1.0, l1_ratio: Any = 0.5) -> Penalty:
    """`l1(weight × l1_ratio) + l2(weight × (1 − l1_ratio))`, as in scikit-learn."""
    l1_ratio = _in_range("l1_ratio", l1_ratio, 0, 1)
    return _weighted(_elastic_net, weight, l1_ratio)


def mcp(weight: PyTree = 1.0, gamma: Any = 3.0) -> Penalty:
    """`Σ losses.mcp(xᵢ, weight, gamma)`: like `l1` near zero, flat beyond `gamma × weight`."""
    gamma = _in_range("gamma", gamma, 0, open_below=True)
    return _weighted(losses.mcp, weight, gamma)


def scad(weight: PyTree = 1.0, gamma: Any = 3.7) -> Penalty:
    """`Σ losses.scad(xᵢ, weight, gamma)`: `l1` up to `weight`, flat beyond `gamma × weight`."""
    gamma = _in_range("gamma", gamma, 1, open_below=True)
    return _weighted(losses.scad, weight, gamma)


def bounds(lower: PyTree = -np.inf, upper: PyTree = np.inf) -> Penalty:
    """0 where `lower ≤ x ≤ upper`, and inf elsewhere. A start outside is moved inside.

    >>> float(bounds(lower=0)(jnp.array([1.0, -3.0])))
    inf
    """
    lower = -np.inf if lower is None else _parameter("lower", lower)
    upper = np.inf if upper is None else _parameter("upper", upper)
    if not is_traced((lower, upper)):
        _require_order(*jax.tree.map(_unlisted, (lower, upper), is_leaf=_is_listed))
    return _penalty(_bounds, lower, upper)


def group_l2(weight: PyTree = 1.0, groups: Any = None, *, axis: int | None = -1) -> Penalty:
    """`Σ weight ‖group‖₂`, which makes whole groups exactly zero.

    A group is what `jnp.linalg.norm(x, axis=axis)` reduces: by default a row of a matrix, or a
    whole vector. Or else `groups` has an integer label for each entry of a flattened `x`, from 0
    up, and −1 for an entry in no group. `weight` is a number, or has one for each group.

    >>> float(group_l2(2.0)(jnp.array([[3.0, 4.0], [0.0, 1.0]])))
    12.0
    >>> float(group_l2(2.0, groups=[0, 1, 0, -1])(jnp.array([3.0, 1.0, 4.0, 9.0])))
    12.0
    """
    weight = _finite_weight(weight)
    if groups is None:
        return _penalty(_GroupNorms(axis, None), weight)
    labels = np.ravel(groups)
    if labels.dtype.kind not in "iu" or labels.size < 2 or labels.min() < -1 or labels.max() < 0:
        raise ValueError(
            f"groups must hold an integer label for each entry of x, from 0 up, got {groups!r}. "
            "For groups of one size, shape x with a group in each row, and leave groups out."
        )
    return _penalty(_GroupNorms(None, tuple(labels.tolist())), weight)


def nuclear(weight: PyTree = 1.0) -> Penalty:
    """`weight × Σ singular values` of each matrix in `x`, which makes its rank low.

    >>> float(nuclear(2.0)(jnp.array([[3.0, 0.0], [0.0, -1.0]])))
    8.0
    """
    return _penalty(_nuclear, _finite_weight(weight))


class _Listed(Node):
    """A list of numbers. Only `x` can tell whether it is by leaf or by entry."""

    values: Any


@dataclasses.dataclass(frozen=True)
class _GroupNorms:
    axis: int | None
    labels: tuple[int, ...] | None

    def __call__(self, x: Array, weight: Array) -> Array:
        each = x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else jnp.square(x)
        if self.labels is None:
            squares = each.sum(self.axis if jnp.ndim(x) else None)
        elif len(self.labels) == jnp.size(x):
            count = max(self.labels) + 1
            squares = jax.ops.segment_sum(each.ravel(), np.array(self.labels), count)
        else:
            raise ValueError(
                f"groups has {len(self.labels)} labels, but x has a leaf of shape {jnp.shape(x)}. "
                'For one leaf alone, write penalty=lambda x: group_l2(weight, groups)(x["w"]).'
            )
        norms = jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))
        return _fitted(weight, norms) * norms


def _nuclear(x: Array, weight: Array) -> Array:
    """A vector, such as an intercept beside the matrix, counts as one row."""
    norms = jnp.linalg.svdvals(jnp.atleast_2d(x)).sum(-1)
    return _fitted(weight, norms) * norms


def _l1(x: Array, weight: Array) -> Array:
    return weight * losses.absolute(x)


def _l2(x: Array, weight: Array) -> Array:
    if jnp.iscomplexobj(x):  # part by part, which keeps it quadratic
        return _l2(x.real, weight) + _l2(x.imag, weight)
    return weight / 2 * x**2


def _elastic_net(x: Array, weight: Array, l1_ratio: Array) -> Array:
    return _l1(x, weight * l1_ratio) + _l2(x, weight * (1 - l1_ratio))


def _bounds(x: Array, lower: Array, upper: Array) -> Array:
    return jnp.where((x < lower) | (x > upper), jnp.inf, jnp.zeros_like(x))


def _penalty(function: Callable[..., Array], *parameters: PyTree) -> Penalty:
    return unchecked(Penalty, (function,), (jax.tree.map(_as_float, parameters),))


def _as_float(value: Any) -> Any:
    """Without `jax_enable_x64`, JAX would wrap a large integer round."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iu":
        return value.astype(float)
    return float(value) if isinstance(value, int) else value


def _weighted(function: Callable[..., Array], weight: PyTree, *others: PyTree) -> Penalty:
    """An elementwise penalty, with bounds of zero in place of infinite weights."""
    weight = _in_range("weight", weight, 0)
    if not _has_infinity(weight):
        return _penalty(function, weight, *others)
    finite = jax.tree.map(lambda w: np.where(np.isinf(w), 0.0, w), weight)
    upper = jax.tree.map(lambda w: np.where(np.isinf(w), 0.0, np.inf), weight)
    pinned = _penalty(_bounds, jax.tree.map(lambda u: 0.0 - u, upper), upper)
    return _penalty(function, finite, *others) + pinned


def _finite_weight(weight: PyTree) -> PyTree:
    if _has_infinity(weight := _in_range("weight", weight, 0)):
        raise ValueError(
            "The weight of a group or a matrix must be finite. Hold its entries at zero with "
            "constraints=, or leave them out of x."
        )
    return weight


def _in_range(name: str, value: PyTree, *limits: float, **options: bool) -> PyTree:
    value = _parameter(name, value)
    return jax.tree.map(lambda each: require_range(name, each, *limits, **options), value)


def _require_order(lower: PyTree, upper: PyTree) -> None:
    if len({jax.tree.structure(lower), jax.tree.structure(upper)}) == 1:
        for low, high in zip(jax.tree.leaves(lower), jax.tree.leaves(upper), strict=True):
            if not np.all(np.less_equal(low, high)):
                raise ValueError(f"lower must be at most upper, got {low} and {high}.")


def _parameter(name: str, value: PyTree) -> PyTree:
    def convert(node: Any) -> Any:
        array = lists_to_arrays(node, name)
        return _Listed(array) if is_list_of_numbers(node) else array

    return jax.tree.map(convert, settings.numbers_only(value), is_leaf=is_list_of_numbers)


def _is_listed(node: Any) -> bool:
    return isinstance(node, _Listed)


def _unlisted(node: Any) -> Any:
    return node.values if _is_listed(node) else node


def _has_infinity(weight: PyTree) -> bool:
    return not is_traced(weight) and any(np.isinf(w).any() for w in jax.tree.leaves(weight))


def _apply(function: Callable[..., Array], leaf: Array, parameters: list[Any]) -> Array:
    """An elementwise function gets its parameters in the shape of the leaf."""
    if any(each is None for each in parameters):
        raise _misfit(None, leaf)
    if isinstance(function, _GroupNorms) or function is _nuclear:
        return function(leaf, *parameters)
    fitted = [_fitted(each, leaf) for each in parameters]
    if jnp.iscomplexobj(leaf) and function is _bounds:
        return function(leaf.real, *fitted) + function(leaf.imag, *fitted)
    return function(leaf, *fitted)


def _per_leaf(parameter: PyTree, x: PyTree) -> list[Any]:
    """The parameter's value for each leaf of `x`."""
    values: list[Any] = []

    def spread(value: Any, part: PyTree) -> None:
        array = _unlisted(value)
        if _is_listed(value) and isinstance(part, list) and np.shape(array)[:1] == (len(part),):
            for row, item in zip(array, part, strict=True):
                spread(_Listed(row), item)
        else:
            values.extend([array] * len(jax.tree.leaves(part)))

    try:
        jax.tree.map(spread, parameter, x, is_leaf=lambda node: node is None or _is_listed(node))
    except ValueError as error:
        raise _misfit(parameter, x) from error
    return values


def _fitted(value: Any, like: Array) -> Array:
    value = jnp.asarray(value, jnp.finfo(jnp.result_type(like, 0.0)).dtype)
    try:
        return jnp.broadcast_to(value, jnp.shape(like)) if value.ndim else value
    except ValueError as error:
        raise _misfit(value, like) from error


def _misfit(parameter: PyTree, x: PyTree) -> ValueError:
    parameter = jax.tree.map(_unlisted, parameter, is_leaf=_is_listed)
    return ValueError(
        f"A penalty parameter of shape {jax.tree.map(np.shape, parameter)} does not fit x, or its "
        f"groups, of shape {jax.tree.map(np.shape, x)}. Give one number, or one per leaf or entry."
    )
