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

_SOLVES = 3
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

    def solve(b: Point, p: Rows) -> Point:
        def refine(
            carry: tuple[Point, Point, Rows], _: None
        ) -> tuple[tuple[Point, Point, Rows], None]:
            dx, b, p = carry
            more, v = kkt.solve(b, p)
            return (dx + more, kkt.residual(b, more, v), jnp.zeros_like(p)), None

        return jax.lax.scan(refine, (jnp.zeros_like(b), b, p), length=_SOLVES)[0][0]

    dtypes = [flow.avals[var].dtype for var in flow.program.consts]
    _, linear = jax.linearize(conditions, {i: objective.data[i].astype(dtypes[i]) for i in moving})

    roots = jnp.sqrt(central.sigmas[1])
    probe = jnp.where(jnp.arange(x.size) < objective.layout.size, irregular(x), 0)
    compliance = probe @ (roots * kkt.solve(roots * probe)[0]) / (probe @ probe)
    flaws = {
        Flaw.UNSOLVED: ~solved,
        Flaw.ILL_CONDITIONED: ~central.is_reached,
        Flaw.NOT_UNIQUE: ~(compliance <= _SOFT),
    }
    flaw = jnp.select(list(flaws.values()), list(flaws), Flaw.NONE).astype(jnp.int32)
    has_value = (flaw == Flaw.NONE) | (flaw == Flaw.NOT_UNIQUE)
    of_x, of_value = (jnp.where(flag, zero, jnp.nan) for flag in (flaw == Flaw.NONE, has_value))

    def push(tangents: Data, total: Scalar) -> tuple[Point, Scalar]:
        shift, force, d_value = linear({i: t.astype(dtypes[i]) for i, t in tangents.items()})
        return solve(-force, shift) + total * of_x, d_value + total * of_value

    return push, flaw
