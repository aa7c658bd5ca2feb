"""Find the active set at a nearly optimal point, and prove that it is the right one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base import sampling
from .._base.control import any_in_batch, finite, keep, ratio
from .._base.types import Count, Flag, Point, Rows, Scalar
from .._model import Model, rounding, scales
from .._model.terms import Largest, Norms
from .active_set import Side
from .system import Change, factor

# As powers of eps, relative to a usual multiplier: how near the end of its range one counts as
# there, and how nearly the optimality conditions must hold.
_MARGIN, _OPTIMAL = 0.6, 0.5
_ROUNDINGS = 16
_RESOLVED = 1e-4  # of the usual distance, the most that rounding may move a row
_MOST_REACH = 100  # times the rows' distance from their kinks: more than that is an offset
_GUESSES = 8  # a term that is very near a knot may be put on its wrong side at first
_CAUGHT = 0.01  # of a usual multiplier: the most that the last guess's move counts for in the next
_CHANCE = 0.01  # that some term lies within the band of a kink for no reason


class Settled(NamedTuple):
    rows: Side
    entries: Side
    sigma: Scalar
    optimal: Flag
    band: Scalar  # within which a multiplier is at the edge of a kink, and not by chance


class _Guess(NamedTuple):
    number: Count
    x: Point
    softer: Scalar  # the share of σ with which the next one tells kinks
    found: Settled


def settle(model: Model, x: Point, y: Rows) -> Settled:
    """Guess the active set, solve for the point that it implies, and test that point."""
    x, s, y, z = model.point(model.g.project(x), y)  # a bound may have moved by a rounding
    eps, roots = model.eps, jnp.sqrt(model.norms)
    sigma, usual, distance, size = _scales(model, x, s, y)
    tau, margin, allowed = model.tau(x, sigma), eps**_MARGIN * usual, eps**_OPTIMAL * usual
    error, _, of_product = rounding.of_rows(model, x, s)
    roundoff = _ROUNDINGS * sigma * error
    # What the last bits of collinear columns leave in Mᵀy neither unbalances nor holds an entry.
    chance = 0.0 if model.collinearity is None else rounding.of_gradient(model, x, y)
    imbalance, loose = allowed * roots + chance, margin * roots + chance
    # At a large offset the test would pass anything. Two rows are too few to have a usual distance.
    usual_error = sampling.usual(error)
    resolved = (usual_error <= _RESOLVED * distance) | (s.size <= 2)
    if _hides_offsets(model):  # the rows of a penalty may outnumber those that the offset blurs
        resolved &= abs(y) @ of_product <= _RESOLVED * size
    band = jnp.maximum(eps**_OPTIMAL * distance, _ROUNDINGS * usual_error)
    band = sigma * jnp.minimum(band, _CHANCE * distance / (s.size + x.size))

    def balance(rows: Side, entries: Side, at: Point) -> Point:
        return model.gradient(at, rows.multiplier) + entries.multiplier

    def guess(carry: _Guess) -> _Guess:
        count, x, softer, last = carry
        s, y = model.rows(x), last.rows.multiplier
        rows = Side.of(model.H, s, y, softer * sigma, margin)
        entries = Side.of(model.g, x, -model.gradient(x, y), softer * tau, loose)
        change = Change(rows.misfit(s), entries.misfit(x), balance(rows, entries, x))
        dx, dy, dz, _ = factor(model, rows, entries, sigma)(change)
        ds = model.M._mv(dx)
        x, s = x + dx, s + ds
        # A term that this move took over a kink must land on it, and not on its other side.
        move = jnp.maximum(abs(ds).max(), abs(roots * dx).max())
        softer = jnp.fmin(_CAUGHT * usual / (sigma * move), 1)
        rows, entries = rows.corrected(model.H, s, dy), entries.corrected(model.g, x, dz)
        optimal = resolved & rows.holds(model.H, s, sigma, allowed + roundoff)
        optimal &= entries.holds(model.g, x, tau, allowed * roots + _ROUNDINGS * eps * tau * abs(x))
        optimal &= (abs(balance(rows, entries, x)) <= imbalance).all()
        new = _Guess(count, x, softer, Settled(rows, entries, sigma, optimal, band))
        return keep(~last.optimal, new, carry)._replace(number=count + 1)

    sides = (model.H, s, y), (model.g, x, z)
    blank = (Side(t, m, *[terms.weights(jnp.zeros_like(t), t)] * 2) for terms, t, m in sides)
    unsettled = Settled(next(blank), next(blank), sigma, jnp.array(False), band)
    found = jax.lax.while_loop(
        lambda carry: (carry.number < _GUESSES) & any_in_batch(~carry.found.optimal),
        guess,
        _Guess(jnp.int32(0), x, jnp.ones_like(sigma), unsettled),
    ).found
    # A guess pins a term that the last one pushed too far, even if it needs no holding.
    return found._replace(
        rows=found.rows.released(model.H, margin),
        entries=found.entries.released(model.g, loose),
    )


def _hides_offsets(model: Model) -> bool:
    """The rows of a maximum or norm carry weights and signs, so no median finds their offset."""
    return model.H.has(Largest) or model.H.has(Norms)


def _scales(model: Model, x: Point, s: Rows, y: Rows) -> tuple[Scalar, ...]:
    """The ratio of multipliers to distances, the usual size of each, and that of f."""
    size, reach = scales.measure(model, x, s, rounding.Effects(0 * s, 0 * x))
    slopes = model.norm(finite(model.H.slope(s)), finite(model.g.slope(x)))
    usual = (jnp.linalg.norm(y) + model.eps**0.5 * slopes) / y.size**0.5
    curvature = model.H.elementwise.curvature(s).mean()
    if model.form:  # it may be all that gives the problem a scale
        usual = jnp.maximum(usual, model.norm(0.0, model.form.magnitude(x)) / x.size**0.5)
        curvature = jnp.maximum(curvature, (model.form.diagonal / model.norms).mean())
    # Where most rows sit on kinks they have no distances, and f over its slopes stands in.
    least = ratio(size, y.size**0.5 * slopes)
    distance = jnp.maximum(reach[0], least)
    if _hides_offsets(model):
        own = jnp.maximum(sampling.usual(model.H.distance(s)), least)
        distance = jnp.where(own > 0, jnp.minimum(distance, _MOST_REACH * own), distance)
    sigma = jnp.maximum(ratio(usual, distance), curvature)
    sigma = jnp.where(sigma > 0, sigma, scales.natural_sigma(model, x, s, size))
    sigma = jnp.maximum(sigma, model.least_sigma(s))
    return sigma, jnp.where(usual > 0, usual, 1), distance, size
