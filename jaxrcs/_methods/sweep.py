"""An epoch of ADMM whose x-update is one sweep over the blocks in random order."""

import jax
import jax.numpy as jnp

from .._base.blocks import Partition, Window
from .._base.control import ratio, when
from .._base.types import Block, Count, Point, Rows
from .base import Context, Report
from .certificate import Candidate, assess
from .form import Form, Iterate

_CHECK_EVERY = 5
_OVER_RELAXATION = 1.5


def block_metric(form: Form, partition: Partition) -> Point:
    """A diagonal that bounds each block's `MᵢᵀMᵢ`: its own, times the top eigenvalue.

    A step descends if the eigenvalue is right to a factor of two, so a few power steps do.
    """
    if partition.width == 1:
        return form.norms
    start = 1 + jax.random.normal(jax.random.key(0), (partition.width,), form.norms.dtype)

    def measure(j: Count, i: Count, window: Window, norms: Block, _: None) -> tuple[Block, None]:
        scale = window.only(jax.lax.rsqrt(window.read(form.norms)), 0.0)

        def power(_: Count, v: Block) -> Block:
            image = form.M._block_mv(window.start, scale * ratio(v, jnp.linalg.norm(v)))
            return scale * form.M._block_rmv(window.start, window.width, image)

        top = jnp.linalg.norm(jax.lax.fori_loop(0, 4, power, start))
        return window.only(norms * jnp.maximum(top, 1), norms), None

    order = jnp.arange(partition.count, dtype=jnp.int32)
    return partition.sweep(order, measure, form.norms, None)[0]


def sweep_epoch(
    form: Form, partition: Partition, metric: Point, state: Iterate, context: Context, project: bool
) -> tuple[Iterate, Report]:
    """`project` says whether the certificate may pay for a linear solve."""
    sigma = state.sigma
    stiffness = sigma * state.damping * metric + 2 * form.g.curvatures(state.x)[0]

    def step(j: Count, i: Count, window: Window, old: Block, r: Rows) -> tuple[Block, Rows]:
        gradient = form.M._block_rmv(window.start, window.width, r)
        new = window.only(form.g.block(window).prox(old, -gradient, window.read(stiffness)).u, old)
        return new, r + form.M._block_mv(window.start, sigma * (new - old))

    y = form.H.prox(state.s, state.y, sigma).y
    r = state.y + jnp.where(form.convex, _OVER_RELAXATION, 1).astype(y.dtype) * (y - state.y)
    order = partition.order(context.key, context.epoch, "shuffled")
    x, y = partition.sweep(order, step, state.x, r)
    new = state._replace(x=x, s=state.s + (y - r) / sigma, y=y)

    def check() -> tuple[Iterate, Report]:
        s = form.rows(x)
        report = assess(form, state, Candidate(x, s, form.H.prox(s, y, sigma).y), context, project)
        return _retune(form, metric, new._replace(s=s), report, context), report

    unchecked = Report.of(x, form.value(x, new.s), noise=context.best.noise)
    due = (context.epoch + 1) % _CHECK_EVERY == 0
    return when(due, check, (new, unchecked))


def _retune(form: Form, metric: Point, state: Iterate, report: Report, context: Context) -> Iterate:
    """Move σ towards `‖Δy‖ / ‖Δx‖`, ever more gently. If the sweeps run away, damp them."""
    dx = jnp.sqrt((metric * (state.x - state.anchor[0]) ** 2).sum())
    dy = jnp.linalg.norm(state.y - state.anchor[1])
    factor = jnp.sqrt(ratio(dy, dx * state.sigma, 4.0)).clip(0.2, 5)
    factor **= (1 / (1 + (context.epoch / 200) ** 2)).astype(factor.dtype)
    # Beyond this σ, the rounding errors of `s` would swamp the multipliers.
    rounding = jnp.linalg.norm(form.uncertainty(state.x, state.s))
    limit = ratio(form.eps**0.6 * jnp.linalg.norm(state.y), rounding, state.sigma)
    sigma = form.next_sigma(state, factor, limit)
    best = context.best
    runaway = ~(report.value <= context.first + 100 * (abs(context.first) + abs(best.value)))

    def back() -> Iterate:
        y = jnp.zeros_like(state.y)
        return state._replace(x=best.x, s=form.rows(best.x), y=y, damping=2 * state.damping)

    state = when(runaway, back, state._replace(sigma=sigma))
    return state._replace(anchor=(state.x, state.y))
