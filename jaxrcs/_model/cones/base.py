"""What an interior-point step asks of each kind of term.

A term's multiplier `y` is held in its set by `dual` variables, which lie in a cone. Their `slack`
variables lie in the same cone, and add up to the term's argument `t`. On the central path each
slack times its dual is μ. Newton's method aims the slacks at a `target`, and after the slacks and
duals are eliminated, it says of a change `Δt` that

    Δy = W (Δt + force / diagonal) + drift,

where `W` has that `diagonal`, less a rank-one part in each group or between two mixings.
"""

import abc
from typing import Any, ClassVar, NamedTuple

from jax import Array

from ..._base.mixing import Mixing
from ..._base.node import Node, static
from ..._base.placement import Placement
from ..._base.types import PyTree, Scalar
from ..._base.weights import RankOne


class ConePoint(NamedTuple):
    """A point strictly inside, or a step. `y` has a row for each part that acts on an entry."""

    y: Array
    slack: PyTree
    dual: PyTree


class Scaling(NamedTuple):
    """The linearisation at a point, made once a step. `own` is for the cone that made it."""

    diagonal: Array  # shaped like `y`
    own: Any
    rank_one: RankOne | None = None
    drift: Array | None = None
    mixing: Mixing | None = None


class Cone(Node):
    """It acts on the entries of a vector that its `placement` picks, and sees only those."""

    placement: Placement = static()
    is_mixed: ClassVar[bool] = False  # whether its scaling has a `mixing`

    @abc.abstractmethod
    def degree(self) -> Scalar:
        """The sum of slack times dual on the central path, over μ."""

    @abc.abstractmethod
    def sizes(self, t: Array) -> tuple[Array, ...]:
        """For each entry: how large its multiplier is likely to be; and how far `t` is from a
        kink, inside a constraint, and outside one."""

    @abc.abstractmethod
    def blank(self, dtype: Any) -> ConePoint:
        """Zeros, in the shapes of a point."""

    @abc.abstractmethod
    def start(self, t: Array, y: Array, mu: Scalar, sigma: Array) -> ConePoint:
        """A point on the central path, near the result of a prox step of scaling `sigma`."""

    @abc.abstractmethod
    def scaling(self, point: ConePoint, delta: Array) -> Scaling:
        """`delta` is the regularisation: the diagonal stays below its reciprocal."""

    @abc.abstractmethod
    def target(
        self, point: ConePoint, scaling: Scaling, mu: Scalar, affine: ConePoint, weight: Scalar
    ) -> PyTree:
        """The slacks that are central for `mu`, less a `weight` of the `affine` step's error."""

    @abc.abstractmethod
    def force(self, point: ConePoint, scaling: Scaling, t: Array, target: PyTree | None) -> Array:
        """Shaped like `y`. With no `target`, the slacks aim at zero."""

    @abc.abstractmethod
    def step(
        self, point: ConePoint, scaling: Scaling, target: PyTree | None, dy: Array, end: Any
    ) -> ConePoint:
        """The step that has this change of `y`. A mixed cone is told where `t` will `end`."""

    @abc.abstractmethod
    def rates(self, point: ConePoint, step: ConePoint, scaling: Scaling) -> tuple[Scalar, Scalar]:
        """The reciprocals of how far the slacks, and the duals, can go and stay inside."""
