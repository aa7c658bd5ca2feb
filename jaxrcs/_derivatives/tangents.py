"""The tangents of `x` and of the value, or NaN where they cannot be vouched for."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.control import finite, ratio
from .._base.types import Flag, Point, Rows, Scalar
from .._model import Model, rounding, scales
from .._structure.objective import Objective
from .._structure.split import Split, Splitting
from .active_set import Side
from .system import Change, Reply, factor

Data = dict[int, Array]  # arrays of the objective's data, by position

# As powers of eps: how near the end of its range a multiplier counts as there; how nearly the
# optimality conditions must hold; and what the linear system may leave unsolved.
_MARGIN, _OPTIMAL, _SOLVED = 0.6, 0.5, 0.35
_ROUNDINGS = 16
_NUDGE = 32  # roundings, which is more than it takes for two knots to count as two


class Optimum(NamedTuple):
    """A primal-dual point of the model, and whether it stands for the solution at all."""

    model: Model
    x: Point
    y: Rows
    solved: Flag


@jax.jit
@jax.default_matmul_precision("highest")
def tangents(
    objective: Objective, optimum: Optimum, moving: Data, start: Point
) -> tuple[Point, Scalar, Scalar]:
    """Of `x`, of the value, and a NaN, along the tangents `moving` of the data and `start` of x0."""
    splitting, eps = objective.structure.splitting, optimum.model.eps
    assert isinstance(splitting, Splitting)

    def bind(chosen: Data) -> Split:
        return splitting.bind([chosen.get(i, a) for i, a in enumerate(objective.data)])

    chosen = _off_ties(bind, {i: objective.data[i] for i in moving}, eps)
    split = bind(chosen)
    model = dataclasses.replace(optimum.model, H=split.H, g=split.g)
    rows, entries, solve, optimal = _settle(model, optimum.x, optimum.y)

    def conditions(chosen: Data) -> tuple[Change, Scalar]:
        M, c, H, g, constant = bind(chosen)
        x, s = entries.t, M._mv(entries.t) + c
        value = rows.lagrangian(H, s) + entries.lagrangian(g, x) + constant
        return Change(rows.condition(H, s), entries.condition(g, x), M._rmv(rows.multiplier)), value

    _, linear = jax.linearize(conditions, chosen)

    # Validity cannot depend on the tangent, or reverse mode would have nothing linear to transpose.
    # So a random tangent of each array stands in for it, and a random answer tests for uniqueness.
    key, x = jax.random.key(0), entries.t
    planted = jax.random.normal(key, x.shape, x.dtype) / jnp.sqrt(model.norms)
    planting = Change(-rows.response(model.M._mv(planted)), -entries.response(planted), 0 * x)

    def trial(index: Array) -> tuple[Scalar, Scalar]:
        probe = {i: (index == i) * _noise(jax.random.fold_in(key, i), a) for i, a in chosen.items()}
        change = jax.tree.map(lambda a, b: a + (index < 0) * b, linear(probe)[0], planting)
        reply = solve(change)
        return reply.error, jnp.sqrt((model.norms * (reply.dx - planted) ** 2).mean())

    errors, misses = jax.lax.map(trial, jnp.array([-1, *chosen]))
    exists = optimum.solved & optimal & (errors[1:] <= eps**_SOLVED).all()
    unique = misses[0] <= eps**_SOLVED

    change, d_value = linear(moving)
    # Zero where there is a derivative. Elsewhere NaN, which in reverse reaches every input.
    total = sum((t.sum().real.astype(x.dtype) for t in moving.values()), start.sum())
    dx = solve(change).dx + total * jnp.where(exists & unique, 0, jnp.nan)
    return dx, d_value + total * jnp.where(exists, 0, jnp.nan), total * jnp.nan


def _off_ties(bind: Callable[[Data], Split], data: Data, eps: float) -> Data:
    """The data, moved in its last bits so that knots which only happen to coincide come apart.

    The derivative is then that from one side. It is the side on which the problem stays valid.
    """

    def nudged(sign: Array | float) -> Data:
        return {
            i: a + (sign * rank * _NUDGE * eps * jnp.where(a == 0, 1, finite(a))).astype(a.dtype)
            for rank, (i, a) in enumerate(data.items(), 1)
        }

    def is_valid(data: Data) -> Flag:
        _, c, H, g, _ = bind(data)
        slopes = H.slope(c).sum() + g.slope(jnp.zeros(1, c.dtype)).sum()
        return (H.domain_parts() == 1) & (g.domain_parts() == 1) & ~jnp.isnan(slopes)

    return nudged(jnp.where(is_valid(nudged(1.0)), 1.0, -1.0))


def _settle(model: Model, x: Point, y: Rows) -> tuple[Side, Side, Callable[[Change], Reply], Flag]:
    """Guess the active set, solve for the point that it implies, and test that point's optimality."""
    x, s, y, z = model.point(x, y)
    eps, roots = model.eps, jnp.sqrt(model.norms)
    sigma, usual = _scales(model, x, s, y)
    tau, margin = model.tau(x, sigma), eps**_MARGIN * usual
    rows = Side.of(model.H, s, y, sigma, margin)
    entries = Side.of(model.g, x, z, tau, margin * roots)
    solve = factor(model, rows, entries, sigma)

    balance = model.M._rmv(rows.multiplier) + entries.multiplier
    dx, dy, dz, _ = solve(Change(rows.misfit(s), entries.misfit(x), balance))
    x, s = x + dx, s + model.M._mv(dx)
    rows, entries = rows.corrected(s, dy), entries.corrected(x, dz)
    allowed, blur = eps**_OPTIMAL * usual, _ROUNDINGS * sigma * rounding.of_rows(model, x, s)
    balance = model.M._rmv(rows.multiplier) + entries.multiplier
    optimal = rows.holds(model.H, s, sigma, allowed + blur)
    optimal &= entries.holds(model.g, x, tau, allowed * roots + _ROUNDINGS * eps * tau * abs(x))
    optimal &= (abs(balance) <= allowed * roots).all()
    return rows, entries, solve, optimal


def _scales(model: Model, x: Point, s: Rows, y: Rows) -> tuple[Scalar, Scalar]:
    """The ratio of multipliers to distances, and the usual size of a multiplier."""
    size, reach = scales.measure(model, x, s, rounding.Effects(0 * s, 0 * x))
    slopes = model.norm(finite(model.H.slope(s)), finite(model.g.slope(x)))
    usual = (jnp.linalg.norm(y) + model.eps**0.5 * slopes) / y.size**0.5
    curvature = finite(jax.grad(lambda s: model.H.slope(s).sum())(s)).mean()
    sigma = jnp.maximum(ratio(usual, reach[0]), curvature)
    sigma = jnp.where(sigma > 0, sigma, scales.natural_sigma(model, x, s, size))
    return jnp.maximum(sigma, model.least_sigma(s)), jnp.where(usual > 0, usual, 1)


def _noise(key: Array, like: Array) -> Array:
    return jax.random.normal(key, like.shape, like.dtype)
