"""The tangents of a lifted problem's solution: those of the central path, near its end.

New unknowns that nothing holds in place are the rule there, and a cone has no pieces to tell apart.
The barrier's scaling takes care of both.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from .._base.control import irregular
from .._base.types import Flag, Point, Rows, Scalar
from .._model import Model
from .._model.central import Central
from .._read.objective import Objective
from .._read.split import Splitting
from .active_set import Side
from .flaws import Flaw
from .ties import Data

_SOLVES = 4
_SETTLED = 1e-3  # the share of a solve that its last correction may be
_SOFT = 1e6  # times less than the usual stiffness: only the barrier holds x in that direction


def linearise_central(
    objective: Objective, model: Model, central: Central, solved: Flag, moving: Sequence[int]
) -> tuple[Callable[[Data, Scalar], tuple[Point, Scalar]], Array]:
    """As `linearise`."""
    (x, s, y, z), kkt, flow = central.point, central.kkt, objective.structure.flow
    splitting, zero = objective.structure.splitting, jnp.zeros((), x.dtype)
    assert isinstance(splitting, Splitting)
    rows = Side.of(model.H, s, y, central.sigmas[0], zero)._replace(multiplier=y)
    entries = Side.of(model.g, x, z, central.sigmas[1], zero)._replace(multiplier=z)

    def conditions(chosen: Data) -> tuple[Rows, Point, Scalar]:
        """The shift of the rows, the force on x, and the Lagrangian."""
        M, c, H, g, value, P = splitting.bind(
            [chosen.get(i, a) for i, a in enumerate(objective.data)]
        )
        moved, force = M._mv(x) + c, M._rmv(y)
        if P is not None:
            force, value = force + P.slope(x), value + P.value(x)
        of_rows, of_entries = rows.condition(H, s), entries.condition(g, x)
        kinks = rows.pinned(of_rows), entries.pinned(of_entries)
        force += (
            model.M._rmv(of_rows - kinks[0]) + of_entries - kinks[1] + central.D.times(kinks[1])
        )
        return moved + kinks[0], force, value + rows.lagrangian(H, moved) + entries.lagrangian(g, x)

    def solve(b: Point, p: Rows) -> tuple[Point, Point]:
        """And the last correction. Each makes up for the error of the one before, and for δ."""

        def refine(left: tuple[Point, Rows], _: None) -> tuple[tuple[Point, Rows], Point]:
            dx, v = kkt.solve(*left)
            return (kkt.residual(left[0], dx, v), central.delta * v), dx

        corrections = jax.lax.scan(refine, (b, p), length=_SOLVES)[1]
        return corrections.sum(0), corrections[-1]

    dtypes = [flow.avals[var].dtype for var in flow.program.consts]
    _, linear = jax.linearize(conditions, {i: objective.data[i].astype(dtypes[i]) for i in moving})

    roots = jnp.sqrt(central.sigmas[1])
    probe = jnp.where(jnp.arange(x.size) < objective.layout.size, irregular(x), 0)
    compliance, error = (
        probe @ (roots * dx) / (probe @ probe) for dx in solve(roots * probe, jnp.zeros_like(y))
    )
    flaws = {
        Flaw.UNSOLVED: ~solved,
        Flaw.ILL_CONDITIONED: ~central.is_reached,
        Flaw.NOT_UNIQUE: ~(compliance <= _SOFT),
    }
    is_accurate = abs(error) <= _SETTLED * jnp.maximum(compliance, 1 / _SOFT)
    otherwise = jnp.where(is_accurate, int(Flaw.NONE), int(Flaw.ILL_CONDITIONED))
    flaw = jnp.select(list(flaws.values()), list(flaws), otherwise).astype(jnp.int32)
    has_value = (flaw == Flaw.NONE) | (flaw == Flaw.NOT_UNIQUE)
    of_x, of_value = (jnp.where(flag, zero, jnp.nan) for flag in (flaw == Flaw.NONE, has_value))

    def push(tangents: Data, total: Scalar) -> tuple[Point, Scalar]:
        shift, force, d_value = linear({i: t.astype(dtypes[i]) for i, t in tangents.items()})
        return solve(-force, shift)[0] + total * of_x, d_value + total * of_value

    return push, flaw
