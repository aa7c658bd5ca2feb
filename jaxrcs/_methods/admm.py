"""ADMM on the split form of a problem: block sweeps, then a finish on the active set."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .._base.blocks import Partition
from .._base.checks import require_count
from .._base.control import ratio, select, when
from .._base.types import Point
from .._certify.status import RUNNING, Status
from .._linalg.normal import Normal
from .._structure.objective import Objective
from .._structure.split import Splitting
from .._terms import Numerical
from .base import Context, Engine, Method, Recipe, Report
from .certificate import assess, least_value
from .form import COLD, PROBE, UNJUDGED, Form, Iterate, finite
from .interior import blank, interior_step
from .majorise import majorised_epoch
from .newton import FIRST_DAMPING, newton_step
from .sweep import block_metric, sweep_epoch

_PATIENCE = 100  # Newton steps without progress before the run counts as stalled


class CoordinateADMM(Method):
    """ADMM for sums of elementwise terms of affine images of `x`, plus a separable penalty.

    An epoch takes a prox step on the terms, then sweeps the blocks of `x` in random order. Sweeps
    are slow to gain the last digits, so the run ends with epochs that treat `x` as one block and
    take a Newton step on the active set. Where those are cheap, it begins with them.

    Args:
        blocks: N, the number of blocks in a sweep. None picks it for the backend.
        finish: False never takes Newton steps.
    """

    blocks: int | None = eqx.field(static=True)
    finish: bool = eqx.field(static=True)
    _default_epochs: ClassVar[int] = 3000

    def __init__(self, blocks: int | None = None, *, finish: bool = True) -> None:
        self.blocks = None if blocks is None else require_count("blocks", blocks, 1)
        self.finish = bool(finish)

    def _recipe(self, objective: Objective) -> "ADMMRecipe":
        splitting = objective.structure.splitting
        if not isinstance(splitting, Splitting):
            raise ValueError(
                "CoordinateADMM needs a sum of elementwise terms of affine images of x, but "
                f"{splitting}. Use RCS, or method=None."
            )
        (n, d), cost = splitting.shape, _product_cost(splitting)
        normal = Normal.choose((n, d), cost, splitting.is_dense)
        if self.blocks is None:
            rows = max(n, 0 if splitting.is_dense else splitting.cut.tail_cost)
            partition = Partition.for_backend(d, rows, cost, objective.devices)
        else:
            partition = Partition(d, self.blocks)
        # Sweep for as long as some twenty Newton steps would take, unless those are cheap.
        cheap = self.blocks is None and (normal.cost <= 50 or normal.cost * cost <= 2e7)
        sweeps = 0 if cheap else min(max(2 * normal.cost, 150), 300)
        return ADMMRecipe(partition, normal, sweeps if self.finish else None)


def _product_cost(splitting: Splitting) -> int:
    n, d = splitting.shape
    return n * d if splitting.is_dense else splitting.cut.source_cost + splitting.cut.tail_cost + d


class ADMMRecipe(Recipe):
    partition: Partition = eqx.field(static=True)
    normal: Normal = eqx.field(static=True)
    sweeps: int | None = eqx.field(static=True)  # the epoch of the first Newton step

    def bind(self, objective: Objective) -> "ADMMEngine":
        form = Form.bind(objective, self.normal)
        return ADMMEngine(
            self, form, None if self.sweeps == 0 else block_metric(form, self.partition)
        )

    def describe(self, objective: Objective) -> dict[str, str]:
        splitting = objective.structure.splitting
        assert isinstance(splitting, Splitting)
        form = jax.eval_shape(lambda objective: Form.bind(objective, self.normal), objective)
        n, d = splitting.shape
        solve = {
            "columns": f"a {d} × {d} factorisation",
            "rows": f"a {n} × {n} factorisation",
            "iterative": "conjugate gradients",
        }[self.normal.form]
        stages = [
            f"sweeps (N = {self.partition.count}, block size {self.partition.width})",
            f"Newton steps on all of x, by {solve}",
        ]
        epochs = {0: stages[1], None: stages[0]}.get(
            self.sweeps, f"{self.sweeps} " + ", then ".join(stages)
        )
        kinds = (
            "numerical" if isinstance(t, Numerical) else "closed form" for t in (form.H, form.g)
        )
        return {
            "terms": f"{n:,} rows of {'a dense' if splitting.is_dense else 'an unformed'} matrix",
            "prox": "{} for the rows, {} for the entries of x".format(*kinds),
            "epochs": epochs,
        }

    def epoch_cost(self, objective: Objective) -> float:
        assert isinstance(objective.structure.splitting, Splitting)
        splitting = objective.structure.splitting
        products = 8 + (0 if self.sweeps is None else self.normal.cost)
        return products * _product_cost(splitting) + 100 * sum(splitting.shape)


class ADMMEngine(Engine):
    recipe: ADMMRecipe
    form: Form
    metric: Point | None

    @property
    def has_interior(self) -> bool:
        direct = self.recipe.sweeps is not None and self.form.normal.form != "iterative"
        return self.form.is_closed and direct

    def specialised(self) -> "ADMMEngine":
        form = dataclasses.replace(self.form, known_convex=bool(self.form.convex))
        return ADMMEngine(self.recipe, form, self.metric)

    def start(self, x: Point, nearby: Any) -> tuple[Iterate, Report]:
        form = self.form
        x = form.g.project(x)
        s = form.rows(x)
        value = form.value(x, s)
        y, z, one = jnp.zeros_like(s), jnp.zeros_like(x), jnp.ones_like(value)
        sigma, zero = form.natural_sigma(x, s, value), jnp.int32(0)
        report = Report.of(x, value, least_value(form, x, s, sigma), form.noise(x, s))
        state = Iterate(
            x,
            s,
            y,
            z,
            sigma=sigma,
            base_sigma=sigma,
            damping=one if self.recipe.sweeps != 0 else FIRST_DAMPING * one,
            steps=zero,
            anchor=(x, y),
            # Zero says nothing about where the minimum is, so a nonconvex problem starts from ℓ1.
            relaxed=(form.H.can_relax() | form.g.can_relax()) & (x == 0).all(),
            touch=(x, s),
            age=zero,
            idle=zero,
            inside=blank(form) if self.has_interior else None,
            margin=COLD * one,
        )
        if nearby is not None:
            most = (100 if self.recipe.sweeps == 0 else 1) * nearby.base_sigma
            sigma = jnp.minimum(nearby.sigma, most)
            warm = state._replace(y=nearby.y, z=-form.M._rmv(nearby.y), margin=UNJUDGED * one)
            warm = warm._replace(sigma=sigma, base_sigma=nearby.base_sigma)
            state = select(jnp.isfinite(form.norm(warm.y, warm.z) * sigma), warm, state)
        elif self.has_interior and self.recipe.sweeps == 0:
            # x may be the optimum already. One step from its own slopes would prove it.
            sharp = sigma * form.eps**-0.4
            y, z = form.H.prox(s, y, sharp).y, form.g.prox(x, z, form.tau(x, sharp)).y
            probe = state._replace(y=y, z=z, margin=min(form.eps**0.6, PROBE / 2) * one)
            state = select(form.convex & (x != 0).any(), probe, state)
        least = form.relaxed(state.relaxed).least_sigma(state)
        state = state._replace(sigma=jnp.maximum(state.sigma, least))
        return self._leave_saddle(state, value), report

    def epoch(self, state: Iterate, context: Context) -> tuple[Iterate, Report]:
        form, recipe = self.form, self.recipe

        def sweep() -> tuple[Iterate, Report]:
            assert self.metric is not None
            project = not self.has_interior  # which will do better for the same price
            relaxed = form.relaxed(state.relaxed)
            return sweep_epoch(relaxed, recipe.partition, self.metric, state, context, project)

        def finish() -> tuple[Iterate, Report]:
            begun = state
            if recipe.sweeps:
                begun = when(context.epoch == recipe.sweeps, lambda: self._hand_over(state), state)
            step = interior_step if self.has_interior else newton_step
            if form.is_closed and not form.known_convex:
                return self._watch(*majorised_epoch(step, form, begun, context), context)
            relaxed = form.relaxed(state.relaxed)
            new, candidate = step(relaxed, begun, context)
            return self._watch(new, assess(relaxed, begun, candidate, context), context)

        if recipe.sweeps is None or recipe.sweeps == 0:
            state, report = finish() if recipe.sweeps == 0 else sweep()
        else:
            state, report = jax.lax.cond(context.epoch < recipe.sweeps, sweep, finish)
        return (state, report) if form.known_convex else self._next_stage(state, report, context)

    def _hand_over(self, state: Iterate) -> Iterate:
        return state._replace(
            z=-self.form.M._rmv(state.y),
            damping=jnp.full_like(state.damping, FIRST_DAMPING),
            steps=jnp.int32(0),
            touch=(state.x, state.s),
            margin=jnp.full_like(state.margin, UNJUDGED),
        )

    def _watch(self, state: Iterate, report: Report, context: Context) -> tuple[Iterate, Report]:
        best = context.best
        margin = jnp.maximum(best.noise, 1e-3 * finite(best.value - best.lower))
        progress = (report.value < best.value - margin) | (report.lower > best.lower + margin)
        idle = jnp.where(progress, 0, state.idle + 1)
        stalled = (idle >= _PATIENCE) & (context.tol > 0)
        beyond = context.tol < self.form.eps**0.75
        halt = jnp.where(
            stalled, jnp.where(beyond, Status.PRECISION_LIMIT, Status.STALLED), RUNNING
        )
        halt = jnp.where(report.value < -(self.form.eps**-4), Status.DIVERGED, halt)
        return state._replace(idle=idle), report._replace(halt=halt.astype(jnp.int32))

    def _next_stage(
        self, state: Iterate, report: Report, context: Context
    ) -> tuple[Iterate, Report]:
        """End the relaxation once it is solved; leave a stationary point worse than the best."""
        form, best = self.form, context.best
        solved = state.relaxed & ((report.residual <= 1e-3) | (state.idle >= 20))
        worse = (report.residual <= context.tol) & (
            report.value > best.value + report.noise + context.tol * abs(best.value)
        )

        def restart() -> Iterate:
            x = jnp.where(solved, state.x, best.x)
            s, y = form.rows(x), jnp.zeros_like(state.y)
            sigma = jnp.where(
                solved, jnp.minimum(state.sigma, 100 * state.base_sigma), 10 * state.sigma
            )
            new = state._replace(
                x=x, s=s, anchor=(x, y), relaxed=jnp.array(False), steps=jnp.int32(0)
            )
            new = new._replace(
                y=jnp.where(solved, state.y, y), idle=jnp.where(solved, 0, state.idle)
            )
            new = new._replace(touch=(x, s), margin=jnp.full_like(state.margin, UNJUDGED))
            return new._replace(sigma=jnp.maximum(sigma, form.least_sigma(new)))

        report = report._replace(residual=jnp.where(state.relaxed, jnp.inf, report.residual))
        return when(solved | (worse & ~state.relaxed), restart, state), report

    def _leave_saddle(self, state: Iterate, value: jax.Array) -> Iterate:
        """Where all slopes vanish and the terms bend down, as at 0 in phase retrieval, step off."""
        form = self.form
        down = form.H.curvatures(state.s)[0].max() * form.norms + form.g.curvatures(state.x)[0]
        flat = (form.H.slope(state.s) == 0).all() & (down > 0).any() & ~form.convex & ~state.relaxed
        wiggle = jnp.sin(jnp.arange(1, state.x.size + 1, dtype=state.x.dtype) ** 1.5)
        x = form.g.project(state.x + 1e-2 * wiggle * jnp.sqrt(ratio(abs(value), down * down.size)))

        def step_off() -> Iterate:
            s = form.rows(x)
            return state._replace(x=x, s=s, touch=(x, s))

        return when(flat, step_off, state)
