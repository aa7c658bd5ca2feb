"""The exponential cone, with the primal-dual scaling and the corrector of Dahl and Andersen.

All is worked out in the basis in which the barrier's Hessian at the slack is the identity. Near the
boundary that keeps the digits. Arrays are (3, cones).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.mixing import Triples
from ..._base.types import Scalar
from ..terms.conic import as_primal, barrier_slope, conjugate_point, depth, hessian_root
from .base import ConePoint, Scaling
from .mixed import Mixed

_CENTRAL = 1e-3  # a point that is nearer to the central path has no second secant to speak of
_TO_BOUNDARY = 0.97
_LENGTHS = np.append(1 / _TO_BOUNDARY, 0.99 ** (np.arange(23) ** 2.2))  # that are tried


class Basis(NamedTuple):
    C: Array  # the triangular root of the Hessian
    inverse: Array  # of the scaling, in that basis


class ExponentialCone(Mixed):
    def degree(self) -> Scalar:
        return jnp.asarray(self.placement.size)

    def start(self, t: Array, y: Array, mu: Scalar, sigma: Array) -> ConePoint:
        """The slack is moved inside, by what that of an inequality would be."""
        (a, b, c), y = -self.terms.by_cones(t), abs(self.terms.by_cones(y))
        margins = mu / (y + jnp.sqrt(self.terms.by_cones(sigma) * mu))
        b, c = jnp.maximum(b, 0) + margins[1], jnp.maximum(c, 0) + margins[2]
        slack = jnp.stack([jnp.minimum(a, b * jnp.log(c / b) - margins[0]), b, c])
        return self.point(slack, mu * barrier_slope(slack))

    def scaling(self, point: ConePoint, delta: Array) -> Scaling:
        """It takes the slack to the dual, and the dual's conjugate point to the slack's."""
        slack, dual = map(self.terms.by_cones, (point.slack, point.dual))
        C = hessian_root(slack)
        s, y, shadow = _times(C, slack), _divided(C, dual, transposed=True), conjugate_point(dual)
        mu = _dot(s, y) / 3
        ds, dy = s - mu * _times(C, shadow), y / mu - s
        is_apart = (_dot(dy, dy) > _CENTRAL**2) & (_dot(ds, dy) > 0)
        across = _unit(jnp.cross(s, jnp.array([[0.0], [1.0], [0.0]], s.dtype), axis=0))
        second = jnp.where(is_apart, dy * lax.rsqrt(abs(_dot(ds, dy))), across)
        third = _unit(jnp.cross(s, jnp.where(is_apart, ds, across), axis=0))
        rows = jnp.sqrt(mu)[None] * jnp.stack([y / (3**0.5 * mu), second, third])
        root = (rows[:, :, None] * C[None]).sum(1)
        own = Basis(C, _inverse(rows))
        return Scaling(jnp.ones_like(point.y), own, mixing=Triples(self.placement, root))

    def target(
        self, point: ConePoint, scaling: Scaling, mu: Scalar, affine: ConePoint, weight: Scalar
    ) -> Array:
        C, inverse = scaling.own
        slack, ds, dy = map(self.terms.by_cones, (point.slack, affine.slack, affine.dual))

        def bending(s: Array) -> Array:
            return jax.jvp(barrier_slope, (s,), (ds,))[1]

        error = jax.jvp(bending, (slack,), (_divided(C, _divided(C, dy, transposed=True)),))[1] / 2
        wanted = mu * _times(C, slack) - weight * _divided(C, error, transposed=True)
        return _divided(C, _times(inverse, _times(inverse.swapaxes(0, 1), wanted))).ravel()

    def rates(self, point: ConePoint, step: ConePoint, scaling: Scaling) -> tuple[Scalar, Scalar]:
        lengths = _LENGTHS.astype(point.y.dtype)

        def rate(at: Array, move: Array) -> Scalar:
            ends = at[:, None] + lengths[None, :, None] * move[:, None]
            is_inside = ((ends[1] > 0) & (depth(ends) > 0)).all(1)
            return 1 / (_TO_BOUNDARY * jnp.where(is_inside, lengths, 0).max())

        slack, ds, dual, dy = map(
            self.terms.by_cones, (point.slack, step.slack, point.dual, step.dual)
        )
        return rate(slack, ds), rate(as_primal(dual), as_primal(dy))


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(0, keepdims=True)


def _unit(v: Array) -> Array:
    return v * lax.rsqrt(_dot(v, v))


def _times(matrices: Array, v: Array) -> Array:
    return (matrices * v[None]).sum(1)


def _divided(C: Array, v: Array, transposed: bool = False) -> Array:
    """`C⁻¹ v` for an upper triangular C, by substitution."""
    C, (i, j, k) = (C.swapaxes(0, 1), (0, 1, 2)) if transposed else (C, (2, 1, 0))
    found = {i: v[i] / C[i, i]}
    found[j] = (v[j] - C[j, i] * found[i]) / C[j, j]
    found[k] = (v[k] - C[k, i] * found[i] - C[k, j] * found[j]) / C[k, k]
    return jnp.stack([found[0], found[1], found[2]])


def _inverse(rows: Array) -> Array:
    """By Cramer's rule."""
    columns = jnp.cross(jnp.roll(rows, -1, 0), jnp.roll(rows, -2, 0), axis=1)
    return columns.swapaxes(0, 1) / _dot(rows[0], columns[0])[None]
