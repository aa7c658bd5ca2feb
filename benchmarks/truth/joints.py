"""The maxima, norms and constraints that random objectives are made of."""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxrcs import penalties

from .terms import Function, Penalty, Rule, joined

K = 5  # of the largest
_BITS = 200  # of a square root


def _root(square: Any) -> Fraction:
    return Fraction(math.isqrt(int(square * 4**_BITS)), 2**_BITS)


class Total(NamedTuple):
    """What is made of the weighted losses of the rows: in JAX, on fractions, and in cvxpy.

    `cvx` gets the weights, the losses and the residuals. `losses` are those that it suits.
    """

    spellings: tuple[Function, ...]
    exact: Function
    cvx: Function
    losses: tuple[str, ...] = ()


def _weighted(function: Function) -> Function:
    return lambda w, losses, r: function(cp.multiply(w, losses))


def _pairs(w: np.ndarray, losses: Any, r: Any) -> Any:
    return cp.sum(cp.norm(cp.reshape(cp.multiply(w**0.5, r), (-1, 2), "C"), axis=1))


_LINEAR = "absolute", "quantile", "tube"
TOTALS = {
    "sum": Total((jnp.sum,), sum, lambda w, losses, r: w @ losses),
    "maximum": Total(
        (jnp.max, lambda v: -jnp.min(-v), lambda v: jnp.sort(v)[-1]),
        max,
        _weighted(cp.max),
        _LINEAR,
    ),
    "largest": Total(
        (
            lambda v: jax.lax.top_k(v, K)[0].sum(),
            lambda v: K * jnp.sort(v)[-K:].mean(),
            lambda v: -jnp.sort(-v)[:K].sum(),
        ),
        lambda v: sum(sorted(v)[-K:]),
        _weighted(lambda v: cp.sum_largest(v, K)),
        _LINEAR,
    ),
    "norm": Total(
        (lambda v: jnp.sqrt(v.sum()), lambda v: (jnp.ones_like(v) @ v) ** 0.5),
        lambda v: _root(sum(v)),
        lambda w, losses, r: cp.norm2(cp.multiply(w**0.5, r)),
        ("square",),
    ),
    "norms of pairs": Total(
        (
            lambda v: jnp.sqrt(v.reshape(-1, 2).sum(1)).sum(),
            lambda v: jnp.sqrt(jax.ops.segment_sum(v, np.arange(v.size) // 2, v.size // 2)).sum(),
        ),
        lambda v: sum(map(_root, v[::2] + v[1::2])),
        _pairs,
        ("square",),
    ),
    "maxima of pairs": Total(
        (lambda v: v.reshape(-1, 2).max(1).sum(), lambda v: jnp.maximum(v[::2], v[1::2]).sum()),
        lambda v: np.maximum(v[::2], v[1::2]).sum(),
        _weighted(lambda v: cp.sum(cp.maximum(v[::2], v[1::2]))),
        _LINEAR,
    ),
}


def _over_thirds(function: Function) -> Function:
    """The sum over groups of three; the last may be smaller."""
    return lambda w: sum(function(w[i : i + 3]) for i in range(0, w.size, 3))


_EXACT_GROUPS = _over_thirds(lambda w: _root(w @ w))
PENALTIES = {
    "groups": Penalty(
        (
            joined(lambda w: penalties.group_l2(1.0, np.arange(w.size) // 3)(w)),
            joined(_over_thirds(jnp.linalg.norm)),
            joined(
                lambda w: optax.safe_norm(
                    jnp.pad(w, (0, -w.size % 3)).reshape(-1, 3), 0, 2, 1
                ).sum()
            ),
        ),
        _EXACT_GROUPS,
        _over_thirds(cp.norm2),
    ),
    "sparse groups": Penalty(
        (joined(lambda w: (penalties.group_l2(1.0, np.arange(w.size) // 3) + penalties.l1())(w)),),
        lambda w: _EXACT_GROUPS(w) + abs(w).sum(),
        lambda w: _over_thirds(cp.norm2)(w) + cp.norm1(w),
    ),
    "largest": Penalty(
        (
            joined(lambda w: jnp.linalg.norm(w, jnp.inf)),
            joined(lambda w: jnp.maximum(w.max(), -w.min())),
        ),
        lambda w: abs(w).max(),
        cp.norm_inf,
    ),
}


def _constraint(*spellings: Function) -> Rule:
    """The first spelling serves cvxpy too."""
    return Rule((lambda weight, r: 0.0,), lambda r: 0 * r, lambda r: 0 * r, spellings[0], spellings)


RULES = {
    "equality": _constraint(
        lambda r: r == 0, lambda r: (r[0] == 0, -r[1] == 0), lambda r: (r <= 0) & (r >= 0)
    ),
    "inequality": _constraint(lambda r: r <= 0, lambda r: (-r >= 0).all(), lambda r: {"r": r < 0}),
}
