"""SLSQP on NumPy, with derivatives by complex steps: it shares no arithmetic with JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from .family import HUBER, RULES, SIZE, Data, Family

_STEP = 1e-30
_FEASIBLE = 1e-9
_FIRST_REACH, _BOXES = 1e-3, 3  # of the size of each entry; each box may be ten times the last
_LEAST_SIZE = 0.1  # of an entry: the unknowns are of order 1
_STARTS, _RESTORATIONS = 4, 3


class Found(NamedTuple):
    x: np.ndarray
    value: float
    success: bool


def violation(family: Family, data: Data, x: np.ndarray) -> float:
    rule, misses = RULES[family.rule], [0.0]
    if rule.is_boxed:
        misses += [*(data.low - x), *(x - data.high)]
    if rule.left is not None:
        miss = rule.left(data, x) - data.level
        misses.append(abs(miss) if rule.is_equality else miss)
    return float(max(misses))


def slsqp(
    family: Family, data: Data, x0: np.ndarray, box: Any = (-np.inf, np.inf), sign: float = 1.0
) -> Found:
    """Minimise `sign × f` from `x0`, within the `box`. The value is inf at an infeasible end."""
    rule, (low, high) = RULES[family.rule], np.broadcast_to(np.array(box).T, (SIZE, 2)).T
    if rule.is_boxed:
        low, high = np.maximum(low, data.low), np.minimum(high, data.high)
    x0 = x0.clip(low, high)
    unit = np.where(np.isfinite(box).all(), np.maximum(abs(x0), 1), 1)  # within a box, of its size
    count = {"absolute": data.y.size, "maximum": 1}.get(family.loss, 0) if sign > 0 else 0

    def objective(z: np.ndarray) -> Any:
        return z[SIZE:].sum() if count else sign * _smooth_loss(family, data, unit * z)

    def epigraph(z: np.ndarray) -> Any:
        r = family.residuals(np, data, unit * z[:SIZE])
        return np.concatenate([z[SIZE:] - r, z[SIZE:] + r])

    rows: list[tuple[str, Any]] = [("ineq", epigraph)] if count else []
    if (left := rule.left) is not None:
        rows.append(
            (
                "eq" if rule.is_equality else "ineq",
                lambda z: data.level - left(data, unit * z[:SIZE]),
            )
        )
    with np.errstate(all="ignore"):
        sizes = abs(family.residuals(np, data, x0))
        result = optimize.minimize(
            objective,
            np.append(x0 / unit, sizes[:count] if count != 1 else sizes.max()),
            method="SLSQP",
            jac=_jacobian(objective),
            bounds=[*zip(low / unit, high / unit, strict=True), *[(None, None)] * count],
            constraints=[{"type": kind, "fun": f, "jac": _jacobian(f)} for kind, f in rows],
            options={"ftol": 1e-13, "maxiter": 300},
        )
        x = _onto_constraint(family, data, unit * result.x[:SIZE], low, high)
        value = sign * float(family.value(np, data, x))
        usable = np.isfinite(value) and violation(family, data, x) <= _FEASIBLE
    # Status 8 is a line search that rounding stopped, which so small an ftol makes usual.
    return Found(x, value if usable else np.inf, bool(usable and result.status in (0, 8)))


def lowest_nearby(family: Family, data: Data, x: np.ndarray) -> Found:
    """From `x` and from points around it, in a box that grows wherever the lowest is on its edge.

    In the other entries it stays, or the starts would fall into other basins.
    """
    rng, reach = np.random.default_rng(0), _FIRST_REACH * np.maximum(abs(x), _LEAST_SIZE)
    for _ in range(_BOXES):
        starts = [x, *(x + reach * rng.uniform(-1, 1, SIZE) for _ in range(_STARTS))]
        found = (slsqp(family, data, start, (x - reach, x + reach)) for start in starts)
        best = min(found, key=lambda each: each.value)
        if not (on_edge := abs(best.x - x) >= reach / 2).any():
            break
        reach = np.where(on_edge, 10 * reach, reach)
    return best


def _onto_constraint(
    family: Family, data: Data, x: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """SLSQP often stops just outside a curved one. Newton steps in the free entries go back."""
    rule = RULES[family.rule]
    for _ in range(_RESTORATIONS if rule.left else 0):
        miss = rule.left(data, x) - data.level
        normal = _jacobian(lambda p: rule.left(data, p))(x) * (x > low) * (x < high)
        if (miss > 0 or rule.is_equality) and normal.any():
            x = (x - miss * normal / (normal @ normal)).clip(low, high)
    return x


def _smooth_loss(family: Family, data: Data, p: np.ndarray) -> Any:
    """The loss, with `abs` in a form that complex steps pass through."""
    r = family.residuals(np, data, p)
    size = r * np.sign(r.real)
    by_size = {
        "absolute": size.sum,
        "maximum": lambda: size[size.real.argmax()],
        "huber": np.where(size.real < HUBER, r**2 / 2, HUBER * (size - HUBER / 2)).sum,
    }
    return by_size.get(family.loss, lambda: family.value(np, data, p))()


def _jacobian(function: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], np.ndarray]:
    def jacobian(z: np.ndarray) -> np.ndarray:
        return (
            np.stack([function(z + 1j * _STEP * unit).imag for unit in np.eye(z.size)], -1) / _STEP
        )

    return jacobian
