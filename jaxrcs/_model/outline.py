"""What the numbers of convex piecewise terms show, where they are known before compiling.

A formula has more knots than its function, and each kind of ramp that they might have. The Huber
loss has room for seven ramps, and uses one.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .cones.ramps import Table, count_ramps
from .terms import Piecewise, Terms


class Outline(NamedTuple):
    knots: tuple[int, ...]  # at which the slope or the curvature changes
    has_bounds: bool
    ramps: tuple[int, ...]  # that exist, once the other knots are gone


def numbers(terms: Terms) -> tuple[Array, ...]:
    """Whether the terms are convex, and what else `outline` needs.

    The ramps of a repeated piece are counted with the first.
    """
    own = terms.elementwise
    if not isinstance(own, Piecewise):
        return (own.is_convex(None),)
    if own.is_smooth:
        return own.convex, jnp.array(False), *[jnp.zeros(0, bool)] * 2
    tables = [own.linear] if own.quadratic is None else [own.linear, own.quadratic]
    changes = jnp.stack([(table[1:] != table[:-1]).any(1) for table in tables]).any(0)
    ramps = Table.of(own)
    return own.convex, jnp.isinf(own.linear).any(), changes, (ramps.high > ramps.low).any(1)


def outline(convex: np.ndarray, *tables: np.ndarray) -> Outline | None:
    """None unless the terms are convex and piecewise quadratic."""
    if not (convex and tables):
        return None
    has_bounds, changes, exists = tables
    kinks, pieces = exists[: changes.size], exists[changes.size :]
    # One knot and one ramp stay in any case, so that a weight of zero makes no other program.
    kept = np.flatnonzero(changes) if changes.any() else np.arange(changes.size)[:1]
    if pieces.size and kept.size:
        pieces = np.array([run.any() for run in np.split(pieces, kept + 1)])
    live = np.flatnonzero([*kinks[kept], *pieces]) if kept.size else kept
    live = live if live.size else np.arange(kept.size)[:1]
    return Outline(tuple(kept.tolist()), bool(has_bounds), tuple(live.tolist()))


def trimmed(own: Piecewise, known: Outline) -> Piecewise:
    true = jnp.array(True)
    own = dataclasses.replace(
        own,
        convex=true,
        continuous=true,
        ramps=known.ramps,
        untrimmed=count_ramps(own),
        may_have_bounds=known.has_bounds,
    )
    if len(known.knots) < len(own.knots):
        knots = np.array(known.knots, int)
        pieces = np.append(0, knots + 1)
        quadratic = None if own.quadratic is None else own.quadratic[pieces]
        tables: dict[str, Any] = {"knots": own.knots[knots], "linear": own.linear[pieces]}
        own = dataclasses.replace(own, **tables, quadratic=quadratic)
    return own
