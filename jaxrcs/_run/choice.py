"""Which method a problem gets, and why."""

from .._methods.base import NO_CONSTRAINTS, Method
from .._methods.convex import method as admm
from .._methods.convex.method import CoordinateADMM
from .._methods.prox_linear import method as prox_linear
from .._methods.prox_linear.method import ProxLinear
from .._methods.rcs.method import RCS
from .._read.objective import Objective
from .._read.split import Splitting

_ADMM = CoordinateADMM()
_SAVED = "the saved run began with it"


def choose(
    objective: Objective, method: Method | None, saved: str | None = None
) -> tuple[Method, str]:
    """A `saved` run goes on with the method that was picked for it."""
    if isinstance(method, Method):
        return method, "as requested"
    if method is not None:
        raise TypeError(
            f"method must be RCS(...), CoordinateADMM(...), ProxLinear() or None, got {method!r}."
        )
    picked, reason = _pick(objective)
    if saved == RCS.__name__ and not (isinstance(picked, RCS) or objective.structure.comparisons):
        return RCS(), _SAVED
    if saved == CoordinateADMM.__name__ and isinstance(picked, ProxLinear):
        applies = not isinstance(_ADMM._recipe_or_obstacle(objective), str)
        return (_ADMM, _SAVED) if applies else (picked, reason)
    if saved == ProxLinear.__name__ and prox_linear.obstacle(objective) is None:
        return (picked, reason) if isinstance(picked, ProxLinear) else (ProxLinear(), _SAVED)
    return picked, reason


def _pick(objective: Objective) -> tuple[Method, str]:
    splitting, constrained = objective.splitting(), bool(objective.structure.comparisons)
    if isinstance(splitting, Splitting) and splitting.products:
        recipe = _ADMM._recipe_or_obstacle(objective)
        splitting = recipe if isinstance(recipe, str) else splitting
    if isinstance(splitting, str) or _is_better_linearised(objective, splitting):
        cause = prox_linear.objection(objective)
        if cause is None:
            return ProxLinear(), f"f is {prox_linear.FORM}"
    if isinstance(splitting, str) and constrained:
        raise ValueError(
            f"With constraints=, f must be {prox_linear.FORM}, but {cause}. {NO_CONSTRAINTS}"
        )
    if isinstance(splitting, str):
        return RCS(), f"the accurate methods do not apply, since {cause}"
    if splitting.readings or splitting.products:
        return _ADMM, f"f is {admm.FORM}"
    return _ADMM, "f is a sum of losses of a linear model"


def _is_better_linearised(objective: Objective, splitting: Splitting) -> bool:
    """`abs(tanh(A @ x) − b)` is elementwise, but its prox has to be searched for, and is not
    unique. Only where such a term is convex does ADMM have more to offer: a gap."""
    undeclared = objective.weak_convexity is None
    return (
        undeclared
        and objective.structure.has_smooth_inside
        and bool(objective.on_host(splitting.is_hard))
    )
