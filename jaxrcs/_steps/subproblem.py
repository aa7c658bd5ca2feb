"""The step of `ProxLinear`: interior-point steps on its local model.

The model is thrown away after a few of them, so they go without the certificate and the restarts
of `Interior`. The user's function judges their result.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._base.control import any_in_batch, keep, select
from .._base.types import Count, Flag, Point, Rows, Scalar
from .._model.subproblem import Answer, Subproblem
from .._model.terms.barrier import Barrier
from .predictor import Pair, System, count_ends, direction, each, go_inside, moved, total_product

_SHARE = 0.03  # of the model's fall, that may be left over
_LEFT = 0.01  # of the start's infeasibility, that may be left over
_MOST_STEPS, _WARY_FROM = 40, 20
_MOST_INEXACT_STEPS = 20  # by conjugate gradients, which only get slower from there on


class _Iterate(NamedTuple):
    d: Point
    image: Rows
    inside: Pair
    imbalance: Point
    left: Scalar
    solved: Flag
    going: Flag


def solve_subproblem(problem: Subproblem, s: Rows, y: Rows, z: Point, margin: Scalar) -> Answer:
    """From the multipliers `y` and `z`, trusted to within a `margin` of their ranges."""
    J, x, size = problem.J, problem.x, problem.size
    sides = Barrier.of(problem.H), Barrier.of(problem.g)
    eps, count = jnp.finfo(x.dtype).eps, count_ends(sides, (s, x))
    most = [slope[None] ** 2 * count / (eps * size) for slope in problem.slopes]

    def imbalance(d: Point, image: Rows, inside: Pair) -> Point:
        y, z = each(Barrier.slope, sides, (s + image, x + d), inside)
        return -J._rmv(y) - z - problem.bend.times(d) - problem.damping * d

    def advance(carry: tuple[Count, _Iterate]) -> tuple[Count, _Iterate]:
        steps, old = carry
        system = System(
            each(Barrier.stiffness, sides, old.inside, most),
            lambda W, D: problem.bend.factor(J, W, D.plus(problem.damping)),
            lambda drift: old.imbalance - (J._rmv(drift) if jnp.ndim(drift) else 0),
            True,
        )
        ts, least = (s + old.image, x + old.d), _SHARE * problem.enough / count
        way = direction(sides, ts, old.inside, system, least, steps >= _WARY_FROM)
        inside, d = moved(old.inside, way.steps, way.lengths), old.d + way.lengths[0] * way.dx
        image = J._mv(d)
        miss, left = imbalance(d, image, inside), old.left * (1 - way.lengths[0])
        fall = problem.fall(s, d, image) - d @ (problem.bend.times(d) + problem.damping * d) / 2
        reach = jnp.where(fall <= problem.enough, problem.radius, abs(d))
        error = total_product(inside) + reach @ jnp.maximum(abs(miss) - problem.blur, 0)
        solved = (error <= jnp.maximum(_SHARE * fall, problem.enough / 10)) & (left <= _LEFT)
        new = _Iterate(d, image, inside, miss, left, solved, ~solved)
        sound = jnp.isfinite(error)
        new = select(sound, new, old._replace(going=sound))
        return steps + 1, keep(old.going, new, old)

    limit = _MOST_STEPS if problem.bend.is_direct else _MOST_INEXACT_STEPS

    def goes_on(carry: tuple[Count, _Iterate]) -> Flag:
        return (carry[0] < limit) & any_in_batch(carry[1].going)

    inside = go_inside(sides, (s, x), (y, z), margin, problem.slopes, size, size)
    origin = jnp.zeros_like(x), jnp.zeros_like(s), inside
    first = _Iterate(*origin, imbalance(*origin), jnp.ones_like(size), *jnp.array([False, True]))
    _, last = lax.while_loop(goes_on, advance, (jnp.int32(0), first))
    y, z = each(Barrier.slope, sides, (s + last.image, x + last.d), last.inside)
    stiff = each(Barrier.stiffness, sides, last.inside, most)
    d, image, stiffness = last.d, last.image, (stiff[0].sum(0), stiff[1].sum(0))
    fall, bending = problem.fall(s, d, image), d @ problem.bend.times(d) / 2
    return Answer(d, image, y, z, stiffness, fall, bending, last.solved)
