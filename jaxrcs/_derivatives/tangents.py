"""The tangents of `x` and of the value, or NaN where they cannot be vouched for."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base.types import Count, Flag, Point, Rows, Scalar
from .._linalg.sparse import SparseFactor
from .._model import Model, Split
from .._read.objective import Objective
from .._read.split import Splitting
from .flaws import Flaw
from .nonlinear import curved_model, rows_and_pull
from .settle import settle
from .system import Change, factor
from .ties import Data, find_nudges, with_terms

_SOLVED = 0.35  # as a power of eps, what the linear system may leave unsolved


class Optimum(NamedTuple):
    """A primal-dual point of the model, and whether it stands for the solution at all.

    Nonlinear rows have no `model` yet, but `lengths`: about how large each entry of x is. Their
    Jacobian may be `sparse`.
    """

    model: Model | None
    x: Point
    y: Rows
    size: Scalar  # the part of f that x decides
    solved: Flag
    lengths: Point | None = None
    sparse: SparseFactor | None = None


def linearise(
    objective: Objective, optimum: Optimum, moving: Sequence[int]
) -> tuple[Callable[[Data, Scalar], tuple[Point, Scalar]], Array]:
    """The map from tangents of the data at the places `moving` to those of `x` and of the value;
    and the `Flaw`. Its second argument is a sum of all tangents, through which NaN can reach each.
    """
    structure, eps = objective.structure, objective.structure.eps

    def versions(chosen: Data, nudges: Data) -> tuple[list[Array], list[Array]]:
        """Only the terms feel the nudges. In the rows, a large entry of x would magnify them."""
        data = [chosen.get(i, a) for i, a in enumerate(objective.data)]
        return [a + nudges[i] if i in nudges else a for i, a in enumerate(data)], data

    def bind(chosen: Data, nudges: Data) -> Split:
        nudged, data = versions(chosen, nudges)
        if optimum.lengths is None:
            assert isinstance(structure.splitting, Splitting)
            return structure.splitting.bind(nudged, of_rows=data)
        return Split(model.M, model.c, *structure.smooth_splitting.bind_smooth(nudged, data)[1:])

    model: Model = optimum.model or curved_model(objective, *optimum[1:4], *optimum[5:])
    dtypes = [structure.flow.avals[var].dtype for var in structure.flow.program.consts]
    chosen = {i: objective.data[i].astype(dtypes[i]) for i in moving}
    at = model, optimum.x, optimum.y, optimum.size
    nudged = jax.jit(functools.partial(bind, chosen), inline=True)  # one trace for three calls
    nudges = find_nudges(nudged, chosen, *at)
    model = with_terms(model, nudged(nudges))
    rows, entries, sigma, optimal, band = settle(model, optimum.x, optimum.y)
    optimal &= model.H.is_sound() & model.g.is_sound()
    solve = factor(model, rows, entries, sigma)

    def conditions(chosen: Data) -> tuple[Change, Scalar, Rows]:
        x, y = entries.t, rows.multiplier
        if optimum.lengths is None:
            M, c, H, g, constant, P = bind(chosen, nudges)
            s, pulled = M._mv(x) + c, M._rmv(y)
            if P is not None:
                pulled, constant = pulled + P.slope(x), constant + P.value(x)
        else:
            phi, H, g, constant = structure.smooth_splitting.bind_smooth(*versions(chosen, nudges))
            s, pulled = rows_and_pull(phi, x, y, optimum.lengths, eps)
        value = rows.lagrangian(H, s) + entries.lagrangian(g, x) + constant
        return Change(rows.condition(H, s), entries.condition(g, x), pulled), value, s

    _, linear = jax.linearize(conditions, chosen)

    # Validity cannot depend on the tangent, or reverse mode would have nothing linear to transpose.
    # So a random tangent of each array stands in for it, and a random answer tests for uniqueness.
    key, x = jax.random.key(0), entries.t
    roots = jnp.sqrt(model.norms)
    planted = jax.random.normal(key, x.shape, x.dtype) / roots
    planting = Change(
        -rows.response(model.M._mv(planted)),
        -entries.response(planted),
        0 * x - model.curvature(planted),
    )

    edges = jnp.append(
        rows.is_at_edge(model.H, sigma, band),
        entries.is_at_edge(model.g, model.tau(x, sigma), band * roots),
    )

    def trial(index: Array) -> tuple[Point, Scalar, Point, Scalar, Count]:
        probe = {i: (index == i) * _noise(key, i, a) for i, a in chosen.items()}
        change, _, ds = linear(probe)
        change = jax.tree.map(lambda a, b: a + (index < 0) * b, change, planting)
        dy, dz = rows.flat(change.rows), entries.flat(change.entries) + change.balance
        reply = solve(change)
        shifts = jnp.append(
            abs(jnp.where(rows.on_kink, reply.dy, sigma * (ds + model.M._mv(reply.dx)))),
            abs(jnp.where(entries.on_kink, reply.dz / roots, sigma * roots * reply.dx)),
        )
        crossings = (edges & (shifts > eps**_SOLVED * shifts.max())).sum()
        return reply.dx, reply.error, model.M._rmv(dy) + dz, model.norm(dy, dz), crossings

    moves, errors, tilts, sizes, crossings = jax.lax.map(trial, jnp.array([-1, *chosen]))
    free = moves[0] - planted  # a direction in which the minimiser can move, if there is one
    length = jnp.sqrt((model.norms * free**2).sum())
    unique = (
        jnp.sqrt((model.norms * free**2)[: objective.layout.size].sum())
        <= eps**_SOLVED * x.size**0.5
    )
    # Data that tilts f along it makes x jump. At a large offset, the errors are too coarse to tell.
    level = unique | (abs(tilts[1:] @ free) <= eps**_SOLVED * length * sizes[1:]).all()
    exists = optimum.solved & optimal & level & (errors[1:] <= eps**_SOLVED).all()
    # One term that crosses the edge of its kink leaves a derivative from one side; two need not.
    smooth = unique & (crossings[1:] <= 1).all()

    crowded = rows.on_kink.sum() + entries.on_kink.sum() > x.size
    flaws = {
        Flaw.UNSOLVED: ~optimum.solved,
        Flaw.NONE: exists & smooth,
        Flaw.ROUGH_DATA: ~jnp.isfinite(sizes[1:]).all(),
        Flaw.UNSETTLED: ~optimal & ~(crowded & (errors[1:] > eps**_SOLVED).any()),
        Flaw.ILL_CONDITIONED: ~exists & ~crowded & ~(errors[0] <= eps**_SOLVED),
        Flaw.TIES: ~exists,
        Flaw.NOT_UNIQUE: ~unique,
    }
    flaw = jnp.select(list(flaws.values()), list(flaws), Flaw.EDGES).astype(jnp.int32)

    # Zero where there is a derivative. Elsewhere NaN, which in reverse reaches every input.
    of_x, of_value = (
        jnp.where(flag, 0, jnp.nan).astype(x.dtype) for flag in (exists & smooth, exists)
    )

    def push(tangents: Data, total: Scalar) -> tuple[Point, Scalar]:
        change, d_value, _ = linear({i: t.astype(dtypes[i]) for i, t in tangents.items()})
        return solve(change).dx + total * of_x, d_value + total * of_value

    return push, flaw


def _noise(key: Array, index: int, like: Array) -> Array:
    return jax.random.normal(jax.random.fold_in(key, index), like.shape, like.dtype)
