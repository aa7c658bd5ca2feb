"""Derivatives of a solution, by implicit differentiation of its optimality conditions.

At a solution each row, and each entry of x, either sits on a kink or has the slope of its piece.
As the data move, the first kind follow their kinks, the second keep their slopes, and `Mᵀy + z`
stays zero. That is a linear system for the tangent of x. No iteration of the solver enters it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.control import ratio
from .._base.types import Flag, Point, PyTree, Rows, Scalar
from .._certify.status import Status
from .._methods.admm import ADMMEngine
from .._methods.base import Engine
from .._methods.form import Form, Iterate, finite
from .._structure.objective import Objective
from .._structure.split import Splitting
from .._terms import Terms
from . import driver

_REFINEMENTS = 12
_POLISH_EPOCHS = 1000


def differentiable(
    objective: Objective, x0: PyTree, engine: Engine, state: driver.State, tol: Scalar, reason: str
) -> tuple[Point, Scalar, Scalar]:
    """The best point and value with their derivatives, and a zero whose derivative is NaN."""

    @jax.custom_jvp
    def result(
        objective: Objective, x0: Point, engine: Engine, state: driver.State, tol: Scalar
    ) -> tuple[Point, Scalar, Scalar]:
        return state.best.x, state.best.value, jnp.zeros_like(state.best.value)

    def rule(primals: PyTree, tangents: PyTree) -> PyTree:
        objective, x0, engine, state, tol = primals
        if not isinstance(engine, ADMMEngine):
            raise TypeError(
                f"This solve ran RCS ({reason}), and differentiating subgradient steps gives wrong "
                "answers. Write f so that CoordinateADMM applies, or put jax.lax.stop_gradient "
                "around the data and x0."
            )
        zero = jax.custom_derivatives.SymbolicZero
        moving = {i: t for i, t in enumerate(tangents[0].data) if not isinstance(t, zero)}
        start = jnp.zeros_like(x0) if isinstance(tangents[1], zero) else tangents[1]
        converged = driver.judge(state.best, tol) == Status.CONVERGED
        # The active set must be certain, which takes more digits than the caller asked for.
        polished, _, _ = driver.advance(engine, state, engine.form.eps**0.75, _POLISH_EPOCHS)
        # On a nonconvex problem that may lead on to another point, whose derivative is not x's.
        drift = abs(polished.last_value - state.best.value)
        near = drift <= 100 * (tol * abs(state.best.value) + state.best.noise)
        converged &= engine.form.convex | near
        moved = _tangents(objective, engine.form, polished.method, converged, moving, start)
        return result(*primals), moved

    result.defjvp(rule, symbolic_zeros=True)
    return result(objective, objective.layout.flatten(x0), engine, state, tol)


class _Side(NamedTuple):
    """The rows, or the entries of x, at the solution."""

    t: Array
    multiplier: Array
    on_kink: Array
    curvature: Array

    @classmethod
    def of(cls, terms: Terms, t: Array, y: Array, sigma: Array, margin: Array) -> "_Side":
        """A multiplier within `margin` of the end of its kink's slopes holds nothing in place."""
        prox = terms.prox(t, y, sigma)
        on_kink = prox.stiffness == sigma
        for shift in (-margin, margin):
            on_kink &= terms.prox(t, y + shift, sigma).stiffness == sigma
        curvature = finite(jax.grad(lambda t: terms.slope(t).sum())(prox.u))
        return cls(prox.u, prox.y, on_kink, curvature)

    def condition(self, terms: Terms, t: Array) -> Array:
        """The distance from the kink, or else the slope."""
        t = self.t + t - jax.lax.stop_gradient(t)
        return jnp.where(self.on_kink, t - terms.kink(self.t), terms.slope(t))

    def lagrangian(self, terms: Terms, t: Array) -> Scalar:
        t = self.t + t - jax.lax.stop_gradient(t)
        at = jnp.where(self.on_kink, terms.kink(self.t), t)
        return (terms.value(at) + self.multiplier * (t - at)).sum()

    def response(self, dt: Array) -> Array:
        """What a move `dt` does to `condition`."""
        return jnp.where(self.on_kink, dt, self.curvature * dt)


Change = tuple[Rows, Point, Point]  # of the rows' condition, the entries' condition, and Mᵀy


@jax.jit
@jax.default_matmul_precision("highest")
def _tangents(
    objective: Objective,
    form: Form,
    state: Iterate,
    converged: Flag,
    moving: dict[int, Array],
    start: Point,
) -> tuple[Point, Scalar, Scalar]:
    splitting, M, eps = objective.structure.splitting, form.M, form.eps
    assert isinstance(splitting, Splitting)
    x, s, y, z = state.x, state.s, state.y, -M._rmv(state.y)
    size = jnp.linalg.norm(y)
    sigma = ratio(size, jnp.linalg.norm(s - form.c) + jnp.linalg.norm(s))
    sigma = jnp.maximum(jnp.where(sigma > 0, sigma, state.base_sigma), form.least_sigma(state))
    margin = eps**0.6 * jnp.where(size > 0, size / y.size**0.5, 1)
    rows = _Side.of(form.H, s, y, sigma, margin)
    entries = _Side.of(form.g, x, z, form.tau(x, sigma), margin * jnp.sqrt(form.norms))
    x = entries.t

    def conditions(chosen: dict[int, Array]) -> tuple[Change, Scalar]:
        M, c, H, g, constant = splitting.bind(
            [chosen.get(i, a) for i, a in enumerate(objective.data)]
        )
        s = M._mv(x) + c
        value = rows.lagrangian(H, s) + entries.lagrangian(g, x) + constant
        return (rows.condition(H, s), entries.condition(g, x), M._rmv(y)), value

    chosen = {i: objective.data[i] for i in moving}
    _, linear = jax.linearize(conditions, chosen)
    solve = _system(form, rows, entries, sigma)

    # Validity cannot depend on the tangent, or reverse mode would have nothing linear to
    # transpose. So a random tangent stands in for it, and a random answer tests for uniqueness.
    keys = jax.random.split(jax.random.key(0), len(chosen) + 1)
    probe = {i: _noise(key, a) for key, (i, a) in zip(keys[1:], chosen.items(), strict=True)}
    planted = jax.random.normal(keys[0], x.shape, x.dtype) / jnp.sqrt(form.norms)
    planting = -rows.response(M._mv(planted)), -entries.response(planted), jnp.zeros_like(x)
    trials = jax.tree.map(lambda *both: jnp.stack(both), linear(probe)[0], planting)
    found, errors = jax.vmap(solve)(trials)
    exists = converged & (errors[0] <= eps**0.35)
    unique = (form.norms * (found[1] - planted) ** 2).mean() <= eps**0.7

    change, d_value = linear(moving)
    # Zero where there is a derivative. Elsewhere NaN, which in reverse reaches every input.
    total = sum((t.sum().real.astype(x.dtype) for t in moving.values()), start.sum())
    dx = solve(change)[0] + total * jnp.where(exists & unique, 0, jnp.nan)
    return dx, d_value + total * jnp.where(exists, 0, jnp.nan), total * jnp.nan


def _noise(key: Array, like: Array) -> Array:
    size = abs(finite(like)).mean()
    return jax.random.normal(key, like.shape, like.dtype) * jnp.where(size > 0, size, 1)


def _system(
    form: Form, rows: _Side, entries: _Side, sigma: Scalar
) -> Callable[[Change], tuple[Point, Scalar]]:
    """The method of multipliers on the tangent problem: kinks become very stiff springs."""
    M, sides = form.M, (rows, entries)
    sharp = sigma * (1e3 if form.normal.form == "iterative" else form.eps**-0.35)
    W = jnp.where(rows.on_kink, sharp, jnp.maximum(rows.curvature, 0))
    D = jnp.where(entries.on_kink, sharp * form.norms, entries.curvature)
    D = jnp.where(D > 0, D, max(form.normal.floor(form.eps), form.eps) * sharp * form.norms)
    normal = form.normal.factor(M, W, D)

    def misfits(dx: Point, change: Change) -> Sequence[Array]:
        return rows.response(M._mv(dx)) + change[0], entries.response(dx) + change[1]

    def solve(change: Change) -> tuple[Point, Scalar]:
        """The tangent of x, and the relative error that it leaves in the conditions."""

        def refine(carry: Change, _: None) -> tuple[Change, None]:
            dy, dz, dx = carry
            dy, dz = (
                jnp.where(side.on_kink, old + stiff * misfit, misfit)
                for side, old, stiff, misfit in zip(
                    sides, (dy, dz), (W, D), misfits(dx, change), strict=True
                )
            )
            step, image = normal(-M._rmv(dy) - dz - change[2])
            return (dy + image, dz + D * step, dx + step), None

        zeros = jax.tree.map(jnp.zeros_like, change)
        (dy, dz, dx), _ = jax.lax.scan(refine, zeros, length=_REFINEMENTS)

        def error(dy: Rows, dz: Point, dx: Point) -> Scalar:
            left, right = misfits(dx, change)
            off = form.norm(left * rows.on_kink, right * entries.on_kink * form.norms)
            dy, dz = jnp.where(rows.on_kink, dy, left), jnp.where(entries.on_kink, dz, right)
            return sigma * off + form.norm(0.0, M._rmv(dy) + dz + change[2])

        exact = jnp.where(entries.on_kink, -change[1], dx)
        return exact, ratio(error(dy, dz, dx), error(*zeros))

    return solve
