"""Linear regression with any loss and penalty."""

import functools
import inspect
from collections.abc import Mapping
from typing import Any

from jax.tree_util import Partial

from .. import losses, penalties
from .._base.problem import require_scalar
from ._base import Function, LinearRegressor, number, pinball
from ._design import Design

_LOSSES = {name: getattr(losses, name) for name in losses.__all__}
_NOT_FOR_VECTORS = "Penalty", "nuclear"
_PENALTIES = {n: getattr(penalties, n) for n in penalties.__all__ if n not in _NOT_FOR_VECTORS}
_SET_BY_THE_FIT = "r", "weight", "axis"


class RobustRegressor(LinearRegressor):
    """Minimise `mean(loss(y − X w − c)) + penalty(w)`.

    Args:
        loss: the name of a function in `jaxrcs.losses`, or an elementwise JAX function.
        penalty: None, the name of a function in `jaxrcs.penalties` other than "nuclear", an object
            that one of them returned, or a JAX function from `w` to a scalar.
        alpha: the `weight` of a named penalty, and a factor on any other. 0 turns it off.
        loss_params: keyword arguments of the loss, such as `{"delta": 2.0}` for "huber".
        penalty_params: keyword arguments of the penalty, such as `{"gamma": 2.5}` for "mcp".
        fit_intercept: whether to fit `c`, which is never penalised or bounded.
        tol: the relative accuracy to stop at.
        max_iter: the most epochs to run.

    Attributes:
        coef_: `w`, of shape `(n_features,)`.
        intercept_: `c`, a float.
        n_iter_: the epochs run.

    >>> line = RobustRegressor().fit([[0], [1], [2], [3], [4]], [1, 3, 50, 7, 9])
    >>> line.coef_.round(2).tolist(), round(line.intercept_, 2)
    ([2.0], 1.0)
    """

    def __init__(
        self,
        *,
        loss: str | Function = "absolute",
        penalty: str | Function | None = None,
        alpha: float = 1.0,
        loss_params: Mapping[str, Any] | None = None,
        penalty_params: Mapping[str, Any] | None = None,
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = 3000,
    ) -> None:
        self.loss = loss
        self.penalty = penalty
        self.alpha = alpha
        self.loss_params = loss_params
        self.penalty_params = penalty_params
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter

    def _terms(self, design: Design) -> tuple[Function, Function]:
        return self._loss(design), self._penalty(design, number("alpha", self.alpha, 0))

    def _loss(self, design: Design) -> Function:
        if callable(self.loss):
            return functools.partial(self.loss, **(self.loss_params or {}))
        function, params = _look_up("loss", self.loss, _LOSSES, self.loss_params)
        params = {name: number(name, value, 0) for name, value in params.items()}
        if self.loss == "absolute":
            return pinball(design, 0.5, factor=2.0)
        if self.loss == "quantile":
            return pinball(design, number("q", params.get("q", 0.5), 0, 1))
        return Partial(function, **params)

    def _penalty(self, design: Design, alpha: float) -> Function:
        # ℓ1, ℓ2 and none are all posed as elastic nets, so that they share a compilation.
        nothing = penalties.elastic_net(design.penalty_weights(0.0), 1.0)
        if self.penalty is None:
            return nothing
        if callable(self.penalty):
            own = functools.partial(self.penalty, **(self.penalty_params or {}))
            return _on_features(own, alpha, design.features) if alpha else nothing
        function, params = _look_up("penalty", self.penalty, _PENALTIES, self.penalty_params)
        if self.penalty in ("bounds", "group_l2"):  # their parameters are by feature
            return _on_features(function(**params), alpha, design.features) if alpha else nothing
        if self.penalty in ("l1", "l2"):
            function, params = penalties.elastic_net, {"l1_ratio": float(self.penalty == "l1")}
        params = {name: number(name, value, 0) for name, value in params.items()}
        return function(design.penalty_weights(alpha), **params)


def _on_features(penalty: Function, factor: float, features: int) -> Function:
    """Hide the intercept and the padding from a penalty."""
    return lambda x: factor * require_scalar("penalty", penalty(x[:features]))


def _look_up(
    kind: str, name: Any, table: dict[str, Function], params: Mapping[str, Any] | None
) -> tuple[Function, dict[str, Any]]:
    """The built-in of that name, and the keyword arguments once they are known to fit it."""
    if not isinstance(name, str) or name not in table:
        raise ValueError(f"{kind} must be a function or one of {sorted(table)}, got {name!r}.")
    known = [key for key in inspect.signature(table[name]).parameters if key not in _SET_BY_THE_FIT]
    if unknown := sorted(set(params or {}) - set(known)):
        raise ValueError(
            f"{kind}_params has {unknown}, but the {name} {kind} takes {known or 'no parameters'}."
        )
    return table[name], dict(params or {})
