"""What a run knows of its infeasible points.

Steps may come to a solution from outside the constraints. Meanwhile the best point is an early
feasible one, which shows neither their progress nor the scales at which they work.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._base.control import select
from ..._base.types import Flag, Scalar
from ..._certify.evidence import Evidence

_NEARER = 0.9  # of the least shortfall so far
_NEAR = 1.0  # the shortfall at which a point's value means something: a hundredth of each row


class Outside(NamedTuple):
    least_shortfall: Scalar
    latest: Evidence  # of the last point that was near the constraints, without its arrays

    @classmethod
    def at(cls, found: Evidence) -> "Outside":
        infinite = jnp.full_like(found.value, jnp.inf)
        return cls(infinite, _bare(found)._replace(value=infinite))

    def after(self, found: Evidence, tol: Scalar) -> tuple["Outside", Flag]:
        """With one more point, and whether that is progress."""
        assert found.shortfall is not None
        nearer = ~found.is_feasible(tol) & (found.shortfall < _NEARER * self.least_shortfall)
        least = jnp.where(nearer, found.shortfall, self.least_shortfall)
        return Outside(least, select(found.shortfall <= _NEAR, _bare(found), self.latest)), nearer

    def guide(self, best: Evidence) -> Evidence:
        """`best`, with the scales of the latest point if that is lower."""
        scales = select(self.latest.value < best.value, self.latest, _bare(best))
        return scales._replace(x=best.x, y=best.y, gap=jnp.minimum(scales.gap, best.gap))


def _bare(evidence: Evidence) -> Evidence:
    return evidence._replace(x=evidence.x[:0], y=None)
