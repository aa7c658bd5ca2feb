"""The problem around a point, with the scales that `ProxLinear` sets for itself."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base.control import finite, irregular, ratio, select
from .._base.types import Flag, Point, Rows, Scalar
from .._certify import stopping
from .._certify.evidence import Evidence
from .._linalg.bent import Bend
from .._linalg.sparse import SparseFactor
from .._model import PrimalDual, expansion
from .._model.rounding import SUM_ERROR, ZERO
from .._model.subproblem import Subproblem
from .._structure.smooth_split import SmoothSplit
from .._terms import Constraints, Terms
from .._terms.elastic import priced
from .._terms.local import convex_near, slope_sizes
from . import damping, prices

SHARE = 0.01  # of tol, that the model may still have to give
_MEMORY = 0.5  # of a column's squared size, that is remembered for the next epoch
_LEASH = 100  # times its share of the terms: the least that doubling an entry counts for
_STIFFEST = -0.375  # as a power of eps: what a kink counts for, in the basis of the next system


class Scales(NamedTuple):
    """What an epoch learns for the next. Sizes are zero before the first.

    Attributes:
        first_size: of f.
        tame: the same without its wild terms, when that was last measured.
        promised: the fall that the last step predicted but did not bring. f may be zero by chance.
        columns: the squared size of each, in units of f, with a fading memory.
        largest: the size of each entry of x so far.
        stiffness: of the rows and the entries, at the end of the last step.
        damping: the share of `columns` that a step pays for its length.
        curved: whether the model has the curvature of Φ.
        prices: of the constraints' rows, if there are any: at first, and now.
    """

    first_size: Scalar
    tame: Scalar
    promised: Scalar
    columns: Point
    largest: Point
    stiffness: tuple[Rows, Point]
    damping: Scalar
    curved: Flag
    prices: tuple[Rows, Rows] | None

    @classmethod
    def unknown(cls, point: PrimalDual, H: Terms, curved: bool) -> "Scales":
        zero, rows, entries = map(jnp.zeros_like, (point.x[0], point.s, point.x))
        costs = (rows, rows) if H.has(Constraints) else None
        sizes = zero, zero + jnp.inf, zero, entries, abs(point.x)
        return cls(*sizes, (rows, entries), zero, jnp.array(curved), costs)

    def lengths(self, x: Point) -> Point:
        """Each entry's own size, or for one near zero the distance over which it matters."""
        felt = ratio(self.first_size, jnp.sqrt(self.columns), 1.0)
        return jnp.maximum(
            abs(x), jnp.where(self.largest > 0, jnp.minimum(felt, self.largest), felt)
        )


class Locality(NamedTuple):
    problem: Subproblem
    near: expansion.Expansion
    hessian: Bend  # with its negative part, and whether or not it is in use
    hard: Terms  # the problem's H, with its constraints as they are
    scales: Scales
    noise: Scalar  # in f
    height: Scalar  # the size of f, wild terms and all
    norms: Point  # the squared sizes of the columns here

    def after(self, step: Point) -> "Locality":
        return self._replace(problem=self.problem._replace(bend=self.problem.bend.after(step)))


def survey(
    split: SmoothSplit,
    kinked: tuple[bool, bool],
    point: PrimalDual,
    scales: Scales,
    tol: Scalar,
    eps: float,
    sparse: SparseFactor | None,
) -> Locality:
    (x, s, y, z), starting = point, scales.first_size == 0
    J, error = near = expansion.expand(split.phi, x, s, eps, sparse)
    sides = zip((split.H, split.g), (s, x), kinked, strict=True)
    hard, g = (convex_near(terms, t, scales.curved, has_kink) for terms, t, has_kink in sides)
    height = split.H.height(s).sum() + split.g.height(x).sum()
    # f may happen to be zero at the start. Then its slopes tell its size.
    sloped = abs(J._rmv(y) + z) @ or_one(x)
    first_size = jnp.where(height > eps**0.5 * sloped, height, or_one(sloped))
    scales = scales._replace(first_size=jnp.where(starting, first_size, scales.first_size))
    H = usual = hard
    broken: Scalar | float = 0.0
    if scales.prices is not None:
        terms = abs(s) + abs(J._mv(irregular(x) * or_one(x)))
        first = prices.first_prices(first_size, terms)
        costs = select(starting, (first, first), scales.prices)
        scales, (usual, H) = scales._replace(prices=costs), (priced(hard, each) for each in costs)
        broken = abs(y) @ hard.violation(s)
    noise = jnp.maximum(abs(y), abs(finite(H.slope(s)))) @ error + eps * abs(z) @ abs(x)
    noise += SUM_ERROR * eps * height + jnp.finfo(x.dtype).tiny ** 0.5
    tame = jnp.minimum(height, scales.tame) + broken
    size = jnp.where(starting, first_size, jnp.maximum(tame, scales.promised)).clip(noise)
    exact = (tame <= ZERO * noise) & (scales.promised <= ZERO * noise) & ~starting

    rows, entries = (slope_sizes(*side, scales.first_size) for side in ((usual, s), (g, x)))
    norms = J._squared_norms(rows) + entries
    lengths = scales._replace(columns=jnp.maximum(scales.columns, norms)).lengths(x)
    hessian = expansion.curvature(split.phi, x, y, lengths, eps, sparse)
    bends = size * hessian.sizes(1 / lengths)
    columns = jnp.maximum(jnp.maximum(norms, abs(bends)), _MEMORY * scales.columns)
    distance = rows @ H.distance(s) ** 2 + entries @ g.distance(x) ** 2
    distance = jnp.fmax(distance, size**2 / s.size)
    # An entry that f hardly feels could be sent so far that f never feels it again.
    damped = jnp.maximum(columns, ratio(_LEASH * distance, (x.size * scales.largest) ** 2))
    damped = jnp.where(damped > 0, damped, distance)
    first = damping.FIRST * size / distance
    mu = jnp.maximum(
        jnp.where(starting, first, scales.damping), eps**2 / jnp.maximum(scales.first_size, size)
    )
    scales = scales._replace(columns=columns, damping=mu)

    most = eps**_STIFFEST
    pairs = zip(scales.stiffness, (rows, entries), strict=True)
    of_rows, of_entries = ((stiff * size).clip(own, most * own) for stiff, own in pairs)
    of_entries += (size * mu + eps**2) * damped + abs(bends) / most
    hessian = hessian.fitted(J, of_rows, of_entries)
    yardstick = stopping.yardstick(Evidence.of(x, y, split.value(x, s), size=size))
    enough = jnp.maximum(SHARE * tol * yardstick, eps * size)
    count = ratio(y**2, rows).sum() + ratio(z**2, entries).sum()
    problem = Subproblem(
        J,
        hessian.convex(scales.curved),
        mu * damped,
        H,
        g,
        x,
        slopes=(jnp.sqrt(rows), jnp.sqrt(damped)),
        size=size,
        enough=jnp.where(size > noise, enough, noise),
        radius=_radius(x, jnp.sqrt(norms + jnp.maximum(bends, 0)), size, hessian.is_direct),
        # Where all but the wild terms are at their least, the rest need only balance those.
        blur=jnp.where(exact, eps**0.5, SUM_ERROR * eps) * jnp.sqrt(norms * count),
    )
    return Locality(problem, near, hessian, hard, scales, noise, height, norms)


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
