"""Choose the rows and columns of a working set. Its size is fixed before compiling."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._base.control import finite, ratio
from .._base.sampling import usual
from .._base.types import Flag, Point, Rows, Scalar
from .._linalg.dense import factor
from .._model import Model
from .._model.terms import Piecewise, around
from ..operators._stored import Stored

_PROBES = 8  # products that estimate the leverages, each to a factor of about two
_UNDETERMINED = 0.6  # as a power of eps, the share of a column's norm that every direction gets
_FALL = 3  # the chance of a row falls with this power of its distance from a kink
_RANGE = 1e5  # of those distances, either side of the usual one; its powers must fit in float32
_GUARDS = 0.25  # of the places beyond one for each column, that go to rows however distant
_FEWEST_GUARDS = 0.02  # of all places
_ROUNDS, _LOOKED_AT = 12, 1 << 14  # Newton steps that scale the chances, and the rows for that
_SPARE = 1  # standard deviations of the count that are left empty; it varies less than at random
_GOLDEN = np.uint32(0x9E3779B1)  # its multiples spread evenly, and miss any period in the rows


class Sample(NamedTuple):
    """Rows in order. A weight is the reciprocal of the row's chance, or 0 in an unused place."""

    rows: Array
    weights: Array


def leverages(model: Model, count: int, columns: int) -> Rows:
    """About how far each row moves when x is fitted anew, squared.

    It is measured against `count` rows from all over the matrix. What they leave undetermined
    counts as determined by one row. Where not all `columns` fit, they count as orthogonal.
    """
    M, (n, d) = model.M, model.M.shape
    assert isinstance(M, Stored)
    if columns < d:
        return M._squared_row_norms(1 / model.norms)
    spread = _spread(n, count)
    part = M._part(spread, None).astype(model.norms.dtype)
    gram = (part @ part.T) * (n / spread.size)
    scale, root = factor(gram, model.eps**_UNDETERMINED * model.norms)
    signs = np.random.default_rng(0).choice([-1, 1], (d, _PROBES)).astype(root.dtype)
    probes = scale[:, None] * solve_triangular(root, signs, lower=True, trans=1)

    def add(total: Rows, probe: Point) -> tuple[Rows, None]:
        return total + M._mv(probe) ** 2 / _PROBES, None

    return jnp.fmin(lax.scan(add, jnp.zeros_like(model.c), probes.T)[0], 1)


def sample_rows(
    model: Model, at: Rows, leverage: Rows, blind: Flag, shape: tuple[int, int], seed: Array
) -> Sample:
    """All rows that are near a kink `at` these values, and ever fewer of the others.

    Rows that few others resemble, as with a rare dummy, and heavy ones have a good chance wherever
    they lie. If `blind`, only that counts.
    """
    H, n, (count, columns) = model.H, at.size, shape
    assert isinstance(H, Piecewise)
    steepness = jnp.broadcast_to(abs(finite(H.linear)).max(0), at.shape)
    straight = H.straight_for(at)
    matters = (straight < jnp.inf) & (leverage > 0)
    importance = matters * (_shares(matters * leverage) + _shares(matters * steepness)) / 2
    places = count - _SPARE * count**0.5
    guards = max(_GUARDS * (count - columns), _FEWEST_GUARDS * count) * importance

    distance = finite(straight * lax.rsqrt(leverage))
    nearness = matters / ratio(distance, usual(distance)).clip(1 / _RANGE, _RANGE) ** _FALL
    chances = _chances(guards, jnp.where(blind, importance, nearness), places)

    draws = (jnp.arange(n, dtype=jnp.uint32) * _GOLDEN + seed) >> 8
    taken = jnp.cumsum(draws.astype(at.dtype) < chances * 2**24, dtype=jnp.int32)
    wanted = jnp.arange(1, count + 1, dtype=jnp.int32)
    index = jnp.minimum(jnp.searchsorted(taken, wanted), n - 1)
    return Sample(index, jnp.where(wanted <= taken[-1], ratio(1.0, chances[index]), 0))


def loosest_columns(model: Model, x: Point, z: Point, count: int) -> Array:
    """In order: the entries that are not on a kink, and those that `z` comes nearest to freeing."""
    left, right = map(model.g.slope, around(x))
    slack = jnp.minimum(z - left, right - z) * lax.rsqrt(model.norms)
    return jnp.sort(lax.top_k(jnp.where(is_held(model, x), -slack, jnp.inf), count)[1])


def is_held(model: Model, x: Point) -> Array:
    """Which entries lie on a kink, or have no column."""
    assert isinstance(model.g, Piecewise)
    left, right = map(model.g.slope, around(x))
    return model.g.is_on_knot(x) & (left < right) | model.empty


def _shares(sizes: Rows) -> Rows:
    return ratio(sizes, sizes.sum())


def _spread(n: int, count: int) -> Array:
    """About `count` rows from all over the matrix, in order."""
    shares = np.arange(count, dtype=np.uint32) * _GOLDEN / 2**32
    return jnp.asarray(np.unique((shares * n).astype(np.int32)))


def _chances(least: Rows, appeal: Rows, total: float) -> Rows:
    """`min(1, least + t appeal)`, adding up to no more than `total`, and nearly that.

    The sum is concave in `t`, so a Newton step never overshoots. All but one look at a few rows.
    """
    some = _spread(least.size, min(least.size, _LOOKED_AT))
    few = least[some], appeal[some], total * some.size / least.size

    def improved(t: Scalar, least: Rows, appeal: Rows, total: float) -> Scalar:
        raw = least + t * appeal
        missing, slope = total - jnp.minimum(raw, 1).sum(), jnp.where(raw < 1, appeal, 0).sum()
        return jnp.maximum(t + ratio(missing, slope), 0)

    t = lax.fori_loop(0, _ROUNDS, lambda _, t: improved(t, *few), jnp.zeros((), appeal.dtype))
    return jnp.minimum(least + improved(t, least, appeal, total) * appeal, 1)
