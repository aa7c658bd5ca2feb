"""The problem around a point, with the scales that `ProxLinear` sets for itself."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.control import finite, irregular, ratio
from ..._base.types import Flag, Point, Rows, Scalar
from ..._certify import stopping
from ..._certify.evidence import Evidence
from ..._certify.second_order import Shape
from ..._linalg.sparse import SparseFactor
from ..._model import PrimalDual
from ..._model.rounding import SUM_ERROR, ZERO
from ..._model.subproblem import Subproblem
from ..._model.terms import Constraints, Terms
from ..._model.terms.elastic import is_constraint, penalised
from ..._model.terms.local import convex_near, slope_sizes
from ..._read.rows import expansion
from ..._read.smooth_split import SmoothSplit
from . import damping, exact_penalty

SHARE = 0.01  # of tol, that the model may still have to give
_MEMORY = 0.5  # of a column's squared size, that is remembered for the next epoch
_LEASH = 100  # times its share of the terms: the least that doubling an entry counts for
_STIFFEST = -0.375  # as a power of eps: what a kink counts for, in the basis of the next system


class Scales(NamedTuple):
    """What an epoch learns for the next. Sizes are zero before the first.

    Attributes:
        unit: the size of f that the other scales are for.
        trimmed: that of f without its wild terms, when that was last measured.
        promised: the fall that the last step predicted but did not bring. f may be zero by chance.
        columns: the squared size of each, in units of f, with a fading memory.
        largest: the size of each entry of x so far.
        scaling: of the rows and the entries, at the end of the last step.
        damping: the share of `columns` that a step pays for its length.
        curved: whether the model has the curvature of Φ.
        penalties: of the constraints' rows, if there are any: the natural ones, and those in force.
    """

    unit: Scalar
    trimmed: Scalar
    promised: Scalar
    columns: Point
    largest: Point
    scaling: tuple[Rows, Point]
    damping: Scalar
    curved: Flag
    penalties: tuple[Rows, Rows] | None

    @classmethod
    def unknown(cls, point: PrimalDual, H: Terms, curved: bool) -> "Scales":
        zero, rows, entries = map(jnp.zeros_like, (point.x[0], point.s, point.x))
        costs = (rows, rows) if H.has(Constraints) else None
        sizes = zero, zero + jnp.inf, zero, entries, abs(point.x)
        return cls(*sizes, (rows, entries), zero, jnp.array(curved), costs)

    def lengths(self, x: Point) -> Point:
        """Each entry's own size, or for one near zero the distance over which it matters."""
        felt = ratio(self.unit, jnp.sqrt(self.columns), 1.0)
        return jnp.maximum(
            abs(x), jnp.where(self.largest > 0, jnp.minimum(felt, self.largest), felt)
        )


class Locality(NamedTuple):
    problem: Subproblem
    near: expansion.Expansion
    shape: Shape  # whether or not its curvature is in use
    hard: Terms  # the problem's H, with its constraints as they are
    scales: Scales
    noise: Scalar  # in f
    height: Scalar  # the size of f, wild terms and all
    lost: Array  # the entries whose effect has vanished since the last epoch

    def after(self, step: Point) -> "Locality":
        return self._replace(
            problem=self.problem._replace(hessian=self.problem.hessian.after(step))
        )


def survey(
    split: SmoothSplit,
    kinked: tuple[bool, bool],
    point: PrimalDual,
    last: Scales,
    tol: Scalar,
    eps: float,
    sparse: SparseFactor | None,
) -> Locality:
    """What the test rests on is measured here and now. The `last` scales only steady the steps."""
    (x, s, y, z), starting = point, last.unit == 0
    J, error = near = expansion.expand(split.phi, x, s, eps, sparse)
    sides = zip((split.H, split.g), (s, x), kinked, strict=True)
    hard, g = (convex_near(terms, t, last.curved, has_kink) for terms, t, has_kink in sides)
    height, unit, noise = _sizes(split, hard, point, near, last, eps)
    H, usual, before, costs, trimmed = hard, hard, hard, None, jnp.minimum(height, last.trimmed)
    if last.penalties is not None:
        terms = jnp.maximum(abs(s) + abs(J._mv(irregular(x) * or_one(x))), error / eps)
        missed = hard.violation(s)
        costs = exact_penalty.renewed(last.penalties[1], starting, unit, terms, missed)
        before, usual, H = (penalised(hard, each) for each in (last.penalties[0], *costs))
        trimmed += abs(y) @ missed
        noise += jnp.maximum(abs(y), abs(finite(H.slope(s)))) @ (error * is_constraint(hard, s))
    size = jnp.where(starting, unit, jnp.maximum(trimmed, last.promised)).clip(noise)
    exact = (trimmed <= ZERO * noise) & (last.promised <= ZERO * noise) & ~starting

    rows, entries = slope_sizes(usual, s, unit), slope_sizes(g, x, unit)
    norms = J._squared_norms(rows) + entries
    # The slopes of squares, and the penalties of constraints, follow the size of f.
    earlier = slope_sizes(before, s, last.unit), slope_sizes(g, x, last.unit)
    shrink = ratio(norms, J._squared_norms(earlier[0]) + earlier[1], 1.0).clip(max=1)
    remembered = shrink * last.columns
    lengths = last._replace(unit=unit, columns=jnp.maximum(remembered, norms)).lengths(x)
    hessian = expansion.curvature(split.phi, x, y, lengths, eps, sparse)
    bends = size * hessian.sizes(1 / lengths)
    columns = jnp.maximum(jnp.maximum(norms, abs(bends)), _MEMORY * remembered)
    distance = rows @ H.distance(s) ** 2 + entries @ g.distance(x) ** 2
    distance = jnp.fmax(distance, size**2 / s.size)
    # An entry that f hardly feels could be sent so far that f never feels it again.
    damped = jnp.maximum(columns, ratio(_LEASH * distance, (x.size * last.largest) ** 2))
    damped = jnp.where(damped > 0, damped, distance)
    first = damping.FIRST * size / distance
    mu = jnp.fmax(last.damping, jnp.fmin(last.damping / shrink.mean(), first))
    mu = jnp.maximum(jnp.where(starting, first, mu), eps**2 / jnp.maximum(unit, size))
    scales = last._replace(unit=unit, columns=columns, damping=mu, penalties=costs)

    most = eps**_STIFFEST
    pairs = zip(last.scaling, (rows, entries), strict=True)
    of_rows, of_entries = ((stiff * size).clip(own, most * own) for stiff, own in pairs)
    of_entries += (size * mu + eps**2) * damped + abs(bends) / most
    hessian = hessian.fitted(J, of_rows, of_entries)
    yardstick = stopping.yardstick(Evidence.of(x, y, split.value(x, s), size=size))
    enough = jnp.maximum(SHARE * tol * yardstick, eps * size)
    count = ratio(y**2, rows).sum() + ratio(z**2, entries).sum()
    problem = Subproblem(
        J,
        hessian.convex(last.curved),
        mu * damped,
        H,
        g,
        x,
        slopes=(jnp.sqrt(rows), jnp.sqrt(damped)),
        size=size,
        enough=jnp.where(size > noise, enough, noise),
        radius=_radius(x, jnp.sqrt(norms + jnp.maximum(bends, 0)), size, hessian.is_direct),
        # Where all but the wild terms are at their least, the rest need only balance those.
        roundoff=jnp.where(exact, eps**0.5, SUM_ERROR * eps) * jnp.sqrt(norms * count),
    )
    # Where f is zero it has no size of its own to tell a stiff term by.
    scale, usual_slopes = jnp.where(height > ZERO * noise, size, unit), (rows, damped)
    pairs = zip(last.scaling, usual_slopes, strict=True)
    firm = tuple(jnp.minimum(stiff * scale, most * own) for stiff, own in pairs)
    effects = jnp.sqrt(norms + abs(bends))
    shape = Shape(hessian, firm, usual_slopes, (of_rows, of_entries), abs(bends), scale, effects)
    return Locality(problem, near, shape, hard, scales, noise, height, norms < eps**2 * remembered)


def _sizes(
    split: SmoothSplit,
    hard: Terms,
    point: PrimalDual,
    near: expansion.Expansion,
    last: Scales,
    eps: float,
) -> tuple[Scalar, Scalar, Scalar]:
    """Of f, whatever its constraints: its height, its `unit`, and its rounding error."""
    (x, s, y, z), (J, error) = point, near
    height = split.H.height(s).sum() + split.g.height(x).sum()
    own = finite(hard.slope(s))
    slopes = jnp.where(is_constraint(hard, s), 0, jnp.maximum(abs(y), abs(own)))
    noise = slopes @ error + eps * (abs(z) @ abs(x) + SUM_ERROR * height)
    noise += jnp.finfo(x.dtype).tiny ** 0.5
    # f may happen to be zero. Then its slopes tell its size, or else the last epoch does.
    sloped = abs(J._rmv(own) + finite(split.g.slope(x))) @ or_one(x)
    least = eps**0.5 * sloped
    unit = jnp.where(height > least, height, jnp.where(last.unit == 0, sloped, least))
    unit = jnp.where(unit > noise, unit, or_one(last.unit))
    return height, jnp.maximum(unit, jnp.minimum(last.promised, last.unit)), noise


def _radius(x: Point, columns: Point, size: Scalar, is_direct: bool) -> Point:
    """Each entry's own size, and as much more as f needs to feel it.

    Among thousands of entries that is far beyond the size of x, and beyond what conjugate gradients
    can show. There it is as much as the usual entry does to f.
    """
    usual = (abs(x) * columns).mean()
    reach = size if is_direct else jnp.where(usual > 0, jnp.minimum(usual, size), size)
    return abs(x) + ratio(reach, columns)


def or_one(sizes: Array) -> Array:
    return jnp.where(sizes != 0, abs(sizes), 1)
