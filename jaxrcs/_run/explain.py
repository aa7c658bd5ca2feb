"""`explain`: what was recognised in a problem, and what that makes a step cost."""

from collections.abc import Callable

import numpy as np

from .._base.types import PyTree
from .._kernels.primitive import obstacle
from .._methods.convex.method import CoordinateADMM
from .._methods.prox_linear.method import ProxLinear
from .._methods.rcs.method import RCS
from .._read.objective import Objective, trace
from .._read.programs.flow import locate
from .._read.rows.cache import Cut
from .plan import Plan, make_plan
from .posing import Problem, pose
from .solution import html_table

_NEXT = {
    CoordinateADMM: "solve it, with nothing to tune. If f is convex, solution.gap bounds the error",
    ProxLinear: "solve it from a plausible x0. If f is not convex, vmap over several starts",
    RCS: "solve it, and raise max_epochs until the value settles: RCS cannot tell when it is done",
}


class Explanation(str):
    """Text that prints as it is, and shows as a table in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        rows = (line.split(":", 1) for line in self.splitlines())
        return html_table("explain", {name: text.strip() for name, text in rows})


def explain(
    problem: Problem,
    x0: PyTree = None,
    method: RCS | CoordinateADMM | ProxLinear | None = None,
    *,
    constraints: Callable[[PyTree], PyTree] | None = None,
) -> Explanation:
    """Say what `solve` would do with the same arguments: the method and why, and what is cached.

    Whatever blocks a better path is named with its source line and a cure. The wording may change.
    """
    objective = trace(*pose(problem, x0, method, constraints)[:2], shared=False)
    plan = make_plan(objective, method)
    chosen = plan.method
    with plan.ends.context():
        described = plan.recipe.describe(plan.objective)
    lines = {
        "x": _unknowns(plan.objective),
        "method": f"{type(chosen).__name__}: {plan.reason}",
        **({"convexity": f"not proved, since {plan.doubt}"} if plan.doubt else {}),
        "cached": _cached(objective.structure.cut),
        **described,
    }
    if not isinstance(chosen, RCS) and not (
        objective.structure.comparisons or plan.objective.structure.lifting
    ):
        single = RCS(blocks=objective.layout.size)._recipe(objective)
        lines["an RCS step"] = single.describe(objective)["block step"]
    lines["runs on"] = _runs_on(plan)
    lines["loops"] = _loops(objective.devices)
    lines["next"] = next(text for kind, text in _NEXT.items() if isinstance(chosen, kind))
    return Explanation("\n".join(f"{name + ':':<13}{text}" for name, text in lines.items()))


def _unknowns(objective: Objective) -> str:
    layout, avals = objective.layout, objective.structure.flow.avals.values()
    text = f"{layout.size:,} entries of {layout.dtype}"
    if any(dtype.kind == "c" for dtype in layout.dtypes):
        text += ", two for each complex one"
    elif any(aval.dtype in (np.complex64, np.complex128) for aval in avals):
        text += "; real, though f has complex values: for a complex x, give a complex x0"
    if objective.is_wide:
        return f"{text}; solved in float64, and then rounded"
    more = "; for over four digits, turn on jax_enable_x64 and give a float64 x0"
    return text + more * (layout.dtype.itemsize < 8)


def _runs_on(plan: Plan) -> str:
    if plan.epochs.is_evaluated:
        return "NumPy, with nothing to compile. For many solves of one shape, jax.jit is quicker"
    return "XLA, which compiles at the first solve of each shape"


def _loops(devices: int) -> str:
    """Which of the twins run: of sweeps, sparse products and the Hadamard transform."""
    cause = "they do not run on sharded data" if devices > 1 else obstacle()
    return "compiled kernels" if cause is None else f"JAX, not the compiled kernels: {cause}"


def _cached(cut: Cut) -> str:
    found = [
        f"{plan.shape[-1]:,} × {plan.placement.size // plan.copies:,} "
        f"{'dense' if plan.is_dense else type(plan.blueprint).__name__} "
        f"product ({locate(plan.eqn)})"
        for plan in cut.products
    ]
    found += [f"separable sum over {plan.placement.size:,} entries" for plan in cut.sums]
    return "; ".join(found) or "nothing; a matrix product would be, if applied to x itself"
