"""From the model back to the comparisons that the user wrote: their slacks and multipliers."""

import jax.numpy as jnp
from jax import Array

from .._base.control import ratio
from .._base.types import Point, Rows, Scalar
from .._model import Model
from .._model.terms import Constraints, Terms
from .objective import Objective
from .split import Splitting
from .terms.reading import Reading


def violation(objective: Objective, x: Point) -> Scalar:
    """The largest, in the user's own units and by the user's own comparisons."""
    worst = jnp.zeros((), x.dtype)
    for each in objective.structure.comparisons:
        slack = each.slack(objective.data, x)
        worst = jnp.maximum(worst, (abs(slack) if each.is_equality else slack).max())
    return worst


def in_users_units(splitting: Splitting, H: Terms, s: Rows) -> dict[Reading, Array]:
    """The slack of each comparison that has rows."""
    found: dict[Reading, Array] = {}
    for constraints, placement in H.find(Constraints):
        own = placement.scatter(placement.gather(s) * constraints.unit)
        found |= {each: own[span] for each, span in splitting.spans.items()}
    return found


def multipliers(objective: Objective, model: Model, x: Point, y: Rows) -> list[Array]:
    """One array for each result of `constraints`. Comparisons joined by `&` add up."""
    structure, data, splitting = objective.structure, objective.data, objective.structure.splitting
    assert isinstance(splitting, Splitting)
    found: dict[Reading, Array] = {}
    for constraints, placement in model.H.find(Constraints):
        own = placement.scatter(constraints.clip(placement.gather(y)) / constraints.unit)
        found |= {each: own[span] for each, span in splitting.spans.items()}
    if splitting.bounds:
        # The bounds bear what the other terms in x cannot, and those that are equally tight share.
        z = -model.gradient(x, y)
        force = z - splitting.terms(data, splitting.separable).least_slope(x, z)
        limits = [each.limits(data) for each in splitting.bounds]
        low, high = (model.g.project(jnp.full_like(x, sign * jnp.inf)) for sign in (-1, 1))
        end = jnp.where(force > 0, high, low)
        bearing = [
            (jnp.where(force[i] > 0, upper, lower) == end[i]) & jnp.isfinite(end[i])
            for i, lower, upper, _ in limits
        ]
        count = jnp.zeros_like(x)
        for each, bears in zip(limits, bearing, strict=True):
            count = count.at[each.entry].add(bears.astype(x.dtype))
        for bound, each, bears in zip(splitting.bounds, limits, bearing, strict=True):
            found[bound] = jnp.where(bears, ratio(ratio(force, count)[each.entry], each.slope), 0)
    return [
        sum(
            (each.spread(found[each]) for each in comparisons),
            jnp.zeros(structure.flow.avals[var].shape, x.dtype),
        )
        for var, comparisons in structure.constraints
    ]
