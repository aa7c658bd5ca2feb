"""Which method a problem gets, in which form, and why."""

from typing import NamedTuple

from .._linalg.sparse import SparseFactor
from .._methods.base import NO_CONSTRAINTS, Method
from .._methods.convex import method as admm
from .._methods.convex.method import CoordinateADMM
from .._methods.prox_linear import method as prox_linear
from .._methods.prox_linear.method import ProxLinear
from .._methods.rcs.method import RCS
from .._read.lifting.lifted import Form
from .._read.objective import Objective
from .._read.split import Splitting
from .._read.terms.kinks import is_piecewise

_ADMM = CoordinateADMM()
_SAVED = "the saved run began with it"
_COMPOSED = "the problem is convex by the rules of composition"
_LARGE = (
    "f is convex, but its cones would cost far more than Newton steps; "
    "method=CoordinateADMM() proves a gap"
)
_MOST_NEW_UNKNOWNS = 1 << 13


class Saved(NamedTuple):
    """What a stored run shows of how it was set up."""

    picked: str | None  # the name of its method, unless the user chose that
    size: int  # of its x


class Choice(NamedTuple):
    objective: Objective  # which may be lifted
    method: Method
    reason: str
    doubt: str = ""  # why the problem is not known to be convex


def choose(objective: Objective, method: Method | None, saved: Saved | None = None) -> Choice:
    """A `saved` run goes on with the method that was picked for it, and in the same form."""
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            f"method must be RCS(...), CoordinateADMM(...), ProxLinear() or None, got {method!r}."
        )
    name, doubt = saved and saved.picked, ""
    if method is None and name in (RCS.__name__, ProxLinear.__name__):
        may_lift = False
    else:
        may_lift = method is None or isinstance(method, CoordinateADMM)
    if may_lift and _needs_lifting(objective):
        lifted = _lifted(objective, method or _ADMM, saved)
        if isinstance(lifted, str):
            doubt = lifted
        elif method is None and saved is None and _is_cheaper_linearised(objective, lifted):
            return Choice(objective, ProxLinear(), _LARGE)
        elif not (saved and saved.size == objective.layout.size != lifted.structure.flow.size):
            return Choice(lifted, method or _ADMM, "as requested" if method else _COMPOSED)
    if isinstance(method, CoordinateADMM) and doubt and isinstance(objective.splitting(), str):
        raise ValueError(f"CoordinateADMM needs a convex problem, but {doubt}. Use method=None.")
    if any(each.kinks for each in objective.structure.comparisons) and not isinstance(method, RCS):
        smooth = objective.lifted(Form.SMOOTH)
        objective = objective if isinstance(smooth, str) else smooth
    if method is not None:
        return Choice(objective, method, "as requested", doubt)
    return Choice(objective, *_pick_again(objective, name, doubt), doubt)


def _needs_lifting(objective: Objective) -> bool:
    """Whether the terms as they are read leave open that it is convex."""
    splitting = objective.splitting()
    if isinstance(splitting, str):
        return not objective.structure.has_own_subgradient
    is_coupled = splitting.rows or splitting.readings or splitting.products
    if not (is_coupled or objective.structure.comparisons):
        return False  # a prox step on each entry gives x more digits than cones would
    formulas = (formula for formula, _ in splitting.rows + splitting.separable)
    if all(is_piecewise(splitting.flow, eqn) for formula in formulas for eqn in formula.eqns):
        return False
    return objective.weak_convexity is None and not objective.foreseen.presumed_convex


def _lifted(objective: Objective, method: Method, saved: Saved | None) -> Objective | str:
    """The states of loops are worth their unknowns only to a sparse factorisation."""
    assert isinstance(method, CoordinateADMM)
    for form in Form.BANDED, Form.CONDENSED:
        lifted = objective.lifted(form)
        if isinstance(lifted, str):
            return lifted
        recipe, structure = method._recipe_or_obstacle(lifted), lifted.structure
        is_sparse = not isinstance(recipe, str) and isinstance(recipe.solver, SparseFactor)
        suits = saved.size == structure.flow.size if saved else is_sparse
        if suits or not (structure.lifting and structure.lifting.has_states):
            break
    return recipe if isinstance(recipe, str) else lifted


def _is_cheaper_linearised(objective: Objective, lifted: Objective) -> bool:
    """As a softmax regression of many rows is, which has a cone for each row and class."""
    return (
        lifted.structure.flow.size - objective.layout.size > _MOST_NEW_UNKNOWNS
        and isinstance(objective.splitting(), str)
        and not objective.structure.comparisons
        and prox_linear.objection(objective) is None
    )


def _pick_again(objective: Objective, saved: str | None, doubt: str) -> tuple[Method, str]:
    picked, reason = _pick(objective, doubt)
    if saved == RCS.__name__ and not (isinstance(picked, RCS) or objective.structure.comparisons):
        return RCS(), _SAVED
    if saved == CoordinateADMM.__name__ and isinstance(picked, ProxLinear):
        applies = not isinstance(_ADMM._recipe_or_obstacle(objective), str)
        return (_ADMM, _SAVED) if applies else (picked, reason)
    if saved == ProxLinear.__name__ and prox_linear.obstacle(objective) is None:
        return (picked, reason) if isinstance(picked, ProxLinear) else (ProxLinear(), _SAVED)
    return picked, reason


def _pick(objective: Objective, doubt: str) -> tuple[Method, str]:
    splitting, constrained = objective.splitting(), bool(objective.structure.comparisons)
    if objective.structure.lifting is not None:
        splitting = doubt
    if isinstance(splitting, Splitting) and splitting.products:
        recipe = _ADMM._recipe_or_obstacle(objective)
        splitting = recipe if isinstance(recipe, str) else splitting
    if isinstance(splitting, str) or _is_better_linearised(objective, splitting):
        cause = prox_linear.objection(objective)
        if cause is None:
            return ProxLinear(), f"f is {prox_linear.FORM}"
    if isinstance(splitting, str) and constrained:
        but = f"but {doubt}; " if doubt else ""
        raise ValueError(
            f"With constraints=, the problem must be convex, {but}or f must be "
            f"{prox_linear.FORM}, but {cause}. {NO_CONSTRAINTS}"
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
