"""From the model back to the comparisons that the user wrote: their slacks and multipliers."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base.control import ratio
from .._base.placement import Placement
from .._base.types import Point, Rows, Scalar
from .._model import Model
from .._model.terms import Conic, Constraints, Terms
from .objective import Objective
from .programs.program import Var
from .split import Splitting
from .structure import Structure
from .terms.comparisons import Comparison
from .terms.reading import Reading


def violation(objective: Objective, x: Point) -> Scalar:
    """The largest, in the user's own units and by the user's own comparisons."""
    worst = jnp.zeros((), x.dtype)
    for each in objective.structure.source.comparisons:
        slack = objective.slack(each, x)
        worst = jnp.maximum(worst, (abs(slack) if each.is_equality else slack).max())
    return worst


def in_users_units(splitting: Splitting, H: Terms, s: Rows) -> dict[Reading, Array]:
    """The slack of each comparison that has rows."""
    found: dict[Reading, Array] = {}
    for constraints, placement in _comparisons(H):
        own = placement.scatter(placement.gather(s) * constraints.unit)
        found |= {each: own[span] for each, span in splitting.spans.items()}
    return found


def multipliers(objective: Objective, model: Model, x: Point, y: Rows) -> list[Array]:
    """One array for each result of `constraints`. Comparisons joined by `&` add up."""
    splitting, data = objective.structure.splitting, objective.data
    assert isinstance(splitting, Splitting)
    found = _of_rows(splitting, model.H, y)
    if splitting.bounds:  # they bear what the other terms in x cannot
        z = -model.gradient(x, y)
        force = z - splitting.terms(data, splitting.separable).least_slope(x, z)
        end = model.g.project(jnp.where(force > 0, jnp.inf, -jnp.inf).astype(x.dtype))
        found |= _of_bounds(splitting, data, force, end)
    return _of_results(objective, x, found)


def _of_rows(splitting: Splitting, H: Terms, y: Rows) -> dict[Reading, Array]:
    found: dict[Reading, Array] = {}
    for constraints, placement in _comparisons(H):
        own = placement.scatter(constraints.clip(placement.gather(y)) / constraints.unit)
        found |= {each: own[span] for each, span in splitting.spans.items()}
    return found


def _of_bounds(
    splitting: Splitting, data: Sequence[Any], force: Point, end: Point
) -> dict[Reading, Array]:
    """The bounds that lie at the `end` towards which x is forced share that force."""
    limits = [each.limits(data) for each in splitting.bounds]
    bearing = [
        (jnp.where(force[i] > 0, upper, lower) == end[i]) & jnp.isfinite(end[i])
        for i, lower, upper, _ in limits
    ]
    count = jnp.zeros_like(force)
    for each, bears in zip(limits, bearing, strict=True):
        count = count.at[each.entry].add(bears.astype(force.dtype))
    return {
        bound: jnp.where(bears, ratio(ratio(force, count)[each.entry], each.slope, 0.0), 0)
        for bound, each, bears in zip(splitting.bounds, limits, bearing, strict=True)
    }


def _of_results(objective: Objective, x: Point, found: dict[Reading, Array]) -> list[Array]:
    source = objective.structure.source
    if objective.structure.lifting is not None:
        found = _of_users(objective, x, found)
    return [
        sum(
            (each.spread(found[each]) for each in comparisons),
            jnp.zeros(source.flow.avals[var].shape, x.dtype),
        )
        for var, comparisons in source.constraints
    ]


def owners(structure: Structure) -> dict[Comparison, int]:
    """For the comparisons that stand for one of the user's, its place among the results."""
    results = enumerate(structure.source.constraints)
    found = {each: i for i, (_, comparisons) in results for each in comparisons}
    if structure.lifting is None:
        return found
    return {part: found[users] for users, parts in parts_of(structure).items() for part in parts}


def parts_of(structure: Structure) -> dict[Comparison, list[Comparison]]:
    """For each of the user's comparisons, those of the lifted problem that stand for it."""
    assert structure.lifting is not None
    by_leaf = {each.leaf: each for each in structure.comparisons}
    routes = structure.lifting.routes.items()
    return {users: [by_leaf[part] for part in route.parts] for users, route in routes}


def _of_users(objective: Objective, x: Point, found: dict[Reading, Array]) -> dict[Reading, Array]:
    """A multiplier is the slope of the Lagrangian in the comparison's limit."""
    structure, flow, result = objective.structure, objective.structure.flow, dict[Reading, Array]()
    assert structure.lifting is not None
    for users, parts in parts_of(structure).items():
        if (shift := structure.lifting.routes[users].shift) is None:
            result[users] = found[parts[0]]
            continue

        def slacks(
            zeros: Array, shift: Var = shift, parts: list[Comparison] = parts
        ) -> list[Array]:
            known = {flow.x: x, shift: zeros}
            return [each.difference(each.sides, objective.data, known) for each in parts]

        _, pull = jax.vjp(slacks, jnp.zeros(*flow.avals[shift]))
        result[users] = -pull([found[each] for each in parts])[0].ravel() + 0.0
    return result


def _comparisons(H: Terms) -> Iterator[tuple[Constraints, Placement]]:
    return (found for found in H.find(Constraints) if not isinstance(found[0], Conic))
