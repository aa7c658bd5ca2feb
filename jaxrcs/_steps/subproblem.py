"""The step of `ProxLinear`: interior-point steps on its local model.

The model is thrown away after a few of them, so they go without a certificate and without restarts.
The user's function judges their result.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import any_in_batch, finite, keep, select
from .._base.types import Count, Flag, Point, Rows, Scalar
from .._base.weights import Weights
from .._linalg.kkt import KKT
from .._model.cones import Cones
from .._model.subproblem import Answer, Subproblem
from .._model.terms import Terms
from .interior.mehrotra import Iterate, Programme, predictor_corrector
from .interior.regularisation import Regularisation
from .interior.start import centred

COLD_MARGIN = 0.4  # how far unknown multipliers are taken to be from the right ones, relatively
_SHARE = 0.03  # of the model's fall, that may be left over
_LEFT = 0.01  # of the start's infeasibility, that may be left over
_MOST_STEPS, _CAUTIOUS = 40, 20
_MOST_INEXACT_STEPS = 20  # by conjugate gradients, which only get slower from there on


class _Progress(NamedTuple):
    iterate: Iterate
    image: Rows
    mu: Scalar
    left: Scalar
    solved: Flag
    going: Flag


def solve_subproblem(problem: Subproblem, s: Rows, y: Rows, z: Point, margin: Scalar) -> Answer:
    """From the multipliers `y` and `z`, trusted to within a `margin` of their ranges."""
    J, B, x, size = problem.J, problem.hessian, problem.x, problem.size
    rows, entries = Cones.of(problem.H, s.size), Cones.of(problem.g, x.size)

    def gradient(d: Point, y: Rows) -> Point:
        return J._rmv(y) + B.times(d) + problem.damping * d

    def factor(W: Weights, D: Weights) -> KKT:
        return KKT(J, B, D, B.factor(J, W, D))

    def programme(image: Rows) -> Programme:
        return Programme(rows, entries, lambda d: (s + image, x + d), gradient, factor, True)

    def multipliers(iterate: Iterate, image: Rows) -> tuple[Rows, Point]:
        y = rows.multiplier(s + image, iterate.rows)
        return y, entries.multiplier(x + iterate.x, iterate.entries)

    origin = jnp.zeros_like(x), jnp.zeros_like(s)
    degree = programme(origin[1]).degree()
    sigmas = tuple(_or_usual(slope) ** 2 * degree / size for slope in problem.slopes)
    eps = jnp.finfo(x.dtype).eps
    regularisation = Regularisation(eps / sigmas[0], eps / sigmas[1], problem.damping)
    least_mu = _SHARE * problem.enough / degree

    def advance(carry: tuple[Count, _Progress]) -> tuple[Count, _Progress]:
        steps, old = carry
        stride = predictor_corrector(
            programme(old.image), old.iterate, old.mu, regularisation, least_mu, steps >= _CAUTIOUS
        )
        iterate, d, left = stride.iterate, stride.iterate.x, old.left * (1 - stride.primal)
        image, gap = J._mv(d), iterate.complementarity()
        y, z = multipliers(iterate, image)
        miss = jnp.maximum(abs(gradient(d, y) + z) - problem.roundoff, 0)
        fall = problem.fall(s, d, image) - d @ (B.times(d) + problem.damping * d) / 2
        error = gap + jnp.where(fall <= problem.enough, problem.radius, abs(d)) @ miss
        solved = (error <= jnp.maximum(_SHARE * fall, problem.enough / 10)) & (left <= _LEFT)
        new = _Progress(iterate, image, jnp.maximum(gap / degree, least_mu), left, solved, ~solved)
        sound = jnp.isfinite(error)
        return steps + 1, keep(old.going, select(sound, new, old._replace(going=sound)), old)

    limit = _MOST_STEPS if B.is_direct else _MOST_INEXACT_STEPS

    def goes_on(carry: tuple[Count, _Progress]) -> Flag:
        return (carry[0] < limit) & any_in_batch(carry[1].going)

    mu, y, z = (
        margin * size / degree,
        _plausible(problem.H, s, y, size),
        _plausible(problem.g, x, z, size),
    )
    start = centred(programme(origin[1]), origin[0], y, z, mu, sigmas)
    flags = jnp.array(False), jnp.array(True)
    first = _Progress(start, origin[1], mu, jnp.ones_like(size), *flags)
    _, last = lax.while_loop(goes_on, advance, (jnp.int32(0), first))
    iterate, d, image = last.iterate, last.iterate.x, last.image
    scaling = (
        rows.diagonal(iterate.rows, regularisation.rows),
        entries.diagonal(iterate.entries, regularisation.entries),
    )
    fall, bending = problem.fall(s, d, image), d @ B.times(d) / 2
    return Answer(d, image, *multipliers(iterate, image), scaling, fall, bending, last.solved)


def _plausible(terms: Terms, t: Array, y: Array, size: Scalar) -> Array:
    """A multiplier that puts more than the `size` of f at stake is stale, and becomes the slope."""
    return jnp.where(terms.gap(t, terms.clip(y)) > size, finite(terms.slope(t)), y)


def _or_usual(slopes: Rows) -> Rows:
    """A row that has no term has no slope."""
    return jnp.where(slopes > 0, slopes, 1)
