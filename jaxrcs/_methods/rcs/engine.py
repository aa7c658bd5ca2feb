"""An epoch of `RCS`: its block steps, and what steers and inspects them."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.blocks import Window
from ..._base.control import ratio, select, when
from ..._base.node import static
from ..._base.types import Block, Count, Flag, Point, PyTree, Scalar
from ..._certify.evidence import Evidence
from ..._certify.status import RUNNING, Status
from ..._model.terms import Terms
from ..._read.programs import winners
from ..._read.programs.trace import Lifted
from ..._read.rows.cache import Cache, Cached
from ..._steps.base import Context
from ...schedules import Polyak
from ..base import Engine, Finding, Parts
from . import level_rule
from .step_rule import StepRule, fill_metric, measure_metric
from .zero_subgradient import best_along, slope_around

if TYPE_CHECKING:
    from .method import RCSRecipe


class RCSState(NamedTuple):
    x: Point
    cache: Cache
    value: Scalar
    rule: StepRule | None
    optimizer: PyTree
    mean: tuple[Point, Scalar] | None  # the average iterate, and the sum of its weights
    use: Point | None = None  # each entry's share of the recent subgradients, for `level_rule`


class _Carry(NamedTuple):
    cache: Cache
    predicted: Scalar
    lag: Point | None
    optimizer: PyTree


class RCSEngine(Engine):
    recipe: "RCSRecipe"
    cached: Cached
    g: Terms | None
    g_constant: Scalar | float
    convex: Flag
    given: bool = static()  # whether the subgradient is the user's, not autodiff's

    def start(self, x: Point, nearby: Any) -> tuple[RCSState, Finding]:
        recipe = self.recipe
        x = self.project(x)
        cache, value = self._evaluate(x)
        subgradient = self._subgradient(x, cache)
        rule = optimizer = use = None
        if recipe.step_size is None:
            metric = fill_metric(measure_metric(self.cached, cache, x, jax.random.key(0)))
            rule = self._first_rule(value, subgradient, metric)
            use = jnp.ones_like(x) if recipe.by_level else None
        if recipe.optimizer:
            windows = jax.vmap(lambda i: recipe.partition.window(i).read(x))
            blocks = windows(jnp.arange(recipe.partition.count, dtype=jnp.int32))
            blocks = jnp.broadcast_to(blocks, (recipe.partition.count, recipe.partition.width))
            optimizer = jax.vmap(recipe.optimizer[0])(blocks)
        mean = (x, jnp.zeros_like(value)) if recipe.averages else None
        state = RCSState(x, cache, value, rule, optimizer, mean, use)
        halt = jnp.where(jnp.isfinite(subgradient).all(), RUNNING, Status.NAN_SUBGRADIENT)
        return state, Finding.of(Evidence.of(x, None, value), halt)

    def epoch(self, state: RCSState, context: Context) -> tuple[RCSState, Finding]:
        partition = self.recipe.partition
        order = partition.order(context.key, context.epoch, self.recipe.sampling)
        pulled, sizes = None, self._step_sizes(state, context.epoch)
        divisors: Any = state.rule.metric if state.rule else None
        if state.rule and state.use is not None:
            pulled = self.cached.pull_all(state.x, self._zeta(state.cache))
            g = pulled + _penalty_slope(self.g, state.x, -pulled)
            excess = state.value - context.best.value
            rest = excess - self.cached.tail(state.cache)[0].astype(excess.dtype)
            rule, use, size, divisors = level_rule.aim(state.rule, state.use, g, excess)
            state, sizes = state._replace(rule=rule, use=use), jnp.full_like(sizes, size)
        weights = jnp.cumsum(sizes)

        def step(
            j: Count, i: Count, window: Window, old: Block, carry: _Carry
        ) -> tuple[Block, _Carry]:
            r = pulled
            if r is None or partition.count > 1:
                r = self.cached.pull(window, old, self._zeta(carry.cache))
            alpha = sizes[j] if divisors is None else sizes[j] / window.read(divisors)
            if state.rule and state.use is not None and partition.count > 1:
                # Another piece may lead by now, for which the epoch's step is far too long.
                now = rest + self.cached.tail(carry.cache)[0].astype(old.dtype)
                own = window.only(r, 0), window.read(divisors), now
                alpha *= jnp.minimum(ratio(level_rule.longest(state.rule, *own), sizes[j]), 1)
            new, optimizer = self._move(i, window, old, r, alpha, carry.optimizer)
            new = window.only(new, old)
            predicted, lag = carry.predicted, carry.lag
            if state.rule and not self.recipe.by_level:
                predicted += ((new - old) ** 2 / alpha).sum()
            if lag is not None:  # Σ α_k x^k = (Σ α_k) x − Σ_k (α_0 + … + α_k) Δx^k
                lag = lag.at[window.start + jnp.arange(window.width)].add(weights[j] * (new - old))
            cache = self.cached.update(carry.cache, window, old, new)
            return new, _Carry(cache, predicted, lag, optimizer)

        lag = jnp.zeros_like(state.x) if state.mean else None
        optimizer = state.optimizer and (
            state.optimizer,
            _row(state.optimizer, order[0]),
            order,
            jnp.int32(1),
        )
        carry = _Carry(state.cache, jnp.zeros_like(state.value), lag, optimizer)
        x, carry = partition.sweep(order, step, state.x, carry)
        cache, value = self._evaluate(x)  # afresh, so that rounding errors do not pile up
        new = state._replace(
            x=x, cache=cache, value=value, optimizer=carry.optimizer and carry.optimizer[0]
        )
        if state.mean and carry.lag is not None:
            mean, weight = state.mean
            weight = weight + weights[-1]
            new = new._replace(
                mean=(mean + ratio(weights[-1] * (x - mean) - carry.lag, weight), weight)
            )
        broken = ~jnp.isfinite(value) | ~jnp.isfinite(x).all()
        halt = jnp.where(broken, Status.DIVERGED, RUNNING)
        if state.rule:
            new, halt = self._steer(state, new, carry.predicted, context)
        finding = Finding.of(Evidence.of(new.x, None, new.value), halt, busy=True)

        def inspect() -> tuple[RCSState, Finding]:
            """A NaN subgradient and a zero one both show at the point where the epoch began."""
            found, slope = self._inspect(state.x, state.cache, state.value)
            outcome = new, select(found.halt == RUNNING, finding, found)
            return when((slope != 0).any(), lambda: self._escape(new, slope, found), outcome)

        return when(broken | (x == state.x).all(), inspect, (new, finding))

    def review(self, state: RCSState, stored: Evidence, tol: Scalar | None) -> Evidence:
        return self._inspect(stored.x, *self._evaluate(stored.x))[0].evidence

    def parts(self, state: RCSState) -> Parts:
        kept = {"rule": state.rule, "optimizer": (state.optimizer,), "average": state.mean}
        return {"iterate": {"x": state.x, "value": state.value}, "use": state.use, **kept}

    def assemble(self, parts: Parts, fresh: RCSState) -> RCSState:
        x, value = parts["iterate"]["x"], parts["iterate"]["value"]
        kept = parts["rule"], parts["optimizer"][0], parts["average"]
        return RCSState(x, self.cached.read(x), value, *kept, parts.get("use", fresh.use))

    def resume(self, state: RCSState, anew: RCSState, stuck: Flag) -> RCSState:
        x = self.project(state.x)
        cache, value = self._evaluate(x)
        kept = state._replace(x=x, cache=cache, value=value)
        return select(stuck, anew._replace(mean=state.mean), kept)

    def project(self, x: Point) -> Point:
        return x if self.g is None else self.g.project(x)

    def is_supported(self) -> Flag:
        return jnp.array(True) if self.g is None else self.g.domain_parts() <= 1

    def average(self, state: RCSState) -> Point | None:
        return None if state.mean is None else state.mean[0]

    def _move(
        self, i: Count, window: Window, old: Block, r: Block, alpha: Array, optimizer: PyTree
    ) -> tuple[Block, PyTree]:
        g = None if self.g is None else self.g.block(window)
        if self.recipe.optimizer is None:
            if g is None:
                return old - alpha * r, None
            sigma = jnp.maximum(1 / alpha, 1.001 * g.curvatures(old)[0])
            return jnp.where(
                jnp.isnan(r), r, jnp.where(alpha > 0, g.prox(old, -r, sigma).u, old)
            ), None
        table, current, order, j = optimizer
        update, current = self.recipe.optimizer[1](r + _penalty_slope(g, old), current, old)
        table = jax.tree.map(lambda rows, row: rows.at[i].set(row), table, current)
        new = old + alpha * update
        following = _row(table, order.at[j].get(mode="clip"))  # after the write, as for x
        return new if g is None else g.project(new), (table, following, order, j + 1)

    def _step_sizes(self, state: RCSState, epoch: Count) -> Array:
        size, count = self.recipe.step_size, self.recipe.partition.count
        if isinstance(size, Lifted):
            dtype = jnp.result_type(int)
            first = jnp.minimum(epoch.astype(dtype), jnp.iinfo(dtype).max // count - 2) * count
            return jax.vmap(size)(first + jnp.arange(count, dtype=dtype))
        if isinstance(size, Polyak):
            excess = jnp.maximum(state.value - size.optimum, 0)
            squared_norm = (self._subgradient(state.x, state.cache) ** 2).sum()
            return jnp.full(count, ratio(excess, squared_norm), state.x.dtype)
        assert state.rule
        return jnp.full(count, state.rule.size)

    def _first_rule(self, value: Scalar, subgradient: Point, metric: Point) -> StepRule:
        if self.recipe.by_level:
            return level_rule.start(value, metric)
        return StepRule.start(value, subgradient, metric)

    def _steer(
        self, old: RCSState, new: RCSState, predicted: Scalar, context: Context
    ) -> tuple[RCSState, Array]:
        """Adapt the automatic step size, and go back to the best point after a bad epoch."""
        assert old.rule
        best = context.best
        if self.recipe.by_level:
            after = jnp.where(jnp.isfinite(new.x).all(), new.value, jnp.nan)
            (rule, undo), predicted = (
                level_rule.after_epoch(old.rule, after, best.value),
                old.rule.size,
            )
        else:
            rule, undo = old.rule.after_epoch(new.value, best.value, predicted)
        undone = old._replace(x=best.x, value=best.value)
        new = when(undo, lambda: undone._replace(cache=self.cached.read(best.x)), new)

        def remeasure() -> Point:
            key = jax.random.fold_in(jax.random.key(0), context.epoch)
            metric = measure_metric(self.cached, new.cache, new.x, key)
            return fill_metric(jnp.where(metric > 0, (metric + rule.metric) / 2, rule.metric))

        if not self.recipe.by_level:
            due = (context.epoch & (context.epoch + 1)) == 0
            rule = rule._replace(metric=when(due, remeasure, rule.metric))
        spent = (predicted <= self.eps * abs(best.value)) & (rule.cuts > old.rule.cuts)
        halt = jnp.where(spent & (context.tol > 0), Status.STALLED, RUNNING)
        return new._replace(rule=rule), halt

    def _inspect(self, x: Point, cache: Cache, value: Scalar) -> tuple[Finding, Point]:
        """A zero subgradient proves optimality if f is convex. Otherwise RCS is only stuck.

        Also returns the slope that points around `x` show where autodiff's is zero.
        """
        subgradient = self._subgradient(x, cache)
        zero, slope = (subgradient == 0).all(), jnp.zeros_like(x)
        if not self.given:
            slope = when(zero, lambda: self._slope_around(x), slope)
        halt = jnp.where(zero, Status.STALLED, RUNNING)
        halt = jnp.where(jnp.isfinite(subgradient).all(), halt, Status.NAN_SUBGRADIENT)
        gap = jnp.where(zero & (slope == 0).all() & self.convex, 0, jnp.inf).astype(x.dtype)
        return Finding.of(Evidence.of(x, None, value).with_gap(gap), halt, busy=True), slope

    def _slope_around(self, x: Point) -> Point:
        def gradient(x: Point) -> Point:
            return self.cached.pull_all(x, self._zeta(self.cached.read(x)))

        mean, error = slope_around(gradient, x, self.eps)
        slope = mean + _penalty_slope(self.g, x, -mean)
        return jnp.where(abs(slope) <= error, 0, slope)

    def _escape(self, state: RCSState, slope: Point, stuck: Finding) -> tuple[RCSState, Finding]:
        """Go down the `slope` that autodiff missed, if that leads lower."""
        project = self.project
        x = project(best_along(lambda x: self._evaluate(project(x))[1], state.x, -slope, self.eps))
        cache, value = self._evaluate(x)
        rule = state.rule and self._first_rule(value, slope, state.rule.metric)
        moved = state._replace(x=x, cache=cache, value=value, rule=rule)
        finding = Finding.of(Evidence.of(x, None, value), busy=True)
        return select(value < state.value, (moved, finding), (state, stuck))

    def _evaluate(self, x: Point) -> tuple[Cache, Scalar]:
        cache = self.cached.read(x)
        value = self.cached.tail(cache)[0] + self.g_constant
        return cache, (value if self.g is None else value + self.g.value(x).sum()).astype(x.dtype)

    def _zeta(self, cache: Cache) -> Cache:
        return jax.grad(lambda cache: self.cached.tail(cache, winners.rule)[1])(cache)

    def _subgradient(self, x: Point, cache: Cache) -> Point:
        """A full subgradient, with the penalty's share chosen to make it small."""
        r = self.cached.pull_all(x, self._zeta(cache))
        return r + _penalty_slope(self.g, x, -r)


def _penalty_slope(g: Terms | None, x: Array, nearest: Array | float = 0.0) -> Array | float:
    return 0.0 if g is None else g.least_slope(x, nearest)


def _row(table: PyTree, i: Count) -> PyTree:
    return jax.tree.map(lambda rows: rows[i], table)
