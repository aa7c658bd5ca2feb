"""Semidefinite matrices, with the scaling of Nesterov and Todd."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._base import symmetric
from ..._base.mixing import congruence
from ..._base.symmetric import composed, congruent, eigh, product
from ..._base.types import Scalar
from .base import ConePoint, Scaling
from .mixed import Mixed

_TO_BOUNDARY = 0.98  # nearer to a curved boundary, the next steps are short


class NesterovTodd(NamedTuple):
    """`G S Gᵀ = Rᵀ Y R = diag(values)` for the slack S and the dual Y, and R is G's inverse."""

    G: Array
    R: Array
    values: Array


class SemidefiniteCone(Mixed):
    def degree(self) -> Scalar:
        count = self.terms.groups.count
        return jnp.asarray(count * symmetric.order_of(self.placement.size // count))

    def start(self, t: Array, y: Array, mu: Scalar, sigma: Array) -> ConePoint:
        """Each eigenvalue is placed as the multiplier of an inequality would be."""
        sigmas = self.terms.groups.max(sigma)[:, None]
        pushed, vectors = eigh(self._matrices(y + sigma * t))
        margin = jnp.sqrt(sigmas * mu)
        duals = jnp.maximum(pushed, 0) + margin * margin / (abs(pushed) + margin)
        slack, dual = (symmetric.packed(composed(vectors, each)) for each in (mu / duals, duals))
        return self.point(slack, dual)

    def scaling(self, point: ConePoint, delta: Array) -> Scaling:
        L, inverse = symmetric.cholesky(self._matrices(point.slack))
        squares, Q = eigh(congruent(L.mT, self._matrices(point.dual)))
        values = jnp.sqrt(squares)
        G = jnp.sqrt(values)[:, :, None] * product(Q.mT, inverse)
        own = NesterovTodd(G, product(L, Q) / jnp.sqrt(values)[:, None], values)
        return Scaling(jnp.ones_like(point.y), own, mixing=congruence(self.placement, G))

    def target(
        self, point: ConePoint, scaling: Scaling, mu: Scalar, affine: ConePoint, weight: Scalar
    ) -> Array:
        _, R, values = scaling.own
        both = product(*self._scaled(scaling, affine))
        error = (both + both.mT) / (values[:, None] + values[:, :, None])
        return symmetric.packed(composed(R, mu / values) - weight * congruent(R, error)).ravel()

    def rates(self, point: ConePoint, step: ConePoint, scaling: Scaling) -> tuple[Scalar, Scalar]:
        roots = jnp.sqrt(scaling.own.values)
        primal, dual = (
            -eigh(change / (roots[:, None] * roots[:, :, None]))[0].min() / _TO_BOUNDARY
            for change in self._scaled(scaling, step)
        )
        return primal, dual

    def _scaled(self, scaling: Scaling, step: ConePoint) -> tuple[Array, Array]:
        G, R, _ = scaling.own
        return congruent(G, self._matrices(step.slack)), congruent(R.mT, self._matrices(step.dual))

    def _matrices(self, entries: Array) -> Array:
        return symmetric.unpacked(self.terms.by_cones(entries))
