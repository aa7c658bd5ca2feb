"""Models, losses and constraints, each written once for NumPy and for JAX."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrcs import Composite

ROWS, SIZE = 24, 3
HUBER = 0.3


class Data(NamedTuple):
    t: np.ndarray  # times in (0, 4)
    A: np.ndarray
    y: np.ndarray
    normal: np.ndarray  # of a linear constraint
    level: np.ndarray  # the right side of the constraint
    low: np.ndarray
    high: np.ndarray


# Each takes `xp`, the data and the unknowns, which are of order 1 where the data were made.
MODELS: dict[str, Callable[..., Any]] = {
    "decay": lambda xp, d, p: p[0] * xp.exp(-p[1] * d.t) + p[2],
    "growth": lambda xp, d, p: p[0] * xp.exp(p[1] * d.t / 2) + p[2],
    "peak": lambda xp, d, p: p[0] * xp.exp(-((p[2] * (d.t - p[1])) ** 2)),
    "sigmoid": lambda xp, d, p: p[0] * (1 + xp.tanh(p[1] * (d.t - p[2]))),
    "rational": lambda xp, d, p: (p[0] + p[1] * d.t) / (1 + (p[2] * d.t) ** 2),
    "wave": lambda xp, d, p: p[0] * xp.sin(p[1] * d.t) + p[2],
    "products": lambda xp, d, p: d.A @ xp.stack([p[0] * p[1] * p[2], p[0] ** 3, p[1] ** 3]),
    "pairs": lambda xp, d, p: d.A @ xp.stack([p[0] * p[1], p[1] * p[2], p[2] * p[0]]),
    "wells": lambda xp, d, p: d.A @ p**4,
    "powers": lambda xp, d, p: abs(d.A) @ p ** np.array([0.35, 0.6, 0.5]),
    "linear": lambda xp, d, p: d.A @ p,
}

LOSSES: dict[str, Callable[..., Any]] = {
    "squares": lambda xp, r: (r**2).sum(),
    "absolute": lambda xp, r: abs(r).sum(),
    "huber": lambda xp, r: xp.where(abs(r) < HUBER, r**2 / 2, HUBER * (abs(r) - HUBER / 2)).sum(),
    "cauchy": lambda xp, r: xp.log1p(r**2).sum(),
    "maximum": lambda xp, r: abs(r).max(),
    "norm": lambda xp, r: xp.sqrt((r**2).sum()),
    "gain": lambda xp, r: -r.mean(),  # bounded only by the constraints
}


class Rule(NamedTuple):
    """`left(data, p)` is at most `data.level`, or equals it."""

    left: Callable[..., Any] | None = None
    is_equality: bool = False
    is_boxed: bool = False
    is_compact: bool = False


RULES = {
    "none": Rule(),
    "box": Rule(is_boxed=True, is_compact=True),
    "half-space": Rule(lambda d, p: d.normal @ p),
    "plane": Rule(lambda d, p: d.normal @ p, is_equality=True),
    "budget": Rule(lambda d, p: p.sum(), is_equality=True, is_boxed=True, is_compact=True),
    "ball": Rule(lambda d, p: p @ p, is_compact=True),
    "sphere": Rule(lambda d, p: p @ p, is_equality=True, is_compact=True),
    "outside": Rule(lambda d, p: -(p @ p)),
    "product": Rule(lambda d, p: p[0] * p[1]),
    "boxed product": Rule(lambda d, p: -p[0] * p[1] * p[2], is_boxed=True, is_compact=True),
}


@dataclasses.dataclass(frozen=True)
class Family:
    """The cases of one share a program."""

    seed: int
    model: str
    loss: str
    rule: str
    dtype: str

    @classmethod
    def draw(cls, seed: int) -> "Family":
        rng = np.random.default_rng([seed, 3])
        while True:
            model, loss, rule = (str(rng.choice(list(each))) for each in (MODELS, LOSSES, RULES))
            bounded = loss != "gain" or RULES[rule].is_compact
            defined = model != "powers" or RULES[rule].is_boxed
            curved = model != "linear" or rule in ("ball", "sphere", "outside", "product")
            if bounded and defined and curved:
                return cls(seed, model, loss, rule, ("float64", "float32")[seed % 2])

    def residuals(self, xp: Any, data: Data, p: Any) -> Any:
        return MODELS[self.model](xp, data, p) - data.y

    def value(self, xp: Any, data: Data, p: Any) -> Any:
        return LOSSES[self.loss](xp, self.residuals(xp, data, p))

    def problem(self, data: Data) -> Composite:
        rule = RULES[self.rule]

        def constraints(p: Any) -> list[Any]:
            found = [p >= data.low, p <= data.high] if rule.is_boxed else []
            if rule.left is not None:
                left = rule.left(data, p)
                found.append(left == data.level if rule.is_equality else left <= data.level)
            return found

        return Composite(
            lambda p: self.value(jnp, data, p), constraints=None if rule == Rule() else constraints
        )
