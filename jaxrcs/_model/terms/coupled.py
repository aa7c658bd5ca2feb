"""Elementwise terms on some entries of a vector, and joint ones on the others."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.blocks import Window
from ..._base.control import ratio
from ..._base.mixing import Mixing
from ..._base.node import static
from ..._base.placement import Placement
from ..._base.types import Flag
from ..._base.weights import RankOne, Weights
from .base import J, Prox, Terms
from .conic import Conic
from .joint import Joint


class Coupled(Terms):
    """`base` is zero on the entries that the `joints` own, and no two of those share one."""

    base: Terms
    joints: tuple[Joint, ...]
    placements: tuple[Placement, ...] = static()

    @property
    def elementwise(self) -> Terms:
        return self.base

    def with_elementwise(self, terms: Terms) -> Terms:
        return dataclasses.replace(self, base=terms)

    def find(self, kind: type[J]) -> Iterator[tuple[J, Placement]]:
        pairs = zip(self.joints, self.placements, strict=True)
        return ((joint, placement) for joint, placement in pairs if isinstance(joint, kind))

    def value(self, t: Array) -> Array:
        return self._ask("value", t)

    def slope(self, t: Array) -> Array:
        return self._ask("slope", t)

    def prox(self, t: Array, y: Array, sigma: Array) -> Prox:
        return self._ask("prox", t, y, sigma)

    def gap(self, t: Array, y: Array) -> Array:
        return self._ask("gap", t, y)

    def slopes(self, like: Array) -> tuple[Array, Array]:
        return self._ask("slopes", like)

    def slopes_around(self, t: Array, error: Array) -> tuple[Array, Array]:
        return self._ask("slopes_around", t, error)

    def slope_for(self, t: Array, y: Array) -> Array:
        return self._ask("slope_for", t, y)

    def least_slope(self, t: Array, nearest: Array | float = 0.0) -> Array:
        return self._ask("least_slope", t, nearest)

    def clip(self, y: Array) -> Array:
        return self._ask("clip", y)

    def room(self, y: Array) -> Array:
        return self._ask("room", y)

    def recession(self, direction: Array) -> Array:
        return self._ask("recession", direction)

    def violation(self, t: Array) -> Array:
        return self._ask("violation", t)

    def height(self, t: Array) -> Array:
        return self._ask("height", t)

    def distance(self, t: Array) -> Array:
        return self._ask("distance", t)

    def is_joint(self, like: Array) -> Array:
        return self._ask("is_joint", like)

    def pooled(self, sizes: Array) -> Array:
        return self._ask("pooled", sizes)

    def curvature(self, t: Array) -> Array:
        return self._ask("curvature", t)

    def curvatures(self, t: Array) -> tuple[Array, Array]:
        return self._ask("curvatures", t)

    def kink(self, t: Array) -> Array:
        return self._ask("kink", t)

    def is_loose(self, t: Array, y: Array, margin: Array) -> Array:
        return self._ask("is_loose", t, y, margin)

    def is_at_edge(self, t: Array, y: Array, sigma: Array, band: Array, on_kink: Array) -> Array:
        return self._ask("is_at_edge", t, y, sigma, band, on_kink)

    def weights(self, diagonal: Array, t: Array) -> Weights:
        rank_ones = []
        for joint, placement in self.find(Joint):
            direction = joint.easy_direction(placement.gather(diagonal), placement.gather(t))
            if direction is not None:
                direction = ratio(direction, joint.groups.length(direction))
                rank_ones.append(
                    RankOne(placement, joint.groups, direction, jnp.zeros_like(direction))
                )
        return Weights(diagonal, tuple(rank_ones))

    def leeway(self, y: Array, room: Array) -> Weights:
        spare = jnp.zeros_like(y)
        for joint, placement in self.find(Joint):
            spare = placement.put(spare, joint.spare_slack(placement.gather(y)))
        weights = self.weights(jnp.where(spare > 0, spare, room), y)
        return weights.plus(jnp.where(spare > 0, room, 0)).with_mixings(self.metrics(y))

    def metrics(self, y: Array) -> list[Mixing]:
        return [cone.metric(rows.gather(y), rows) for cone, rows in self.find(Conic)]

    def shrinkage(self, y: Array) -> Array:
        each = (joint.shrinkage(placement.gather(y)) for joint, placement in self.find(Joint))
        return functools.reduce(jnp.minimum, each)

    def project(self, t: Array) -> Array:
        return self.base.project(t)

    def is_convex(self, declared: Flag | None) -> Flag:
        return self.base.is_convex(declared)

    def is_sound(self) -> Flag:
        return jnp.array([joint.sound for joint in self.joints]).all()

    def is_continuous(self) -> Flag:
        return self.base.is_continuous()

    def domain_parts(self) -> Array:
        return self.base.domain_parts()

    @property
    def is_exact(self) -> bool:
        return self.base.is_exact

    def can_relax(self) -> Flag:
        return self.base.can_relax()

    def relaxed(self, flag: Flag) -> Self:
        return dataclasses.replace(self, base=self.base.relaxed(flag))

    def block(self, window: Window) -> Self:
        """A sweep does not cut through groups: it has one block, the whole vector."""
        return self

    def _ask(self, method: str, t: Array, *more: Any) -> Any:
        """The answer of `base`, with that of each joint term in its place."""
        found = getattr(self.base, method)(t, *more)
        for joint, placement in self.find(Joint):
            args = (placement.gather(a) if jnp.shape(a) == t.shape else a for a in (t, *more))
            found = jax.tree.map(placement.put, found, getattr(joint, method)(*args))
        return found
