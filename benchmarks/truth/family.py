"""The structure of a random objective: all that is compiled. Its cases differ only in their data.

    f(x) = constant + total(wⱼ loss(bⱼ − aⱼ·x)) + penalty(coefficients) + weight × rule(C x − e)

The first entry of x is an intercept, and the others are the coefficients. A family with an
even seed is a sum of elementwise terms. The others have a maximum, a norm or a constraint.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse

from jaxrcs import Composite

from . import joints, terms
from .joints import TOTALS
from .terms import LOSSES

PENALTIES, RULES = terms.PENALTIES | joints.PENALTIES, terms.RULES | joints.RULES


class Data(NamedTuple):
    A: Any
    b: Any
    weights: Any
    strength: Any  # of the penalty
    C: Any
    e: Any
    weight: Any  # of the rule
    constant: Any


def _by_leaf(A: Any, leaves: list[Any]) -> Any:
    edges = np.cumsum([0, *(leaf.size for leaf in leaves)])
    pairs = zip(itertools.pairwise(edges), leaves, strict=True)
    return sum(A[:, start:end] @ leaf.ravel() for (start, end), leaf in pairs)


def _flat(leaves: list[Any]) -> Any:
    return jnp.concatenate([leaf.ravel() for leaf in leaves])


def _bcoo(A: Any) -> sparse.BCOO:
    """With indices that count from the end."""
    indices = np.indices(A.shape).reshape(2, -1).T - A.shape
    return sparse.BCOO((A.ravel(), indices), shape=A.shape)


PRODUCTS: dict[str, Callable[[Any, list[Any]], Any]] = {
    "matmul": lambda A, leaves: A @ _flat(leaves),
    "by leaf": _by_leaf,
    "einsum": lambda A, leaves: jnp.einsum("j,ij->i", _flat(leaves), A),
    "broadcast": lambda A, leaves: (A * _flat(leaves)[None]).sum(1),
    "vmap": lambda A, leaves: jax.vmap(lambda row: row @ _flat(leaves))(A),
    "bcoo": lambda A, leaves: _bcoo(A) @ _flat(leaves),
}
# Each gets the loss, the residuals, the weights and which rows to keep, and gives what is totalled.
MASKS: dict[str, Callable[..., Any]] = {
    "none": lambda loss, r, w, kept: w * loss(r),
    "where": lambda loss, r, w, kept: jnp.where(kept, w * loss(r), 0),
    "product": lambda loss, r, w, kept: loss(r) * (w * kept),
    "index": lambda loss, r, w, kept: (w * loss(r))[np.flatnonzero(kept)],
    "index first": lambda loss, r, w, kept: w[kept] * loss(r[kept]),
}
_SHAPES = (40, 3), (60, 8), (200, 6), (90, 32), (24, 32)
_LEAVES = 1, 2, 2, 3, 5, 30


@dataclasses.dataclass(frozen=True)
class Family:
    seed: int
    dtype: str
    rows: int
    size: int
    leaves: int
    loss: str
    penalty: str
    rule: str
    product: str
    mask: str
    spelling: int
    total: str = "sum"

    @classmethod
    def draw(cls, seed: int, elementwise: bool = False) -> "Family":
        rng = np.random.default_rng([seed, 0])

        def pick(options: Any) -> Any:
            return list(options)[rng.integers(len(options))]

        rows, size = pick(_SHAPES)
        choices = map(pick, (LOSSES, terms.PENALTIES, ["none", *terms.RULES], PRODUCTS, MASKS))
        dtype, leaves = pick(["float64"] * 3 + ["float32"]), min(pick(_LEAVES), size)
        plain = found = cls(seed, dtype, rows, size, leaves, *choices, int(rng.integers(60)))
        while seed % 2 and not elementwise and found == plain:
            total = pick(["sum", *TOTALS])
            found = dataclasses.replace(
                plain,
                total=total,
                loss=pick(TOTALS[total].losses or [plain.loss]),
                mask="none" if "pairs" in total else plain.mask,
                penalty=pick([plain.penalty] * 3 + [*joints.PENALTIES]),
                rule=pick([plain.rule] * 2 + [*joints.RULES]),
            )
        return found

    @property
    def bears_wild_rows(self) -> bool:
        return self.total == "sum" and bool(LOSSES[self.loss].tails)

    @property
    def has_norms(self) -> bool:
        return "norm" in self.total or "groups" in self.penalty

    @property
    def kept(self) -> np.ndarray:
        return (np.arange(self.rows) % 7 != 3) | (self.mask == "none")

    def tree(self, x: np.ndarray) -> Any:
        """`x` as the user's pytree: one array, or an intercept and a nest of coefficients."""
        if self.leaves == 1:
            return x
        parts = np.array_split(x[1:], self.leaves - 1)
        parts = [part.reshape(2, -1) if part.size % 2 == 0 else part for part in parts]
        return {"intercept": x[0], "weights": (parts[::2][:1], parts[1:])}

    def problem(self, data: Data) -> Composite:
        def spelt(term: Any) -> Any:
            return term.spellings[self.spelling % len(term.spellings)]

        def coefficients(x: Any) -> list[Any]:
            return [x[1:]] if self.leaves == 1 else jax.tree.leaves(x)[1:]

        def phi(x: Any) -> Any:
            leaves = jax.tree.leaves(x)
            residuals = data.b - PRODUCTS[self.product](jnp.asarray(data.A), leaves)
            return residuals, data.C @ _flat(leaves) - data.e

        def h(y: Any) -> Any:
            each = MASKS[self.mask](spelt(LOSSES[self.loss]), y[0], data.weights, self.kept)
            fit = spelt(TOTALS[self.total])(each)
            return fit + spelt(RULES[self.rule])(data.weight, y[1]) + data.constant

        def penalty(x: Any) -> Any:
            return spelt(PENALTIES[self.penalty])(data.strength, coefficients(x))

        def constraints(x: Any) -> Any:
            spellings = RULES[self.rule].comparisons
            return spellings[self.spelling % len(spellings)](phi(x)[1]) if spellings else None

        return Composite(h, phi, penalty=penalty, constraints=constraints)
