"""The linear system that restores the optimality conditions after a small change."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._base.control import ratio
from .._base.types import Point, Rows, Scalar
from .._linalg.sparse import SparseFactor
from .._model import Model
from .active_set import Side

_REFINEMENTS = 12
# Times as many where solves are sparse, and so cheap: a long run of stiff springs still gives.
_ALONG_CHAINS = 3
# How much stiffer than σ a kink is made: as a power of eps, and for conjugate gradients.
_SHARPNESS, _ITERATIVE_SHARPNESS = -0.35, 1e3
_DROWNING = -0.9  # as a power of eps: a kink so much stiffer than all curvature leaves it a digit


class Change(NamedTuple):
    """Of the rows' condition, of the entries' condition, and of `Mᵀy`."""

    rows: Rows
    entries: Point
    balance: Point


class Reply(NamedTuple):
    dx: Point
    dy: Rows
    dz: Point
    error: Scalar  # what it leaves of the change, relatively


def factor(model: Model, rows: Side, entries: Side, sigma: Scalar) -> Callable[[Change], Reply]:
    """The method of multipliers, in which kinks become very stiff springs. It is linear."""
    M, eps = model.M, model.eps
    sharp = sigma * (eps**_SHARPNESS if model.solver.is_direct else _ITERATIVE_SHARPNESS)
    if model.row_error is None:
        of_entries = entries.curvature.diagonal + (model.form.diagonal if model.form else 0)
        curved = jnp.append(rows.curvature.diagonal, of_entries / model.norms).max()
        sharp = jnp.where(curved > 0, jnp.minimum(sharp, eps**_DROWNING * curved), sharp)
    W, D = rows.scaling(model.H, sharp), entries.scaling(model.g, sharp * model.norms)
    D = D.at_least(max(model.solver.floor(eps), eps) * sharp * model.norms)
    if model.collinearity is not None:
        D = D.at_least(model.collinearity * sigma * model.norms)
    normal = model.kkt(W, D).solve
    rounds = _REFINEMENTS * (_ALONG_CHAINS if isinstance(model.solver, SparseFactor) else 1)

    def solve(change: Change) -> Reply:
        def misfits(dx: Point) -> tuple[Rows, Point]:
            return rows.response(M._mv(dx)) + change.rows, entries.response(dx) + change.entries

        def imbalance(dy: Rows, dz: Point, dx: Point) -> Point:
            return M._rmv(dy) + dz + change.balance + model.curvature(dx)

        def refine(carry: tuple, _: None) -> tuple[tuple, None]:
            dy, dz, dx = carry
            left, right = misfits(dx)
            dy = rows.pins.mix(dy + W.times(left), left)
            dz = entries.pins.mix(dz + D.times(right), right)
            step, image = normal(-imbalance(dy, dz, dx))
            return (dy + image, dz + D.times(step), dx + step), None

        def settle(dy: Rows, dz: Point, dx: Point) -> tuple[Rows, Point, Scalar]:
            left, right = misfits(dx)
            off = model.norm(rows.pinned(left), entries.pinned(right) * model.norms)
            dy, dz = rows.pins.mix(dy, left), entries.pins.mix(dz, right)
            return dy, dz, sigma * off + model.norm(0.0, imbalance(dy, dz, dx))

        zeros = tuple(map(jnp.zeros_like, change))
        (dy, dz, dx), _ = jax.lax.scan(refine, zeros, length=rounds)
        dy, dz, error = settle(dy, dz, dx)
        dx = entries.pins.mix(-change.entries, dx)
        return Reply(dx, dy, dz, ratio(error, settle(*zeros)[2]))

    return solve
