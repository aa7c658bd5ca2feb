"""What the numbers of convex piecewise terms show, where they are known before compiling.

A formula has more knots than its function, and each kind of ramp that they might have. The Huber
loss has room for seven ramps, and uses one.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .base import Terms
from .piecewise import Piecewise
from .ramps import Ramps


class Outline(NamedTuple):
    knots: tuple[int, ...]  # at which the slope or the curvature changes
    ramps: tuple[int, ...]  # that exist, once the other knots are gone


def numbers(terms: Terms) -> tuple[Array, Array, Array] | None:
    """For `outline`. The ramps of a repeated piece are counted with the first."""
    own = terms.elementwise
    if not isinstance(own, Piecewise):
        return None
    tables = [own.linear] if own.quadratic is None else [own.linear, own.quadratic]
    changes = jnp.stack([(table[1:] != table[:-1]).any(1) for table in tables]).any(0)
    ramps = Ramps.of(own)
    return own.convex, changes, (ramps.high > ramps.low).any(1)


def outline(found: tuple[np.ndarray, ...] | None) -> Outline | None:
    """None unless the terms are convex and piecewise quadratic."""
    if found is None or not found[0]:
        return None
    _, changes, exists = found
    kinks, pieces = exists[: changes.size], exists[changes.size :]
    kept = np.flatnonzero(changes)
    if pieces.size and kept.size:
        pieces = np.array([run.any() for run in np.split(pieces, kept + 1)])
    live = np.flatnonzero([*kinks[kept], *pieces]) if kept.size else kept
    return Outline(tuple(kept.tolist()), tuple(live.tolist()))


def trimmed(terms: Terms, known: Outline) -> Terms:
    own = terms.elementwise
    assert isinstance(own, Piecewise)
    knots = np.array(known.knots, int)
    pieces = np.append(0, knots + 1)
    quadratic = None if own.quadratic is None else own.quadratic[pieces]
    tables: dict[str, Any] = {
        "knots": own.knots[knots],
        "linear": own.linear[pieces],
        "quadratic": quadratic,
    }
    return terms.with_elementwise(dataclasses.replace(own, **tables, ramps=known.ramps))
