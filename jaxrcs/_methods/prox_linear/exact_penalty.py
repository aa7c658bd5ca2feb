"""What `ProxLinear` charges for breaking each constraint. The penalties follow the multipliers."""

import jax.numpy as jnp

from ..._base.control import ratio
from ..._base.types import Flag, Rows, Scalar
from ..._model.terms import Terms
from ..._model.terms.elastic import is_constraint

_NATURAL = 10  # times the size of f, for a violation as large as the constraint's own terms
_LEAST, _MOST = 0.1, 1e3  # times that: for such a violation; for a constraint that needs no more
_MARGIN = 3  # times its multiplier
_SATURATED = 0.9  # of the penalty: such a multiplier would be larger if it could
_CURED = 0.5  # a step that leaves more of a violation is held back by the penalty
_NEGLIGIBLE = 1e-3  # of the natural penalty: a smaller multiplier bends nothing
_ABSURD = 100  # times its usual slope: a term has such a multiplier from a failed step
_RAISE, _DECAY = 5, 0.2


def renewed(
    penalties: Rows, starting: Flag, size: Scalar, terms: Rows, violation: Rows
) -> tuple[Rows, Rows]:
    """The natural penalties, from the `size` of f and each row's `terms`; and those to use."""
    natural = _NATURAL * ratio(size, terms, size)
    least = _LEAST * natural * ratio(violation, terms)
    return natural, jnp.where(starting, natural, jnp.maximum(penalties, least))


def next_penalties(
    natural: Rows, penalties: Rows, y: Rows, before: Rows, after: Rows, trusted: Flag
) -> tuple[Rows, Flag]:
    """From the violations `before` a step, and `after` it by a model that may not be `trusted`.

    Also whether the step bought its gain with more violation, and so should not be taken.
    """
    saturated = abs(y) >= _SATURATED * penalties
    cheap = (saturated & (after > _CURED * before)).any()
    bought = cheap & (penalties @ (after - before) > 0)
    raised = jnp.where((cheap & trusted) | bought, _RAISE * penalties, penalties)
    # A constraint that holds shows nothing of what it may yet need.
    kept = jnp.where(before > 0, 0, jnp.minimum(penalties, natural))
    least = jnp.maximum(jnp.minimum(_DECAY * penalties, _MOST * natural), kept)
    return jnp.where(saturated, raised, jnp.maximum(_MARGIN * abs(y), least)), bought


def have_moved(old: Rows, new: Rows, H: Terms, usual: Rows) -> Flag:
    """Whether some multiplier has changed by more than its own size, and than its `usual` one
    explains. For a constraint that is its natural penalty."""
    slack = jnp.where(is_constraint(H, old), _NEGLIGIBLE, _ABSURD) * usual
    return (abs(new - old) > jnp.minimum(abs(old), abs(new)) + slack).any()
