"""A random problem: chains of stages, in its objective and in its constraints."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxrcs import Composite

from .stages import ENDS, Draws, Stage, draw_stage

_COMPARISONS = operator.le, operator.ge, operator.eq


class Written(NamedTuple):
    """`slacks` gives an array for each comparison of the `problem`: at most zero, or zero."""

    text: str
    dtype: str
    problem: Composite
    slacks: Callable[[Array], list[Array]]


def draw(seed: int) -> Written:
    rng, names = np.random.default_rng([seed, 6]), []
    dtype, nonlinear = str(rng.choice(["float64", "float32"], p=[0.75, 0.25])), rng.choice([0, 0.3])

    def chain() -> Stage:
        own, stages = zip(
            *(draw_stage(rng, dtype, nonlinear) for _ in range(rng.integers(1, 4))), strict=True
        )
        names.append(" → ".join(own))
        return lambda x: functools.reduce(lambda v, stage: stage(v), stages, x)

    def term() -> Callable[[Array], Any]:
        inner, end, d = chain(), str(rng.choice(list(ENDS))), Draws(rng, dtype)
        names[-1] += f" → {end}"
        return lambda x: ENDS[end](inner(x), d)

    terms = [term() for _ in range(rng.integers(1, 3))]
    rules = [
        (chain(), _COMPARISONS[rng.choice(3, p=[0.45, 0.45, 0.1])], rng.normal())
        for _ in range(rng.choice(3, p=[0.5, 0.4, 0.1]))
    ]

    def constraints(x: Array) -> list[Array]:
        return [compare(left(x), right) for left, compare, right in rules]

    def slacks(x: Array) -> list[Array]:
        return [(left(x) - right) * (-1 if c is operator.ge else 1) for left, c, right in rules]

    problem = Composite(
        lambda x: sum(f(x) for f in terms), constraints=constraints if rules else None
    )
    text = f"{dtype}: {' + '.join(names[: len(terms)])}; {'; '.join(names[len(terms) :])}"
    return Written(text, dtype, problem, slacks)
