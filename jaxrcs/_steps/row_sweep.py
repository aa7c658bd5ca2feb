"""An epoch of prox steps on single multipliers: coordinate ascent on the dual.

Where g is strongly convex, the multipliers determine `x`, and a step reads one row. Most rows soon
settle on a straight piece of their term, and are skipped. A step follows the curvature that all
pieces of g share, which understates its gain; g's kinks act between epochs. One entry may be free,
as an intercept is. A spring ties it to where the last epoch left it.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.control import finite, ratio, when
from .._base.node import static
from .._base.types import Flag, Point, Rows, Scalar
from .._certify import stopping
from .._kernels.sweep import Plan, Swept, sweep
from .._model import Model, PrimalDual
from .._model.terms import Piecewise
from ..operators._stored import Stored
from .base import Context, Move, Origin, Rank, Step

# The most work in an epoch, in products. It grows by one with each, as fewer rows change sides.
_FIRST_PASSES, _MOST_PASSES = 2, 10
_SHARE = 0.01  # of the gain of its first pass, at which an epoch ends sooner
# Steps overshoot by this factor, which gains at anything below 2. Rows that outnumber the columns
# already undo each other's steps, and take none.
_OVER_RELAXATION = 1.4
_SPRING = 10  # times as stiff as the other entries are together
_CHECK_EVERY = 8  # epochs, at the most, between certificates
_NEWTON_STEPS = 8  # the sweeps end once they have cost as much
_NEWTON_PRODUCTS = 6  # that such a step takes beside its factorisation
_OVERHEAD = 30  # numbers that an epoch reads for each row and column, beside the matrix
_PATIENCE = 100  # epochs in which the gap does not fall by much


class RowSweepState(NamedTuple):
    sigma: Scalar
    work: Scalar  # numbers read so far


class RowSweep(Step):
    springs: Point
    weights: Point  # how x follows `−Mᵀy`
    curvatures: Rows
    product_cost: int = static()
    newton_cost: float = static()
    name: ClassVar[str] = "row_sweep"
    rank: ClassVar[Rank] = Rank.ROW_SWEEP
    by_rows: ClassVar[bool] = True
    needs_convexity: ClassVar[bool] = True
    is_local: ClassVar[bool] = True

    @staticmethod
    def fits(model: Model) -> bool:
        """Whether g may be strongly convex. Without kinks in H, one Newton step would do."""
        assert isinstance(model.g, Piecewise)
        return model.g.quadratic is not None and not model.H.is_smooth

    @classmethod
    def of(cls, model: Model, product_cost: int, newton_cost: float) -> "RowSweep":
        M, bend = model.M, _curvature(model)
        assert isinstance(M, Stored)
        give = jnp.where(model.empty, 0, ratio(model.norms, bend)).sum()
        springs = model.eps * bend
        if bend.size > 1:  # otherwise no entry is free, or all are
            springs = jnp.where(bend > 0, springs, _SPRING * ratio(model.norms, give, 1.0))
        weights = ratio(1.0, bend + springs)
        curvatures = M._squared_row_norms(jnp.broadcast_to(weights, model.norms.shape))
        curvatures = jnp.maximum(curvatures, model.eps**2 * give / M.shape[0])
        if M.shape[0] <= M.shape[1]:
            curvatures /= _OVER_RELAXATION
        return cls(springs, weights, curvatures, product_cost, newton_cost)

    def suits(self, model: Model, point: PrimalDual, sigma: Scalar) -> Flag:
        curved = (_curvature(model) > 0) & ~model.empty
        return model.convex & curved.any() & (_is_free(model).sum() <= 1)

    def describe(self, model: Model) -> str:
        return "sweeps over the rows if the penalty is strongly convex"

    def enter(
        self, model: Model, point: PrimalDual, origin: Array | Origin, sigma: Scalar
    ) -> RowSweepState:
        return RowSweepState(sigma, jnp.zeros_like(sigma))

    def advance(
        self, model: Model, point: PrimalDual, state: RowSweepState, context: Context
    ) -> Move:
        M, H, g, (anchor, s, y, z) = model.M, model.H, model.g, point
        assert isinstance(M, Stored) and isinstance(H, Piecewise)
        phase = context.age % _CHECK_EVERY
        z = when((phase == 0) & (y != 0).any(), lambda: -M._rmv(y), z)  # or its errors add up
        start = g.prox(anchor, z, self.springs).u
        trial = H.prox(s, y, 1 / self.curvatures)
        live = (context.age == 0) | (trial.y != y) | (trial.scaling != 0)
        passes = jnp.minimum(_FIRST_PASSES + context.age, _MOST_PASSES)
        tables, budget = (H.knots, H.linear, H.quadratic), passes * float(self.product_cost)
        plan = Plan(
            model.c, self.curvatures, -self.weights, *tables, context.seed(), budget, _SHARE
        )
        (y, image, _), work = sweep(M._lines(by_rows=True), Swept(y, start, live), plan, dual=True)
        z += (image - start) / self.weights
        x = g.prox(anchor, z, self.springs).u
        new = PrimalDual(x, model.rows(x), y, z)

        value = model.value(x, new.s)
        gap = H.gap(new.s, y).sum() + (self.springs * (x - anchor) ** 2).sum()
        wanted = stopping.wanted_gap(context.best._replace(value=value), context.tol)
        work += state.work + float(self.product_cost + _OVERHEAD * sum(M.shape))
        allowed = float(_NEWTON_STEPS * (self.newton_cost + _NEWTON_PRODUCTS * self.product_cost))
        spent = ~(work < allowed) | (context.waited >= _PATIENCE)
        spent |= ~jnp.isfinite(gap) | (context.best.gap <= stopping.rounding_gap(context.best))
        due = (gap <= wanted) | (phase == _CHECK_EVERY - 1) | spent
        balanced = when(due & _is_free(model).any(), lambda: _balanced(model, y), y)
        worse = spent & ~(value <= context.best.value)
        handed = when(worse, lambda: model.point(context.best.x, finite(y)), new)
        return Move(handed, RowSweepState(state.sigma, work), new._replace(y=balanced), due, spent)


def _curvature(model: Model) -> Array:
    """Of each term of g, or one for all."""
    assert isinstance(model.g, Piecewise)
    return model.g.least_curvature()


def _is_free(model: Model) -> Array:
    return ~(_curvature(model) > 0) & ~model.empty


def _balanced(model: Model, y: Rows) -> Rows:
    """A bound needs no pull on the free entry. The multipliers that have room take it away."""
    free = _is_free(model)
    column = model.M._mv(free.astype(y.dtype))
    room = jnp.minimum(model.H.room(y), abs(y).max())
    z = -model.M._rmv(y)
    excess = jnp.where(free, z - model.g.clip(z), 0).sum()
    return y + room * column * ratio(excess, (room * column**2).sum())
