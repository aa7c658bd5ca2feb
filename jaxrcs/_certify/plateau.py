"""An unknown that f reads but does not feel may be anywhere, so no test shows that it is right."""

import jax.numpy as jnp
from jax import Array

from .._base.control import when
from .._base.types import Flag, Point, Rows
from .._model.terms import Terms
from .._read.objective import Objective
from .._read.reads import are_ignored, entries_read
from . import stopping
from .evidence import Evidence


def undetermined(
    objective: Objective, H: Terms, g: Terms, s: Rows, best: Evidence, unfelt: Array
) -> Array:
    """Those of the `unfelt` entries that void a claim about `best`, whose rows are `s`."""

    def read() -> Array:
        suspects = unfelt & entries_read(objective)
        return suspects & ~are_ignored(objective, best.x, suspects)

    unfelt &= ~_is_least(H, g, s, best)
    return when(unfelt.any(), read, unfelt)


def _is_least(H: Terms, g: Terms, s: Rows, best: Evidence) -> Flag:
    """Whether each term is at its own minimum, to rounding, so that no point can be lower."""
    if not (H.is_exact and g.is_exact):
        return jnp.array(False)

    def excess(terms: Terms, t: Point) -> Array:
        return jnp.where(terms.is_convex(None), terms.gap(t, jnp.zeros_like(t)).sum(), jnp.inf)

    return stopping.is_zero(excess(H, s) + excess(g, best.x), best)
