"""The problem as the user declares it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .checks import require_range
from .types import PyTree, Scalar


class Composite(eqx.Module):
    """The objective `f(x) = h(phi(x)) + penalty(x)`.

    Args:
        h: the outer function, which may have kinks. Returns a scalar.
        phi: the smooth inner function. `x` and `phi(x)` are pytrees; data comes by closure.
            None is the identity.
        subgradient: `subgradient(y)` is an element of ∂h(y), shaped like `y`. Replaces autodiff.
        penalty: a function of `x`, such as `penalties.l1(0.1)`. It takes prox steps if it can.
        weak_convexity: ρ such that `f + ρ‖x‖²/2` is convex; 0 declares the problem convex.
        constraints: `constraints(x)` is a pytree of smooth comparisons that must hold, such as
            `(x @ x == 1, x >= 0)`. Calling the problem gives `f` alone.

    >>> problem = Composite(h=lambda y: jnp.abs(y).sum(), phi=lambda x: x - jnp.array([1, 2, 10]))
    >>> float(problem(2.0))
    9.0
    """

    h: Callable[[PyTree], Any]
    phi: Callable[[PyTree], PyTree]
    subgradient: Callable[[PyTree], PyTree] | None
    penalty: Callable[[PyTree], Any] | None
    weak_convexity: Any
    constraints: Callable[[PyTree], PyTree] | None = None  # for the pickles of release 0.1

    def __init__(
        self,
        h: Callable[[PyTree], Any],
        phi: Callable[[PyTree], PyTree] | None = None,
        *,
        subgradient: Callable[[PyTree], PyTree] | None = None,
        penalty: Callable[[PyTree], Any] | None = None,
        weak_convexity: Any = None,
        constraints: Callable[[PyTree], PyTree] | None = None,
    ) -> None:
        self.h, self.phi = as_pytree("h", h), as_pytree("phi", _identity if phi is None else phi)
        self.constraints = None if constraints is None else as_pytree("constraints", constraints)
        self.subgradient = None if subgradient is None else as_pytree("subgradient", subgradient)
        self.penalty = None if penalty is None else as_pytree("penalty", penalty)
        if weak_convexity is not None:
            weak_convexity = require_range("weak_convexity", weak_convexity, 0)
        self.weak_convexity = weak_convexity

    def __call__(self, x: PyTree) -> Scalar:
        value = require_scalar("h", self.h(self.phi(x)))
        if self.penalty is None:
            return value
        return value + require_scalar("penalty", self.penalty(x))

    def _start(self, x0: PyTree) -> PyTree:
        """Where `solve` starts, given the caller's `x0` or None. Models know better than zero."""
        if x0 is None:
            raise TypeError(
                "solve needs x0, also beside state=, for its shapes. Only the problems of "
                "jaxrcs.models know their start."
            )
        return x0

    def _self_contained(self, dtype: Any) -> tuple[Callable[..., "Composite"], PyTree] | None:
        """A function and its arguments that build the problem again, for an `x` of this `dtype`.

        Their pytree holds all that it depends on, so that one trace will do. None if none is known.
        """
        return None


def _identity(x: PyTree) -> PyTree:
    return x


def as_pytree(name: str, function: Any) -> Any:
    """Make a function part of a pytree, so that a problem can be an argument of `jax.jit`."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}.")
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


def require_scalar(name: str, value: Any) -> Scalar:
    if not eqx.is_array_like(value) or jnp.shape(value) != ():
        raise ValueError(
            f"{name} must return a scalar, but returned shape {jax.tree.map(jnp.shape, value)}. "
            "Reduce it, for example with .sum() or .mean()."
        )
    if jnp.iscomplexobj(value):
        raise ValueError(f"{name} must return a real number. Take jnp.abs or jnp.real of it.")
    return jnp.asarray(value, jnp.result_type(value, 0.0))
