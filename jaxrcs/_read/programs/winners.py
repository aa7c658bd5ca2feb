"""Maxima whose derivative does not depend on recognising the winner.

JAX's compares each entry with the result. XLA may compute an entry twice, a bit apart; then none is
equal to it, and the subgradient is NaN or zero.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from . import program
from .program import Eqn


def rule(eqn: Eqn, values: Sequence[Any]) -> Sequence[Any]:
    """For the gradient alone. Entries that tie share it equally, as in JAX."""
    if eqn.op not in ("max", "min", "reduce_max", "reduce_min") or not all(
        jnp.issubdtype(jnp.result_type(value), jnp.floating) for value in values
    ):
        return program.apply(eqn, values)
    fixed = [lax.stop_gradient(value) for value in values]
    (result,) = program.apply(eqn, fixed)
    moves = [jnp.where(jnp.isfinite(b), a - b, 0) for a, b in zip(values, fixed, strict=True)]
    sign = 1 if eqn.op.endswith("max") else -1
    if len(values) == 2:
        a, b = (sign * each for each in fixed)
        return [result + jnp.where(a > b, moves[0], jnp.where(a < b, moves[1], sum(moves) / 2))]
    axes = tuple(eqn.params["axes"])
    last = tuple(range(-len(axes), 0))
    t, move = (jnp.moveaxis(a, axes, last).reshape(*result.shape, -1) for a in (*fixed, *moves))
    index = lax.broadcasted_iota(jnp.int32, t.shape, t.ndim - 1)
    wins = (t == result[..., None]) | (index == (sign * t).argmax(-1, keepdims=True))
    return [result + jnp.where(wins, move, 0).sum(-1) / wins.sum(-1).astype(t.dtype)]
