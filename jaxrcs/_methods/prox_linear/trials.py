"""A step of `ProxLinear`, with its second-order corrections.

Along a curved kink or valley, a straight step climbs the wall. A correction solves the same model
again, from rows that are shifted by the error that the step met.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._base.batching import for_those
from ..._base.control import any_in_batch, ratio, select
from ..._base.types import Count, Flag, Point, Rows, Scalar
from ..._model import PrimalDual
from ..._model.subproblem import Answer, Subproblem
from ..._model.terms.elastic import penalised
from ..._read.smooth_split import SmoothSplit
from ..._steps.subproblem import solve_subproblem
from . import damping
from .locality import Locality

_CORRECTIONS = 4
_CLOSING = 0.5  # of the shortfall from the prediction: a correction that leaves more is the last
_AT_ONCE = 16  # problems under `vmap`: most need no correction, and a few need all
_SNAP = 10  # times the usual scaling: that of the prox step that puts entries on their kinks
_KEPT = 0.9  # of the model's fall, which that step must keep


class Trial(NamedTuple):
    answer: Answer
    x: Point
    s: Rows
    fall: Scalar  # of f, with the penalty of its violations


class _Attempts(NamedTuple):
    again: Flag
    predicted: Scalar
    first: Trial
    best: Trial


def try_step(
    split: SmoothSplit, local: Locality, point: PrimalDual, margin: Scalar
) -> tuple[Trial, Trial, damping.Outcome]:
    """The step, the best of it and its corrections, and how they did."""
    problem, scales, (x, s, y, z), g = local.problem, local.scales, point, split.g
    H = split.H if scales.penalties is None else penalised(split.H, scales.penalties[1])

    def attempt(count: Count, old: _Attempts) -> _Attempts:
        opening, last = count == 0, old.best
        rows = last.s - problem.J._mv(last.x - x)
        answer = solve_subproblem(problem, rows, last.answer.y, last.answer.z, margin)
        moved = _onto_kinks(problem, rows, answer)
        seen = split.phi(moved)
        fall = (H.value(s) - H.value(seen)).sum() + (g.value(x) - g.value(moved)).sum()
        fall = jnp.where(jnp.isfinite(fall) & ~jnp.isnan(seen).any(), fall, -jnp.inf)
        predicted = jnp.where(opening, answer.fall - answer.bending, old.predicted)
        poor = (fall < damping.GOOD * predicted - local.noise) & jnp.isfinite(fall) & answer.solved
        closing = opening | (predicted - fall < _CLOSING * (predicted - last.fall))
        trial = Trial(answer, moved, seen, fall)
        kept = select(opening, trial, old.first), select(opening | (fall > last.fall), trial, last)
        return _Attempts(poor & closing, predicted, *kept)

    def advance(carry: tuple[Count, _Attempts]) -> tuple[Count, _Attempts]:
        count, old = carry
        return count + 1, for_those(old.again, lambda: attempt(count, old), old, _AT_ONCE)

    zero, false = jnp.zeros((), x.dtype), jnp.array(False)
    blank = Trial(Answer(x, s, y, z, scales.scaling, zero, zero, false), x, s, zero)
    _, (*_, first, best) = lax.while_loop(
        lambda carry: (carry[0] <= _CORRECTIONS) & any_in_batch(carry[1].again),
        advance,
        (jnp.int32(0), _Attempts(~false, zero, blank, blank)),
    )
    answer, d = first.answer, first.answer.d
    model = answer.fall, answer.bending, d @ local.shape.hessian.times(d) / 2
    length = problem.damping @ d**2 / scales.damping
    errors = local.noise, problem.enough
    return first, best, damping.Outcome(best.fall, first.fall, *model, length, *errors)


def _onto_kinks(problem: Subproblem, s: Rows, answer: Answer) -> Point:
    """Interior points never reach a kink. A prox step puts entries on theirs, if that is cheap."""
    g, x, (rows, entries) = problem.g, problem.x, problem.slopes
    if g.is_smooth:
        return x + answer.d
    count = jnp.maximum(ratio(answer.y**2, rows**2).sum() + ((answer.z / entries) ** 2).sum(), 1)
    tau = g.pooled(_SNAP * count * entries**2 / problem.size + g.curvatures(x)[1])
    snapped = g.prox(x + answer.d, answer.z, tau).u
    d = snapped - x
    fall = problem.fall(s, d, problem.J._mv(d)) - d @ problem.hessian.times(d) / 2
    cheap = fall >= _KEPT * (answer.fall - answer.bending) - problem.enough
    return jnp.where(cheap, snapped, g.project(x + answer.d))
