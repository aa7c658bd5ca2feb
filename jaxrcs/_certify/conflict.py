"""Which of the user's constraints a proof of infeasibility rests on."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.control import select
from .._base.types import Point, Rows
from .._model import Model
from .._read import constraints
from .._read.objective import Objective
from .._read.split import Splitting
from .._read.terms.comparisons import Box
from . import rays

_NEGLIGIBLE = 1e-9  # of the largest weight


def crossing(objective: Objective, force: Point | None = None) -> Array:
    """For each result of `constraints`, whether it has one of two bounds that cross. If none do,
    whether it has one that bears the `force`."""
    structure, splitting = objective.structure, objective.structure.splitting
    assert isinstance(splitting, Splitting)
    flags = [jnp.array(False)] * len(structure.source.constraints)
    if (box := splitting.box(objective.data)) is not None:
        crosses = box.lower > box.upper
        force = jnp.where(crosses.any(), 0, 0 if force is None else force)
        down, up = crosses | (force < 0), crosses | (force > 0)
        for each, owner in constraints.owners(structure).items():
            if each.is_bound:
                i, lower, upper, _ = each.limits(objective.data)
                bears = (down[i] & (lower == box.lower[i]) & (lower > -jnp.inf)) | (
                    up[i] & (upper == box.upper[i]) & (upper < jnp.inf)
                )
                flags[owner] |= bears.any()
    return jnp.stack(flags)


def conflict(objective: Objective, model: Model, x: Point, y: Rows, thorough: bool) -> Array:
    """The same, given the weights `y` of Farkas's lemma. A `thorough` search drops each result in
    turn, and keeps it out if the weights of the others can be repaired to a proof."""
    if not model.is_constrained:
        return crossing(objective)
    splitting, count = objective.structure.splitting, len(objective.structure.source.constraints)
    assert isinstance(splitting, Splitting)
    owners, of_rows = constraints.owners(objective.structure), np.full(y.size, count)
    for each, span in splitting.spans.items():
        of_rows[span] = owners.get(each, count)  # type: ignore[call-overload]

    def without(i: Array, carry: tuple[Array, Rows]) -> tuple[Array, Rows]:
        kept = carry[0].at[i].set(False)
        ends = _ends(
            objective, splitting, [kept[owners.get(each, count)] for each in splitting.bounds]
        )
        proved, y = rays.farkas(model, x, kept[of_rows] * carry[1], ends, is_thorough=True)
        return select(proved, (kept, y), carry)

    y, kept = jnp.where(model.g.domain_parts() == 0, 0, y), jnp.ones(count + 1, bool)
    if thorough:
        kept, y = lax.fori_loop(0, count, without, (kept, y))
    force, counts = -model.M._rmv(y), abs(y) > _NEGLIGIBLE * abs(y).max()
    force = jnp.where(force**2 > _NEGLIGIBLE**2 * model.norms * (y @ y), force, 0)
    of_y = jnp.zeros(count + 1, y.dtype).at[of_rows].add(counts.astype(y.dtype)) > 0
    return kept[:count] & (of_y[:count] | crossing(objective, force))


def _ends(objective: Objective, splitting: Splitting, kept: list[Array]) -> tuple[Point, Point]:
    """Of the range of each entry of x, under the penalty and the bounds that are `kept`."""
    data, far = objective.data, jnp.full(splitting.shape[1], jnp.inf, objective.dtype)
    penalty = splitting.terms(data, splitting.separable)
    lower, upper = penalty.project(-far), penalty.project(far)
    if not kept:
        return lower, upper
    limits = [
        own._replace(
            lower=jnp.where(flag, own.lower, -jnp.inf), upper=jnp.where(flag, own.upper, jnp.inf)
        )
        for own, flag in zip((each.limits(data) for each in splitting.bounds), kept, strict=True)
    ]
    box = Box.of(limits, far.size)
    return jnp.maximum(lower, box.lower), jnp.minimum(upper, box.upper)
