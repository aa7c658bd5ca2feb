"""`ProxLinear`: where it applies, and how it is set up for a problem."""

from typing import ClassVar

from ..._base.node import static
from ..._linalg.sparse import SparseFactor
from ..._read import factoring
from ..._read.foresight import Foreseen
from ..._read.objective import Objective
from ..._read.programs.flow import locate
from ..._read.rows import expansion
from ..._read.rows.inner import InnerPlan
from ..._read.terms.kinks import JUMPS, NO_INTEGERS, kinks_under
from ..base import Engine, Method, Recipe
from ..rcs.method import RCS, RCSRecipe
from . import hybrid
from .engine import ProxLinearEngine

FORM = "a sum of losses, maxima and norms of a smooth model"

_SAVING = 10  # times less work for a sparse factorisation, since a dense one holds the curvature
_SOLVES = 20  # linear solves in a usual epoch
_MATMUL_SPEEDUP, _PER_ROW, _OVERHEAD = 8, 100, 1e6  # only to pace the first call on the host


class ProxLinear(Method):
    """For sums of terms of smooth functions of `x`, under smooth constraints.

    A term is elementwise, a maximum, a sum of the k largest or a 2-norm. An epoch linearises what
    is inside the terms, minimises the convex problem that results, and keeps the step if f fell.
    It finds its own scales and damping, and so has no options.
    """

    _default_epochs: ClassVar[int] = 3000

    def _recipe(self, objective: Objective) -> Recipe:
        if (cause := obstacle(objective)) is not None:
            raise ValueError(f"ProxLinear needs {FORM}, but {cause}. Use RCS, or method=None.")
        plan = objective.structure.smooth_splitting.inner
        found = _sparse_factor(objective, plan)
        sparse, refusal = (None, found) if isinstance(found, str) else (found, "")
        wanted = plan.kinks or not (sparse or expansion.is_dense(plan))
        possible = plan.reverse and not objective.structure.comparisons
        rcs = RCS()._recipe(objective) if wanted and possible else None
        seen = objective.structure.smoothed.foresight.see(objective.data)
        return ProxLinearRecipe(seen, rcs, sparse, refusal)


def obstacle(objective: Objective) -> str | None:
    """Why the method cannot run, if it cannot."""
    splitting = objective.smoothed().splitting()
    return splitting if isinstance(splitting, str) else None


def objection(objective: Objective) -> str | None:
    """Why it should not be picked: an obstacle, or a kink that is neither a term nor inside one,
    and so is likely to hold the solution."""
    if (cause := obstacle(objective)) is not None:
        return cause
    splitting = objective.structure.smooth_splitting
    flow = splitting.flow
    kinks = kinks_under(flow, [leaf for leaf in splitting.head.leaves if leaf in flow.smooth])
    if not kinks:
        return None
    if jumps := [eqn for eqn in kinks if eqn.op in JUMPS]:
        return f"{locate(jumps[-1])} jumps; {NO_INTEGERS}"
    return (
        f"the kink of {locate(kinks[-1])} is not in a sum of losses, maxima and norms; "
        "method=ProxLinear() takes the kink as smooth"
    )


def _sparse_factor(objective: Objective, plan: InnerPlan) -> SparseFactor | str:
    """Or why there is none, if it would have mattered."""
    n, d = plan.rows, plan.flow.size
    if d <= factoring.SMALL:
        return ""
    if not (plan.forward and plan.reverse and plan.is_batched):
        return "phi lacks forward or reverse autodiff; write it without while_loop and custom_vjp"
    dense = (n + 3 * d) * d * d / _MATMUL_SPEEDUP / _SAVING
    most = dense if expansion.is_dense(plan) else factoring.MOST_WORK
    return factoring.choose_sparse(objective.smoothed(), most)


class ProxLinearRecipe(Recipe):
    seen: Foreseen
    rcs: RCSRecipe | None
    sparse: SparseFactor | None
    refusal: str = static()  # why there is no sparse factorisation, if that was tried

    def factors(self, objective: Objective) -> bool:
        plan = objective.structure.smooth_splitting.inner
        return self.sparse is not None or expansion.is_dense(plan)

    def bind(self, objective: Objective) -> Engine:
        splitting = objective.structure.smooth_splitting
        split = splitting.bind_smooth(objective.data, tables=self.seen.trimmed())
        curved = not splitting.flow.smooth.isdisjoint(splitting.head.leaves)
        roundings = objective.structure.eps, objective.structure.data_eps
        own = ProxLinearEngine(None, *roundings, split, splitting.kinked, curved, self.sparse)
        if self.rcs is None:
            return own
        first = hybrid.OPENING if self.factors(objective) else hybrid.SUBGRADIENTS
        return hybrid.Hybrid(None, *roundings, own, self.rcs.bind(objective), first)

    def describe(self, objective: Objective) -> dict[str, str]:
        splitting = objective.structure.smooth_splitting
        plan, (n, d) = splitting.inner, splitting.shape
        solver = "products with the Jacobian, and conjugate gradients"
        if self.sparse:
            colours = self.sparse.colouring.pushes + self.sparse.colouring.pulls
            products = f"{colours} products" if colours > 1 else "one product"
            solver = f"a sparse Jacobian from {products}, and {self.sparse.describe()}"
        elif expansion.is_dense(plan):
            solver = f"the {n:,} × {d:,} Jacobian, and {d} × {d} factorisations"
        epochs = f"a linearisation each, by {solver}"
        if self.rcs:
            epochs += "; RCS if they stall" if self.factors(objective) else "; RCS before them"
        if not self.factors(objective):
            epochs += ". They may stall: if modest accuracy will do, method=RCS() is quicker"
        inner_kink = plan.kinks and (
            f"{locate(plan.kinks[-1])} is taken as smooth. If the run stalls, x may lie on it: "
            "round it off, as softplus does for relu"
        )
        differences = "by differences of gradients; lax.scan in place of a while loop is quicker"
        lines = {
            **splitting.describe("smooth rows"),
            "epochs": epochs,
            "curvature": "by autodiff" if plan.twice else differences,
            "inner kink": inner_kink or "",
            **factoring.describe(self.refusal),
        }
        return {name: text for name, text in lines.items() if text}

    def epoch_cost(self, objective: Objective) -> float:
        splitting = objective.structure.smooth_splitting
        plan, (n, d) = splitting.inner, splitting.shape
        if self.sparse:
            entries = self.sparse.colouring.places.size + n + d
            return _SOLVES * (self.sparse.cost * entries + _PER_ROW * (n + d) + plan.cost)
        if expansion.is_dense(plan):
            return (
                4 * d * plan.cost
                + _SOLVES * (n + 3 * d) * (d * d / _MATMUL_SPEEDUP + _PER_ROW)
                + _OVERHEAD
            )
        return _SOLVES * expansion.CG_STEPS * 4 * plan.cost
