"""All the terms on one vector: a smooth part, and a cone for each kind of kink."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.control import ratio
from ..._base.node import Node, static
from ..._base.types import Flag, PyTree, Scalar
from ..._base.weights import Weights
from ..terms import Constraints, Exponential, Joint, Largest, Norms, Piecewise, Semidefinite, Terms
from .base import Cone, ConePoint, Scaling
from .exponential import ExponentialCone
from .levels import Levels
from .ramps import Ramps, Table, count_ramps
from .second_order import SecondOrder
from .semidefinite import SemidefiniteCone

Points = tuple[ConePoint, ...]
_CONES: dict[type, Callable[..., Cone]] = {
    Exponential: ExponentialCone.of,
    Semidefinite: SemidefiniteCone.of,
    Constraints: Ramps.of_constraints,
    Largest: Levels.of,
    Norms: SecondOrder.of,
}


class Cones(Node):
    """The slope of the smooth part is `level + curvature × t`."""

    cones: tuple[Cone, ...]
    level: Array
    curvature: Array | None
    degree: Scalar
    size: int = static()
    spare: int = static()  # ramps of the first cone that were known not to exist, and are left out

    @classmethod
    def of(cls, terms: Terms, size: int) -> "Cones":
        """The terms must be convex, and piecewise quadratic or joint."""
        own = terms.elementwise
        cones: list[Cone] = []
        assert isinstance(own, Piecewise)
        is_curved = own.quadratic is not None
        if own.is_smooth:
            level, curvature = own.linear[0], own.least_curvature() if is_curved else None
        else:
            table = Table.of(own)
            level, curvature = table.level, table.curvature if is_curved else None
            cones.append(Ramps.of_table(table, is_curved, size))
        for joint, placement in terms.find(Joint):
            make = next(make for kind, make in _CONES.items() if isinstance(joint, kind))
            cones.append(make(joint, placement))
        level = level if own.tilt is None else level - own.tilt
        degree = jnp.asarray(sum(cone.degree() for cone in cones), level.dtype)
        spare = 0 if own.ramps is None else count_ramps(own) - len(own.ramps)
        return cls(tuple(cones), level, curvature, degree, size, spare)

    @property
    def is_mixed(self) -> bool:
        return any(cone.is_mixed for cone in self.cones)

    def smooth_slope(self, t: Array) -> Array:
        slope = self.level if self.curvature is None else self.level + self.curvature * t
        return jnp.broadcast_to(slope, t.shape)

    def multiplier(self, t: Array, points: Points) -> Array:
        return self.smooth_slope(t) + self.total(point.y for point in points)

    def start(self, t: Array, y: Array, mu: Scalar, sigma: Array) -> Points:
        def of(cone: Cone) -> ConePoint:
            own = cone.placement.gather
            return cone.start(own(t), own(y - self.smooth_slope(t)), mu, own(sigma))

        return tuple(map(of, self.cones))

    def blank(self, dtype: Any) -> Points:
        """Zeros, in the shapes of a point."""
        return tuple(cone.blank(dtype) for cone in self.cones)

    def padded(self, points: Points) -> Points:
        """In shapes that follow from the formulas alone, as those of a stored state must."""
        if not self.spare:
            return points
        return jax.tree.map(lambda a: jnp.pad(a, ((0, self.spare), (0, 0))), points[0]), *points[1:]

    def unpadded(self, points: Points) -> Points:
        if not self.spare:
            return points
        return jax.tree.map(lambda a: a[: -self.spare], points[0]), *points[1:]

    def fits(self, padded: Points) -> Flag:
        """Whether the points are of these ramps. Only those that are left out have no duals."""
        if not self.cones or type(self.cones[0]) is not Ramps:
            return jnp.array(True)
        count, duals = len(self.cones[0].low), padded[0].dual[0]
        return (duals[:count] > 0).all() & (duals[count:] == 0).all()

    def linearised(self, t: Array, points: Points, delta: Array) -> "Linearised":
        pairs = zip(self.cones, points, strict=True)
        scalings = [cone.scaling(point, cone.placement.gather(delta)) for cone, point in pairs]
        diagonal = self.total(each.diagonal for each in scalings)
        diagonal += 0 if self.curvature is None else self.curvature
        groups = tuple(each.rank_one for each in scalings if each.rank_one is not None)
        mixings = tuple(each.mixing for each in scalings if each.mixing is not None)
        diagonal = jnp.broadcast_to(jnp.asarray(diagonal, t.dtype), t.shape)
        weights = Weights(diagonal, groups, mixings)
        return Linearised(self, t, points, scalings, weights, ratio(1.0, weights.diagonal))

    def diagonal(self, points: Points, delta: Array) -> Array:
        """The diagonal of the scaling, without that of the smooth part."""
        pairs = zip(self.cones, points, strict=True)
        scalings = (cone.scaling(point, cone.placement.gather(delta)) for cone, point in pairs)
        return self.total(each.diagonal for each in scalings) + jnp.zeros_like(delta)

    def total(self, parts: Iterable[Array]) -> Any:
        """The sum of the rows of one array for each cone, each in its place."""
        pairs = zip(self.cones, parts, strict=True)
        placed = [cone.placement.scatter(part.sum(0)) for cone, part in pairs]
        return functools.reduce(operator.add, placed) if placed else 0


class Linearised(NamedTuple):
    """At a point: `Δy = weights (Δt + force / diagonal) + drift`, as for one cone."""

    product: Cones
    t: Array
    points: Points
    scalings: list[Scaling]
    weights: Weights
    inverse: Array  # of their diagonal, or 0

    def multiplier(self) -> Array:
        """With the drift, which a full step adds whatever `t` does."""
        y = self.product.multiplier(self.t, self.points)
        for cone, _, scaling in self._each():
            y = y if scaling.drift is None else y + cone.placement.scatter(scaling.drift)
        return y

    def targets(self, mu: Scalar, affine: Points, weight: Scalar) -> list[PyTree]:
        return [
            cone.target(point, scaling, mu, step, weight)
            for (cone, point, scaling), step in zip(self._each(), affine, strict=True)
        ]

    def forces(self, targets: list[PyTree]) -> list[Array]:
        return [
            cone.force(point, scaling, cone.placement.gather(self.t), target)
            for (cone, point, scaling), target in zip(self._each(), targets, strict=True)
        ]

    def shift(self, forces: list[Array]) -> Array:
        """The `force / diagonal` of all cones together."""
        return self.inverse * self.product.total(forces)

    def steps(
        self,
        targets: list[PyTree],
        forces: list[Array],
        dy: Array,
        dt: Array,
        end: Array | None = None,
    ) -> Points:
        """Given the change of the multipliers, without their drift, and that of `t`. Mixed cones
        need its `end`, by a product."""
        steps = []
        for (cone, point, scaling), target, force in zip(
            self._each(), targets, forces, strict=True
        ):
            own = cone.placement.gather
            is_alone = scaling.rank_one is not None or cone.is_mixed or not cone.placement.whole
            change = own(dy)[None] if is_alone else force + scaling.diagonal * own(dt)[None]
            change = change if scaling.drift is None else change + scaling.drift[None]
            own_end = own(end) if cone.is_mixed and end is not None else None
            steps.append(cone.step(point, scaling, target, change, own_end))
        return tuple(steps)

    def rates(self, steps: Points) -> list[tuple[Scalar, Scalar]]:
        pairs = zip(self._each(), steps, strict=True)
        return [cone.rates(point, step, scaling) for (cone, point, scaling), step in pairs]

    def _each(self) -> Iterable[tuple[Cone, ConePoint, Scaling]]:
        return zip(self.product.cones, self.points, self.scalings, strict=True)


def complementarity(points: Points) -> Scalar | int:
    """The sum of each slack times its dual."""
    products = (_dot(jax.tree.leaves(point.slack), jax.tree.leaves(point.dual)) for point in points)
    return sum(products)


def _dot(left: list[Array], right: list[Array]) -> Scalar:
    products = list(map(operator.mul, left, right))
    if len({each.shape for each in products}) == 1:  # one pass, and not one for each
        return functools.reduce(operator.add, products).sum()
    return functools.reduce(operator.add, (each.sum() for each in products))


def moved(points: Points, steps: Points, primal: Scalar, dual: Scalar) -> Points:
    def along(now: PyTree, change: PyTree, length: Scalar) -> PyTree:
        return jax.tree.map(lambda a, b: a + length * b, now, change)

    pairs = zip(points, steps, strict=True)
    return tuple(ConePoint(*map(along, point, step, (dual, primal, dual))) for point, step in pairs)
