"""The terms that random objectives are made of. A new kind of term is one entry in a table here."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from jaxrcs import losses, penalties

Function = Callable[..., Any]
Q, DELTA = Fraction(3, 4), Fraction(1, 2)


def exact(array: Any) -> np.ndarray:
    """Floats as fractions, in which sums and products have no rounding."""
    return np.vectorize(lambda number: Fraction(*number.as_integer_ratio()), otypes=[object])(array)


class Loss(NamedTuple):
    """An elementwise function: in JAX, on fractions, and in cvxpy.

    `tails` are its slopes far left and far right, if it is linear there and so bears wild rows.
    A loss that is not piecewise quadratic has `derivatives`: its first and its second.
    """

    spellings: tuple[Function, ...]
    exact: Function
    cvx: Function
    tails: tuple[float, float] | None
    derivatives: Function | None = None


def _huber(r: Any, where: Function) -> Any:
    return where(abs(r) <= 1, r * r / 2, (2 * abs(r) - 1) / 2)


def _softplus(r: np.ndarray) -> np.ndarray:
    return np.maximum(r, 0) + exact(np.log1p(np.exp(-abs(r).astype(float))))


LOSSES = {
    "absolute": Loss(
        (
            jnp.abs,
            losses.absolute,
            lambda r: jnp.maximum(r, -r),
            lambda r: jax.nn.relu(r) + jax.nn.relu(-r),
            lambda r: jnp.where(r < 0, -r, r),
        ),
        abs,
        cp.abs,
        (-1, 1),
    ),
    "quantile": Loss(
        (
            lambda r: losses.quantile(r, 0.75),
            lambda r: jnp.maximum(0.75 * r, -0.25 * r),
            lambda r: 0.5 * jnp.abs(r) + 0.25 * r,
            lambda r: r * (0.75 - (r < 0).astype(r.dtype)),
        ),
        lambda r: np.maximum(Q * r, (Q - 1) * r),
        lambda r: cp.maximum(0.75 * r, -0.25 * r),
        (-0.25, 0.75),
    ),
    "huber": Loss(
        (
            losses.huber,
            lambda r: _huber(r, jnp.where),
            lambda r: jnp.clip(r, -1, 1) * (r - jnp.clip(r, -1, 1) / 2),
        ),
        lambda r: _huber(r, np.where),
        lambda r: cp.huber(r) / 2,
        (-1, 1),
    ),
    "tube": Loss(
        (
            lambda r: losses.epsilon_insensitive(r, 0.5),
            lambda r: jnp.abs(r - jnp.clip(r, -0.5, 0.5)),
            lambda r: jax.nn.relu(r - 0.5) + jax.nn.relu(-0.5 - r),
        ),
        lambda r: np.maximum(abs(r) - DELTA, 0),
        lambda r: cp.pos(cp.abs(r) - 0.5),
        (-1, 1),
    ),
    "square": Loss((jnp.square, lambda r: r * r, lambda r: r**2.0), np.square, cp.square, None),
    "logistic": Loss(
        (lambda r: jax.nn.softplus(r) + jax.nn.softplus(-r),),
        lambda r: _softplus(r) + _softplus(-r),
        lambda r: cp.logistic(r) + cp.logistic(-r),
        (-1, 1),
        lambda r: (np.tanh(r / 2), (1 - np.tanh(r / 2) ** 2) / 2),
    ),
}


class Penalty(NamedTuple):
    """A function of a weight and the coefficients. Its spellings get those as a list of arrays."""

    spellings: tuple[Function, ...]
    exact: Function
    cvx: Function
    lower: float = -np.inf
    upper: float = np.inf


def _each(function: Function) -> Function:
    return lambda weight, leaves: weight * sum(function(leaf).sum() for leaf in leaves)


def joined(function: Function) -> Function:
    def penalty(weight: Any, leaves: list[Any]) -> Any:
        flat = [leaf.ravel() for leaf in leaves]
        return weight * function(jnp.concatenate(flat) if flat[1:] else flat[0])

    return penalty


_BOX = penalties.bounds(-0.5, 1.5)
PENALTIES = {
    "none": Penalty((lambda weight, leaves: 0.0,), lambda w: 0, lambda w: 0),
    "l1": Penalty(
        (
            lambda weight, leaves: penalties.l1(weight)(leaves),
            _each(jnp.abs),
            joined(lambda w: jnp.linalg.norm(w, 1)),
        ),
        lambda w: abs(w).sum(),
        cp.norm1,
    ),
    "ridge": Penalty(
        (lambda weight, leaves: penalties.l2(2 * weight)(leaves), joined(lambda w: w @ w)),
        lambda w: w @ w,
        cp.sum_squares,
    ),
    "bounded net": Penalty(
        (
            lambda weight, leaves: (penalties.elastic_net(2 * weight) + _BOX)(leaves),
            _each(lambda w: jnp.where((w < -0.5) | (w > 1.5), jnp.inf, jnp.abs(w) + w**2 / 2)),
        ),
        lambda w: abs(w).sum() + w @ w / 2,
        lambda w: cp.norm1(w) + cp.sum_squares(w) / 2,
        lower=-0.5,
        upper=1.5,
    ),
    "nonnegative": Penalty(
        (lambda weight, leaves: penalties.bounds(0)(leaves),), lambda w: 0, lambda w: 0, lower=0.0
    ),
    "variation": Penalty(
        (
            joined(lambda w: jnp.abs(jnp.diff(w)).sum()),
            joined(lambda w: jnp.abs(jnp.convolve(w, jnp.array([1, -1], w.dtype), "valid")).sum()),
        ),
        lambda w: abs(np.diff(w)).sum(),
        lambda w: cp.norm1(cp.diff(w)),
    ),
}


class Rule(NamedTuple):
    """An exact penalty: a weight times how far a residual is from zero, or above it.

    One with `comparisons` is no penalty, but goes into `constraints=`.
    """

    spellings: tuple[Function, ...]
    exact: Function
    cvx: Function
    constraint: Function | None = None
    comparisons: tuple[Function, ...] = ()


RULES = {
    "none": Rule((lambda weight, r: 0.0,), lambda r: 0 * r, lambda r: 0 * r),
    "equal": Rule(
        (lambda w, r: w * jnp.abs(r).sum(), lambda w, r: jnp.abs(w * r).sum()),
        abs,
        cp.abs,
        lambda r: r == 0,
    ),
    "at most": Rule(
        (lambda w, r: w * jax.nn.relu(r).sum(), lambda w, r: jnp.maximum(w * r, 0).sum()),
        lambda r: np.maximum(r, 0),
        cp.pos,
        lambda r: r <= 0,
    ),
}
