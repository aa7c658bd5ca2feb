"""Primitives with which an atom says what is unknown and what must hold. None is ever run."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive

from ..._base import symmetric
from ..._model.terms import Conic, Exponential, Semidefinite
from ..programs.rules import CONE

UNKNOWN, GIVEN = "jaxrcs_unknown", "jaxrcs_given"

_unknown_p, _given_p, _cone_p = map(Primitive, (UNKNOWN, GIVEN, CONE))
_unknown_p.def_abstract_eval(lambda value: jax.core.ShapedArray(value.shape, value.dtype))
_given_p.def_abstract_eval(lambda value, *conditions: value)
_cone_p.def_abstract_eval(lambda rows, kind: jax.core.ShapedArray(rows.shape, bool))


def unknown(value: Array) -> Array:
    """New unknowns, which stand for this `value`."""
    return _unknown_p.bind(value)


def given(value: Array, *conditions: Array) -> Array:
    """`value`; and wherever it is used, the `conditions` are constraints."""
    return _given_p.bind(value, *conditions)


def semidefinite(matrices: Array) -> Array:
    """The condition that they are. Only their lower triangles are read."""
    return in_cones(-symmetric.packed(matrices.reshape(-1, *matrices.shape[-2:])), Semidefinite)


def square_below(a: Array | float, b: Array | float, c: Array | float) -> Array:
    """The condition that `a² ≤ b c`, and that neither `b` nor `c` is negative."""
    return in_cones(-_stacked(b, 2**0.5 * a, c), Semidefinite)


def exp_below(a: Array | float, b: Array | float, c: Array | float) -> Array:
    """The condition that `b exp(a / b) ≤ c`, and that `b` is not negative."""
    return in_cones(-_stacked(a, b, c), Exponential)


def _stacked(*entries: Array | float) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*entries)).reshape(len(entries), -1)


def in_cones(rows: Array, kind: type[Conic]) -> Array:
    """The condition that the negative of each column lies in a cone."""
    return _cone_p.bind(rows, kind=kind)
