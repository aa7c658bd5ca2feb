"""An epoch that solves the problem on some of its rows and columns, by interior-point steps.

The other entries of x stay on their kinks, and the other rows keep their multipliers, so that their
terms are straight. If none of those wants to change, the result is the optimum. Rows are drawn by
chance and weighted, so a few distant ones stand in for all that a long step would take over a
kink. The certificate is that of the whole problem.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import any_in_batch, finite, keep, select, when
from .._base.node import static
from .._base.types import Count, Flag, Point, Rows, Scalar
from .._certify import stopping
from .._certify.dual_bound import Candidate, duality_gap
from .._linalg import choose_solver
from .._model import Model, PrimalDual
from .._model.terms import Piecewise
from .._reduce.restriction import Restriction
from .._reduce.selection import is_held, leverages, loosest_columns, sample_rows
from .base import Context, Move, Origin, Rank, Step
from .interior.state import InteriorState
from .interior.step import Interior
from .line_search import line_search

_MOST_COLUMNS, _MOST_WORK = 2000, 2e10  # a round then takes seconds, and Ctrl-C waits for it
# Times n^⅔ k^⅓ rows, for k columns: a fit to so many leaves about as many others in doubt. Fewer
# will do where sweeps have come first, and only some columns are left.
_ROWS, _ROWS_AFTER_SWEEPS = 1.5, 0.63
_NARROWER = 4  # times fewer columns, which makes a step some ten times cheaper
_FULL = 0.85  # of the columns, the most that entries off their kinks may take up at first
_PATIENT_ROUNDS = 2  # in which the set is still finding the rows that matter
_MOST_ROUNDS, _MOST_STEPS = 6, 30  # twice what it takes where all goes well
_MARGIN = 0.01  # of the gap that would end the run: its yardstick may yet shrink
_STIFF = 1e4  # times σ: a prox step then leaves only rows that are on a kink between its slopes


class WorkingSetState(NamedTuple):
    sigma: Scalar
    origin: Array  # of the multipliers that the step took over
    leverage: Rows  # found in the first round


class WorkingSet(Step):
    rows: int = static()
    columns: int = static()
    name: ClassVar[str] = "working_set"
    rank: ClassVar[Rank] = Rank.WORKING_SET
    by_rows: ClassVar[None] = None
    needs_convexity: ClassVar[bool] = True
    can_probe: ClassVar[bool] = True
    proves_quickly: ClassVar[bool] = True

    @classmethod
    def for_model(cls, model: Model, after_sweeps: bool) -> "WorkingSet | None":
        """Only sweeps can tell which columns to leave out."""
        n, d = model.M.shape
        k = cls._columns_of(n, d) if after_sweeps and not model.g.is_smooth else d
        factor = _ROWS_AFTER_SWEEPS if after_sweeps else _ROWS
        m = n if model.H.is_smooth else min(n, round(factor * n ** (2 / 3) * k ** (1 / 3)))
        m = max(m, min(k, n))
        return cls(m, k) if 0 < k <= m and m * k * k <= _MOST_WORK else None

    @staticmethod
    def _columns_of(n: int, d: int) -> int:
        return min(d, n // 2, _MOST_COLUMNS)

    @property
    def work(self) -> int:
        """The numbers that a factorisation reads."""
        size = self.rows * self.columns
        return choose_solver((self.rows, self.columns), size, True).cost * size

    def suits(self, model: Model, point: PrimalDual, sigma: Scalar) -> Flag:
        """Where only some columns fit, so must the rows on kinks. In an exact fit they do not."""
        assert isinstance(model.H, Piecewise)
        if self.columns == point.x.size:
            return model.convex
        on_kinks = model.H.is_on_knot(model.H.prox(point.s, point.y, sigma).u).sum()
        loose = (~is_held(model, point.x)).sum()
        return model.convex & (loose <= _FULL * self.columns) & (on_kinks <= self.rows)

    def describe(self, model: Model) -> str:
        return f"Newton steps on {self.rows:,} rows and {self.columns:,} columns if f is convex"

    def enter(
        self, model: Model, point: PrimalDual, origin: Array | Origin, sigma: Scalar
    ) -> WorkingSetState:
        return WorkingSetState(sigma, jnp.asarray(origin, jnp.int32), jnp.zeros_like(point.s))

    def advance(
        self, model: Model, point: PrimalDual, state: WorkingSetState, context: Context
    ) -> Move:
        (n, d), best, first = model.M.shape, context.best, jnp.equal(context.age, 0)
        cold = first & (state.origin == Origin.COLD)
        prox = model.H.prox(point.s, point.y, jnp.where(first, 1, _STIFF) * state.sigma)
        y = jnp.where(cold, model.H.clip(point.y), prox.y)
        rows = weights = columns = None
        if self.rows < n:
            shape = self.rows, self.columns
            leverage = when(first, lambda: leverages(model, *shape), state.leverage)
            state = state._replace(leverage=leverage)
            rows, weights = sample_rows(model, prox.u, leverage, cold, shape, context.seed())
        if self.columns < d:
            columns = loosest_columns(model, point.x, -model.M._rmv(point.y), self.columns)
        restriction = Restriction(rows, weights, columns)
        part, start = restriction.apply(model, point._replace(y=y))

        yardstick = jnp.minimum(stopping.yardstick(best), abs(best.value))
        wanted = jnp.maximum(_MARGIN * context.tol * yardstick, best.floor)
        wanted = jnp.maximum(wanted, cold * _MARGIN * yardstick * self.columns / self.rows)
        # The multipliers of an earlier sample would only shorten the steps.
        origin = jnp.where(state.origin == Origin.COLD, Origin.COLD, Origin.WARM)
        guards = jnp.zeros(start.y.shape, bool) if weights is None else weights > 1
        found = _solved(part, start, guards, origin, state.sigma, wanted, context)
        candidate = restriction.invert(model, point._replace(y=y), start, found)
        before, after = (model.value(each.x, each.s) for each in (point, candidate))
        worse = ~(after <= before + best.noise + wanted)
        new = when(worse, lambda: _part_of_the_way(model, point, candidate, before), candidate)
        late = context.age >= _PATIENT_ROUNDS
        idle = late & (columns is None) & (abs(after - before) <= best.noise + wanted)
        spent = idle | (context.age + 1 >= _MOST_ROUNDS)
        near = model.H.gap(candidate.s, candidate.y).sum() <= stopping.wanted_gap(best, context.tol)
        # A guard that moved leaves the multipliers out of balance, which is dear to mend.
        near &= late | ~(guards & (found.y != start.y)).any()
        return Move(new, state, new, near | spent, spent)


class NarrowSet(WorkingSet):
    """For a tall matrix, all of whose columns would fit, in case the solution needs few."""

    name: ClassVar[str] = "narrow_set"
    rank: ClassVar[Rank] = Rank.NARROW_SET

    @staticmethod
    def _columns_of(n: int, d: int) -> int:
        return d // _NARROWER if WorkingSet._columns_of(n, d) == d else 0


class _Progress(NamedTuple):
    point: PrimalDual
    state: InteriorState
    answer: PrimalDual
    going: Flag


def _solved(
    model: Model,
    start: PrimalDual,
    guards: Array,
    origin: Array,
    sigma: Scalar,
    wanted: Scalar,
    context: Context,
) -> PrimalDual:
    """To a gap of `wanted`, or as far as the steps get: the problem may have no solution."""
    step = Interior.of(model)

    def advance(carry: tuple[Count, _Progress]) -> tuple[Count, _Progress]:
        steps, old = carry
        move = step.advance(model, old.point, old.state, context)
        estimate = step.gap_of(move.state)

        def prove() -> tuple[Scalar, PrimalDual]:
            answer = move.polished().point
            # A guard that stays on its piece keeps its multiplier, as the rows that it stands for.
            stays = guards & (model.H.slope(answer.s) == start.y)
            answer = answer._replace(y=jnp.where(stays, start.y, answer.y))
            gap, y = duality_gap(model, Candidate(answer), 2 * wanted)
            return gap, answer._replace(y=y)

        is_due = (estimate <= wanted) | (steps + 1 == _MOST_STEPS)
        gap, answer = when(is_due, prove, (jnp.full_like(wanted, jnp.inf), move.candidate))
        sound = jnp.isfinite(answer.x).all() & jnp.isfinite(answer.y).all()
        going = sound & ~(gap <= 2 * wanted) & ~(estimate <= _MARGIN**2 * wanted)
        new = _Progress(move.point, move.state, select(sound, answer, old.answer), going)
        return steps + 1, keep(old.going, new, old)

    def goes_on(carry: tuple[Count, _Progress]) -> Flag:
        return (carry[0] < _MOST_STEPS) & any_in_batch(carry[1].going)

    first = _Progress(start, step.enter(model, start, origin, sigma), start, jnp.array(True))
    return lax.while_loop(goes_on, advance, (jnp.int32(0), first))[1].answer


def _part_of_the_way(model: Model, old: PrimalDual, new: PrimalDual, value: Scalar) -> PrimalDual:
    """The lowest point between the two. The rows that stop the step there join the next set.

    A set with no solution ends so far away that the search may find nothing below the old `value`.
    """
    dx: Point = finite(new.x - old.x)
    ds = model.M._mv(dx)

    def slope(t: Scalar) -> Scalar:
        rows, entries = model.H.slope(old.s + t * ds) * ds, model.g.slope(old.x + t * dx) * dx
        return jnp.where(ds == 0, 0, rows).sum() + jnp.where(dx == 0, 0, entries).sum()

    def derivatives(t: Scalar) -> tuple[Scalar, Scalar]:
        """Kinks have no second derivative, so a secant stands for it."""
        first = slope(t)
        return first, (first - initial) / t

    initial = slope(jnp.asarray(model.eps**0.5, dx.dtype))
    x = model.g.project(old.x + jnp.minimum(line_search(derivatives, initial), 1) * dx)
    s = model.rows(x)
    x, s = select(model.value(x, s) <= value, (x, s), (old.x, old.s))
    return new._replace(x=x, s=s)
