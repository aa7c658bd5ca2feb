"""Groups of rows whose negatives must lie in a cone. Their multipliers lie in the dual cone."""

import abc

import jax.numpy as jnp
from jax import Array, lax

from ..._base import symmetric
from ..._base.mixing import Mixing, Triples, congruence
from ..._base.placement import Placement
from .constraints import Constraints

_NEWTON_STEPS = 5


class Conic(Constraints):
    """Its entries are an array of shape (entries of one cone, cones)."""

    @abc.abstractmethod
    def metric(self, y: Array, placement: Placement) -> Mixing:
        """The root of weights under which a small change of `y` keeps it inside its cone. It is to
        a cone what `√y` is to a half line."""

    def gap(self, t: Array, y: Array) -> Array:
        """For multipliers that have been clipped."""
        return abs(self.groups.total(y * t)) * (self.groups.count / t.size)

    def ends(self) -> tuple[Array, Array]:
        far = jnp.full_like(self.unit, jnp.inf)
        return -far, far

    def by_cones(self, entries: Array) -> Array:
        return entries.reshape(-1, self.groups.count)


class Semidefinite(Conic):
    """Each group is a `symmetric.packed` matrix. Of order 2, that is a second-order cone."""

    def clip(self, y: Array) -> Array:
        values, vectors = symmetric.eigh(symmetric.unpacked(self.by_cones(y)))
        return y - symmetric.packed(symmetric.composed(vectors, jnp.minimum(values, 0))).ravel()

    def metric(self, y: Array, placement: Placement) -> Mixing:
        values, vectors = symmetric.eigh(symmetric.unpacked(self.by_cones(y)))
        return congruence(placement, symmetric.composed(vectors, abs(values) ** 0.25))


class Exponential(Conic):
    """The closure of the `(a, b, c)` with `b > 0` and `b exp(a / b) ≤ c`."""

    def violation(self, t: Array) -> Array:
        return abs(_way_in(-self.by_cones(t))).ravel()

    def clip(self, y: Array) -> Array:
        da, db, dc = _way_in(as_primal(self.by_cones(y)))
        return y + jnp.concatenate([-db, -da - db, dc])

    def metric(self, y: Array, placement: Placement) -> Mixing:
        y = self.by_cones(y)
        root = hessian_root(conjugate_point(y)) * lax.rsqrt(abs(y).max(0))[None, None]
        return Triples(placement, jnp.where(jnp.isfinite(root).all((0, 1), keepdims=True), root, 0))


def depth(s: Array) -> Array:
    """Positive just where `s` is inside the cone, given that its second entry is positive."""
    a, b, c = s
    return b * jnp.log(c / b) - a


def as_primal(y: Array) -> Array:
    """The linear map that takes the dual cone to the cone."""
    return jnp.stack([y[0] - y[1], -y[0], y[2]])


def barrier_slope(s: Array) -> Array:
    """Minus the gradient of the barrier `−log(depth) − log b − log c`."""
    (_, b, c), inverse = s, 1 / depth(s)
    return jnp.stack([-inverse, (jnp.log(c / b) - 1) * inverse + 1 / b, (b * inverse + 1) / c])


def conjugate_point(y: Array) -> Array:
    """The `s` whose `barrier_slope` is `y`. `q = depth / b` solves `q + log(1 + q) = margin`."""
    size, margin = -y[0], depth(as_primal(y)) / -y[0]
    q = margin / 2
    for _ in range(_NEWTON_STEPS):
        q += (margin - q - jnp.log1p(q)) * (1 + q) / (2 + q)
    b, c = 1 / (size * q), (1 / q + 1) / y[2]
    return jnp.stack([b * jnp.log(c / b) - 1 / size, b, c])


def hessian_root(s: Array) -> Array:
    """An upper triangular `C`, of shape (3, 3, cones), such that `CᵀC` is the barrier's Hessian."""
    (_, b, c), inverse = s, 1 / depth(s)
    bending, zero = b * inverse, jnp.zeros_like(b)
    middle = jnp.sqrt(1 + bending)
    rows = [
        [-inverse, (jnp.log(c / b) - 1) * inverse, bending / c],
        [zero, middle / b, -bending / (middle * c)],
        [zero, zero, jnp.sqrt(1 + 2 * bending) / (middle * c)],
    ]
    return jnp.stack([jnp.stack(row) for row in rows])


def _way_in(s: Array) -> Array:
    """The shortest of three moves that each reach the cone; zero from inside it."""
    a, (b, c) = s[0], jnp.maximum(s[1:], 0)
    ends = jnp.stack(
        [
            jnp.stack([jnp.minimum(a, b * jnp.log(c / b)), b, c]),
            jnp.stack([a, b, jnp.maximum(c, b * jnp.exp(a / b))]),
            jnp.stack([jnp.minimum(a, 0), 0 * b, c]),
        ]
    )
    moves = ends - s[None]
    lengths = abs(moves).sum(1, keepdims=True)
    lengths = jnp.where(jnp.isnan(lengths), jnp.inf, lengths)
    second = jnp.where(lengths[1] < lengths[2], moves[1], moves[2])
    return jnp.where(lengths[0] <= lengths[1:].min(0), moves[0], second)
