"""One step of Mehrotra's predictor-corrector method."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base.types import Flag, Point, PyTree, Rows, Scalar
from ..._base.weights import Weights
from ..._linalg.kkt import KKT
from ..._model.cones import Cones, Points
from ..._model.cones.product import Linearised, complementarity, moved
from .regularisation import Regularisation

_TO_BOUNDARY = 0.995, 0.99999  # the share of the way that a step may go: more, as μ falls faster
_CAUTIOUS = 0.2  # of μ, the least that a step without the correction aims at
_SHORT = 0.1  # a shorter predictor says little of the step, so its correction is scaled down


class Programme(NamedTuple):
    """Minimise the terms of the `rows` and of the `entries`, plus a quadratic.

    Attributes:
        arguments: from x to the arguments of the two.
        gradient: of the Lagrangian, from x and the multipliers of the rows.
        factor: from the scalings W and D to the KKT system.
        equal_lengths: whether x and the multipliers must take steps of one length.
    """

    rows: Cones
    entries: Cones
    arguments: Callable[[Point], tuple[Rows, Point]]
    gradient: Callable[[Point, Rows], Point]
    factor: Callable[[Weights, Weights], KKT]
    equal_lengths: bool = False

    def degree(self) -> Scalar:
        return jnp.maximum(self.rows.degree + self.entries.degree, 1)


class Iterate(NamedTuple):
    x: Point
    rows: Points
    entries: Points

    def complementarity(self) -> Scalar:
        return jnp.asarray(complementarity(self.rows + self.entries), self.x.dtype)

    def moved(self, step: "Iterate", primal: Scalar, dual: Scalar) -> "Iterate":
        rows, entries = (
            moved(*pair, primal, dual) for pair in zip(self[1:], step[1:], strict=True)
        )
        return Iterate(self.x + primal * step.x, rows, entries)


class Stride(NamedTuple):
    iterate: Iterate
    primal: Scalar  # the length of the step in x and the slacks
    dual: Scalar
    kkt: KKT
    dy: Rows  # of the rows, in a full step
    error: Scalar | float  # that refinement left in it


def predictor_corrector(
    programme: Programme,
    iterate: Iterate,
    mu: Scalar,
    regularisation: Regularisation,
    least_mu: Scalar,
    cautious: Flag,
    refinement: tuple[Point, Scalar] | None = None,
    full: Flag | None = None,
) -> Stride:
    """The predictor aims at μ = 0, and the corrector at a μ that it shows to be in reach.

    The correction can make steps cycle, so a `cautious` one goes without. A `full` one has length
    1, even if it leaves the cones. The corrector gets the `refinement` of `KKT.refined`.
    """
    s, t = programme.arguments(iterate.x)
    rows = programme.rows.linearised(s, iterate.rows, regularisation.rows)
    entries = programme.entries.linearised(t, iterate.entries, regularisation.entries)
    residual = programme.gradient(iterate.x, rows.multiplier()) + entries.multiplier()
    kkt = programme.factor(rows.weights, entries.weights.plus(regularisation.x))
    direction = functools.partial(_direction, rows, entries, kkt, residual)
    lengths = functools.partial(_lengths, rows, entries, programme.equal_lengths)

    def accurately(b: Point, p: Rows) -> tuple[Array, ...]:
        return kkt.solve(b, p) if refinement is None else kkt.refined(b, p, *refinement)

    if not iterate.rows + iterate.entries:
        step, dy, error = direction(accurately, [], [])
        return Stride(iterate._replace(x=iterate.x + step.x), *lengths(step), kkt, dy, error)

    affine = direction(kkt.solve, [None] * len(iterate.rows), [None] * len(iterate.entries))[0]
    primal, dual = lengths(affine)
    reached = iterate.moved(affine, primal, dual).complementarity() / programme.degree()
    centring = jnp.maximum(jnp.minimum(reached / mu, 1) ** 3, cautious * _CAUTIOUS)
    target = jnp.maximum(centring * mu, least_mu)
    shortest = jnp.minimum(primal, dual)
    weight = jnp.where(cautious, 0, jnp.where(shortest < _SHORT, shortest, 1))

    targets = (
        rows.targets(target, affine.rows, weight),
        entries.targets(target, affine.entries, weight),
    )
    share = (1 - centring).clip(*_TO_BOUNDARY)
    step, dy, error = direction(accurately, *targets)
    primal, dual = (
        each if full is None else jnp.where(full, 1, each) for each in lengths(step, share)
    )
    return Stride(iterate.moved(step, primal, dual), primal, dual, kkt, dy, error)


def _direction(
    rows: Linearised,
    entries: Linearised,
    kkt: KKT,
    residual: Point,
    solve: Callable[..., tuple[Array, ...]],
    of_rows: list[PyTree],
    of_entries: list[PyTree],
) -> tuple[Iterate, Rows, Scalar | float]:
    """Newton's, towards the targets `of_rows` and `of_entries`; its `dy`, and its error."""
    row_forces, entry_forces = rows.forces(of_rows), entries.forces(of_entries)
    shift = rows.shift(row_forces)
    push = entries.weights.corrected(entries.product.total(entry_forces))
    dx, dy, *error = solve(-residual - push, shift)
    # A stiff row's move comes from its multiplier: `M dx` has too few digits.
    ds = rows.inverse * dy - shift
    dz = push + entries.weights.times(dx)
    end = rows.t + kkt.M._mv(dx) if rows.product.is_mixed else None
    steps = (
        rows.steps(of_rows, row_forces, dy, ds, end),
        entries.steps(of_entries, entry_forces, dz, dx),
    )
    return Iterate(dx, *steps), dy, sum(error)


def _lengths(
    rows: Linearised, entries: Linearised, equal: bool, step: Iterate, share: Scalar | float = 1.0
) -> tuple[Scalar, Scalar]:
    """Of the primal and of the dual step."""

    def length(rates: list[Array]) -> Scalar:
        full = jnp.asarray(share, step.x.dtype)
        return share / functools.reduce(jnp.maximum, rates, full)

    rates = rows.rates(step.rows) + entries.rates(step.entries)
    primal, dual = ([pair[i] for pair in rates] for i in range(2))
    return (length(primal + dual),) * 2 if equal else (length(primal), length(dual))
