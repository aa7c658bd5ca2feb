"""An epoch of ADMM whose x-update is one sweep over the blocks in random order."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.blocks import Partition, Window
from .._base.control import ratio, when
from .._base.node import static
from .._base.types import Block, Count, Flag, Point, Rows, Scalar
from .._kernels.sweep import Plan, Swept, sweep
from .._model import Model, PrimalDual, rounding
from .._model.terms import Piecewise
from ..operators._stored import Stored
from .base import Context, Move, Origin, Rank, Step, next_sigma

_CHECK_EVERY = 5  # a certificate costs about as much as a sweep
_CERTIFY_EVERY = 5 * _CHECK_EVERY  # at the most, so that the scales of the best point stay fresh

_RESTLESS = 5  # times `tol`: with a sweep's σ, y may move so much more than in the test
_FEWEST = 30  # sweeps that it takes to show, roughly, which terms end on their kinks
_SETTLING_IN = 10  # sweeps that visit every column, while many have yet to leave their kinks
_PATIENCE = 5  # sweeps: a gap that falls by much in fewer is closed sooner by more of them
_OVER_RELAXATION = 1.5  # converges for convex terms at anything below 2
_POWER_STEPS = 4  # a step descends if the eigenvalue is right to a factor of two
_MOST_CHANGE = 5  # of σ at one check
_AT_REST = 4.0  # stands for ‖Δy‖ / (σ ‖Δx‖) when x has not moved, so that σ doubles
_SETTLING = 200  # epochs, after which the changes of σ fade: ADMM converges once it is fixed
_RESOLUTION = 0.6  # as a power of eps, the relative error that σ may cause in the multipliers
_RUNAWAY = 100  # times the size of f, by which the value may rise above the first


class SweepState(NamedTuple):
    sigma: Scalar
    least_sigma: Scalar
    caution: Scalar  # a factor on the metric, doubled whenever the sweeps run away
    anchor_x: Point  # x and y when σ was last tuned
    anchor_y: Rows


class Sweep(Step):
    partition: Partition | None = static()  # None for single columns, in one compiled loop
    most: int | None = static()  # epochs, after which a later step takes over
    metric: Point
    name: ClassVar[str] = "sweep"
    rank: ClassVar[Rank] = Rank.SWEEP
    is_local: ClassVar[bool] = True
    drifts: ClassVar[bool] = True

    @classmethod
    def of(cls, model: Model, partition: Partition | None, most: int | None) -> "Sweep":
        return cls(partition, most, _block_metric(model, partition))

    def describe(self, model: Model) -> str:
        blocks = self.partition or Partition(model.M.shape[1], model.M.shape[1])
        limit = "" if self.most is None else f"up to {self.most} "
        return f"{limit}sweeps (N = {blocks.count}, block size {blocks.width})"

    def enter(
        self, model: Model, point: PrimalDual, origin: Array | Origin, sigma: Scalar
    ) -> SweepState:
        return SweepState(sigma, model.eps * sigma, jnp.ones_like(sigma), point.x, point.y)

    def advance(self, model: Model, point: PrimalDual, state: SweepState, context: Context) -> Move:
        sigma = state.sigma
        scaling = sigma * state.caution * self.metric + 2 * model.g.curvatures(point.x)[0]
        y = model.H.prox(point.s, point.y, sigma).y
        r = point.y + jnp.where(model.convex, _OVER_RELAXATION, 1).astype(y.dtype) * (y - point.y)
        visit = self._by_columns if self.partition is None else self._by_blocks
        x, y = visit(model, point.x, r, sigma, scaling, context)
        swept = point._replace(x=x, s=point.s + (y - r) / sigma, y=y)

        def check() -> tuple[PrimalDual, SweepState, PrimalDual, Flag]:
            fresh = swept._replace(s=model.rows(x))
            candidate = fresh._replace(y=model.H.prox(fresh.s, y, sigma).y)
            error = rounding.of_all_rows(model, x, fresh.s, thorough=False)
            moved = jnp.linalg.norm(candidate.y - y) - sigma * error
            moving = moved > _RESTLESS * context.tol * jnp.linalg.norm(y)
            telling = _may_tell(model, moving, context)
            return *self._retune(model, fresh, state, error, context), candidate, telling

        due = (context.epoch + 1) % _CHECK_EVERY == 0
        spent = self.most is not None and context.age + 1 >= self.most
        slow = due & (context.age + 1 >= _FEWEST) & (context.waited >= _PATIENCE)
        return Move(*when(due, check, (swept, state, swept, jnp.array(False))), spent, slow)

    def _by_blocks(
        self, model: Model, x: Point, r: Rows, sigma: Scalar, scaling: Point, context: Context
    ) -> tuple[Point, Rows]:
        def step(j: Count, i: Count, window: Window, old: Block, r: Rows) -> tuple[Block, Rows]:
            gradient = model.M._block_rmv(window.start, window.width, r)
            new = model.g.block(window).prox(old, -gradient, window.read(scaling)).u
            new = window.only(new, old)
            return new, r + model.M._block_mv(window.start, sigma * (new - old))

        assert self.partition is not None
        order = self.partition.order(context.key, context.epoch, "shuffled")
        return self.partition.sweep(order, step, x, r)

    def _by_columns(
        self, model: Model, x: Point, r: Rows, sigma: Scalar, scaling: Point, context: Context
    ) -> tuple[Point, Rows]:
        """Entries that rest on a kink mostly stay there, so they are visited less often."""
        M, g = model.M, model.g
        assert isinstance(M, Stored) and isinstance(g, Piecewise)
        everywhere = ((context.epoch + 1) % _CHECK_EVERY == 0) | (context.age < _SETTLING_IN)
        plan = Plan(0, scaling, sigma, g.knots, g.linear, g.quadratic, context.seed())
        start = Swept(x, r, everywhere | ~g.is_on_knot(x))
        return sweep(M._lines(by_rows=False), start, plan, dual=False)[0][:2]

    def _retune(
        self, model: Model, point: PrimalDual, state: SweepState, error: Scalar, context: Context
    ) -> tuple[PrimalDual, SweepState]:
        """Move σ towards `‖Δy‖ / ‖Δx‖`, ever more gently. If the sweeps run away, damp them."""
        x, s, y, _ = point
        dx = jnp.sqrt((self.metric * (x - state.anchor_x) ** 2).sum())
        dy = jnp.linalg.norm(y - state.anchor_y)
        factor = jnp.sqrt(ratio(dy, dx * state.sigma, _AT_REST))
        factor = factor.clip(1 / _MOST_CHANGE, _MOST_CHANGE)
        factor **= (1 / (1 + (context.epoch / _SETTLING) ** 2)).astype(factor.dtype)
        # Beyond this σ, the rounding `error` of `s` would swamp the multipliers.
        limit = ratio(model.eps**_RESOLUTION * jnp.linalg.norm(y), error, state.sigma)
        tuned = state._replace(sigma=next_sigma(model, s, state, factor, limit))

        def back() -> tuple[PrimalDual, SweepState]:
            return model.point(context.best.x), state._replace(caution=2 * state.caution)

        ceiling = context.first + _RUNAWAY * (abs(context.first) + abs(context.best.value))
        if model.is_constrained:  # feasible points may be far higher
            ceiling = jnp.full_like(ceiling, jnp.inf)
        point, state = when(~(model.value(x, s) <= ceiling), back, (point, tuned))
        return point, state._replace(anchor_x=point.x, anchor_y=point.y)


def _may_tell(model: Model, moving: Flag, context: Context) -> Flag:
    """Whether a certificate may. A test of stationarity fails while f falls and `y` is `moving`."""
    if model.known_convex or model.joints:
        return jnp.array(True)
    stale = (context.epoch + 1) % _CERTIFY_EVERY == 0
    return model.convex | model.is_relaxed | ~moving | (context.idle > 0) | stale


def _block_metric(model: Model, partition: Partition | None) -> Point:
    """A diagonal that bounds each block's `MᵢᵀMᵢ`: its own, times the top eigenvalue."""
    if partition is None or partition.width == 1:
        return model.norms
    start = 1 + jax.random.normal(jax.random.key(0), (partition.width,), model.norms.dtype)

    def measure(j: Count, i: Count, window: Window, norms: Block, _: None) -> tuple[Block, None]:
        scale = window.only(jax.lax.rsqrt(window.read(model.norms)), 0.0)

        def power(_: Count, v: Block) -> Block:
            image = model.M._block_mv(window.start, scale * ratio(v, jnp.linalg.norm(v)))
            return scale * model.M._block_rmv(window.start, window.width, image)

        top = jnp.linalg.norm(jax.lax.fori_loop(0, _POWER_STEPS, power, start))
        return window.only(norms * jnp.maximum(top, 1), norms), None

    order = jnp.arange(partition.count, dtype=jnp.int32)
    return partition.sweep(order, measure, model.norms, None)[0]
