"""What each status means for the user, and what to try next."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._base.types import PyTree
from .._certify.status import Status

_GO_ON = "repeat the call with state=solution.state"
_MOST_NAMED = 5
_NEGLIGIBLE = {True: 1e-5, False: 1e-10}  # a miss that does not explain a stall, if single or not
_CONDITIONING = (
    "centre and scale the data, or lower weights that are far larger than the rest (a hard "
    "requirement goes in constraints=)"
)
_RCS = (
    "RCS has no test of optimality, so x may well be right: compare solution.value with a longer "
    "run. solution.reason says why RCS ran, and jaxrcs.explain how to get a method with a test."
)
_FIXED = {
    Status.NAN_SUBGRADIENT: (
        "Autodiff gave a NaN or infinite slope after {epochs} epochs, as jnp.linalg.norm and "
        "jnp.sqrt do at 0; x is the best finite point. Start away from that point, or use "
        "optax.safe_norm. jax.grad(problem)(solution.last) shows which entries fail."
    ),
    Status.INVALID_INPUT: (
        "The data, x0 or f(x0) holds NaN or inf, a parameter is out of range (a traced weight or "
        "matrix that makes a convex term concave needs method=ProxLinear() or RCS()), or f is "
        "finite on separate pieces. Solve this problem outside jit and vmap for an error that says "
        "which."
    ),
    Status.INTERRUPTED: (
        "Interrupted after {epochs} epochs; x is the best point so far. To go on, " + _GO_ON + "."
    ),
    Status.TIME_LIMIT: (
        "The time ran out after {epochs} epochs; x is the best point so far. Raise max_seconds, or "
        + _GO_ON
        + "."
    ),
}


class Ending(NamedTuple):
    """The facts of one finished run that decide the advice."""

    status: Status
    method: str
    epochs: int
    gap: float
    violation: float
    is_single: bool  # of the precision
    has_moved: bool  # whether the value ever fell
    conflict: Sequence[str] = ()  # the constraints that no x meets together


def message(end: Ending) -> str:
    if end.status in _FIXED:
        text = _FIXED[end.status].format(epochs=end.epochs)
    else:
        text = _WRITERS[end.status](end)
    if end.violation > 0 and end.status not in (Status.CONVERGED, Status.INVALID_INPUT):
        text += f" x misses a constraint by {end.violation:.1e}."
    return text


def name_entries(flags: PyTree) -> str:
    """The entries of x that are flagged, as the user would index them."""
    names = [
        f"x{jax.tree_util.keystr(path)}{index.tolist() or ''}"
        for path, leaf in jax.tree.leaves_with_path(flags)
        for index in np.argwhere(leaf)
    ]
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _converged(end: Ending) -> str:
    evidence = f"f(x) − f* ≤ {end.gap:.1e}"
    if not _has_gap(end):
        evidence = "x is stationary. If f is not convex, another x0 may lead to a better point"
    return f"Converged after {end.epochs} epochs: {evidence}."


def _out_of_epochs(end: Ending) -> str:
    text = f"The budget ran out after {end.epochs} epochs. Raise max_epochs, or {_GO_ON}."
    if end.method == "RCS":
        return f"{text} {_RCS}"
    if end.method == "ProxLinear":
        return f"{text} If entries of x keep growing, bound them or start elsewhere."
    return text + _proved(end)


def _at_precision(end: Ending) -> str:
    cures = "Loosen tol, or centre data that has a large offset."
    if end.is_single:
        cures = (
            "It has too few digits for x or for the data. Use float64 (jax_enable_x64), loosen "
            "tol, or centre data that has a large offset, such as dates."
        )
    return (
        f"Stopped after {end.epochs} epochs: tol is beyond what float{32 if end.is_single else 64} "
        f"can resolve here.{_proved(end)} {cures}"
    )


def _stalled(end: Ending) -> str:
    text = f"Stopped after {end.epochs} epochs: the value no longer falls"
    wider = " float64 (jax_enable_x64) may get further." if end.is_single else ""
    if _has_gap(end):
        return (
            f"{text}, and the gap is still above tol.{_proved(end)} If that is not enough, "
            f"{_CONDITIONING}.{wider}"
        )
    text += ", but no test shows that x is a minimiser."
    if end.violation > _NEGLIGIBLE[end.is_single]:
        return f"{text} Start from a point that meets the constraints, if there is one.{wider}"
    if not end.has_moved:
        return (
            f"{text} No step improved on x0: unless that is the answer, start elsewhere. Counts, "
            "comparisons and rounding are flat everywhere: put losses.hinge in their place, or use "
            "an integer solver."
        )
    if end.method == "RCS":
        return f"{text} {_RCS}"
    if end.method == "ProxLinear":
        return (
            f"{text} If jaxrcs.explain names an inner kink, x may lie on it, and is often right. "
            f"Otherwise try another x0, and bound any entries of x that keep growing.{wider}"
        )
    return f"{text} To get further, {_CONDITIONING}.{wider}"


def _infeasible(end: Ending) -> str:
    text = f"No x meets all the constraints, as shown after {end.epochs} epochs."
    if len(end.conflict) == 1:
        text += f" None meets {end.conflict[0]}."
    elif end.conflict:
        text += f" These conflict: {', '.join(end.conflict)}."
    return f"{text} Loosen or drop one, or add it to the objective as a weighted hinge."


def _diverged(end: Ending) -> str:
    if end.method == "CoordinateADMM":
        return (
            f"f is unbounded below, as seen after {end.epochs} epochs; x is the best point so far. "
            "Check for a wrong sign, or a missing constraint or penalty."
        )
    return (
        f"The iterates blew up or left the domain of f after {end.epochs} epochs; x is the best "
        "finite point. Check whether f is unbounded below: a sign may be wrong, or a constraint or "
        "penalty missing." + (" Use a smaller step_size, or none." if end.method == "RCS" else "")
    )


def _has_gap(end: Ending) -> bool:
    return end.gap < float("inf")


def _proved(end: Ending) -> str:
    return f" It is proved that f(x) − f* ≤ {end.gap:.1e}." if _has_gap(end) else ""


_WRITERS = {
    Status.CONVERGED: _converged,
    Status.MAX_EPOCHS: _out_of_epochs,
    Status.PRECISION_LIMIT: _at_precision,
    Status.STALLED: _stalled,
    Status.DIVERGED: _diverged,
    Status.INFEASIBLE: _infeasible,
}
