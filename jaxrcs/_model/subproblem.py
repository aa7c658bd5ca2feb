"""The local model `H(s + J d) + g(x + d) + dᵀ(B + damping) d / 2`, and a solution of it."""

from typing import NamedTuple

import jax.numpy as jnp

from .._base.types import Flag, Point, Rows, Scalar
from .._linalg.hessians import Hessian
from ..operators import Operator
from .terms import Terms


class Subproblem(NamedTuple):
    """Its terms are convex, and piecewise quadratic or joint.

    Attributes:
        slopes: the usual size of each multiplier, for the rows and for the entries.
        size: the part of f that x decides.
        enough: a fall too small to matter.
        radius: how far each entry of x must be shown to have nothing to gain.
        roundoff: the rounding error in each entry of the Lagrangian's gradient.
    """

    J: Operator
    hessian: Hessian
    damping: Point
    H: Terms
    g: Terms
    x: Point
    slopes: tuple[Rows, Point]
    size: Scalar
    enough: Scalar
    radius: Point
    roundoff: Point

    def fall(self, s: Rows, d: Point, image: Rows) -> Scalar:
        """Of the terms alone. `image` is `J d`. A wild row's values would lose its digits."""
        H, end = self.H, s + image
        straight = (H.slope(s) == H.slope(end)) & ~H.is_joint(s)
        rows = jnp.where(straight, -H.slope(s) * image, H.value(s) - H.value(end))
        return rows.sum() + (self.g.value(self.x) - self.g.value(self.g.project(self.x + d))).sum()


class Answer(NamedTuple):
    d: Point
    image: Rows  # `J d`
    y: Rows
    z: Point
    scaling: tuple[Rows, Point]
    fall: Scalar  # of the terms
    bending: Scalar  # `dᵀB d / 2`
    solved: Flag
