"""The data of a random nonlinear problem, and a start that is meant to mislead."""

from typing import NamedTuple

import numpy as np

from . import oracle
from .family import MODELS, ROWS, RULES, SIZE, Data, Family

STARTS = "near", "rough", "far", "corner", "maximum", "saddle"
_HIGHEST = 30  # decades of f at a far start


class Case(NamedTuple):
    data: Data
    x0: np.ndarray
    start: str


def draw(family: Family, index: int) -> Case:
    rng, rule = np.random.default_rng([family.seed, 4, index]), RULES[family.rule]
    planted, t = rng.uniform(0.5, 2, SIZE), np.sort(rng.uniform(0, 4, ROWS))
    high = planted * rng.uniform(0.8, 3, SIZE)
    data = Data(t, rng.normal(size=(ROWS, SIZE)), t, rng.normal(size=SIZE), t[0], 0 * high, high)
    noise = (rng.random() < 0.9) * 10 ** rng.uniform(-2, -0.5) * rng.standard_t(3, ROWS)
    feasible = (planted * rng.uniform(0.7, 1.3, SIZE)).clip(max=high)
    level = rule.left(data, feasible) if rule.left else 0.0
    data = data._replace(y=MODELS[family.model](np, data, planted) + noise, level=level)
    data = Data(*(np.asarray(array, family.dtype) for array in data))

    start = STARTS[index % len(STARTS)]
    x0 = _start(family, widened(data), start, planted, rng)
    x0 = x0.clip(data.low, data.high) if rule.is_boxed else x0
    return Case(data, x0.astype(family.dtype), start)


def widened(data: Data) -> Data:
    return Data(*(np.asarray(array, float) for array in data))


def _start(
    family: Family, data: Data, start: str, planted: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    rule, direction = RULES[family.rule], rng.normal(size=SIZE)
    if start == "near":
        return planted * (1 + 0.2 * direction)
    if start == "far":
        points = np.geomspace(1, 1e15, 400)[:, None] * direction
        with np.errstate(all="ignore"):
            values = np.array([abs(family.value(np, data, x)) for x in points])
        low_enough = np.logical_and.accumulate(values <= 10 ** rng.uniform(4, _HIGHEST))
        return points[max(low_enough.sum() - 1, 0)]
    if start == "corner":
        highest = data.level if family.rule == "budget" else data.high
        return (
            highest * np.eye(SIZE)[rng.integers(SIZE)]
            if rng.random() < 0.5
            else (direction > 0) * data.high
        )
    if start == "maximum" and rule.is_compact:
        found = oracle.slsqp(family, data, direction, sign=-1.0)
        return found.x if np.isfinite(found.value) else direction
    if start == "saddle":  # of the products, and a maximum of the wells
        return planted * (rng.random(SIZE) < 0.25)
    return 3 * direction
