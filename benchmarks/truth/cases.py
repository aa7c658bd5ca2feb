"""The data of a random objective, with the awkward traits that real data has."""

from typing import NamedTuple

import numpy as np

from .family import Data, Family

WILD = 1e6  # targets that lie this far out, or further, are wild


class Case(NamedTuple):
    """`offset` has been added to the targets, and so to the intercept."""

    data: Data
    offset: float
    x0: np.ndarray
    warm_from: Data | None
    traits: tuple[str, ...]


def draw(family: Family, index: int) -> Case:
    rng, traits = np.random.default_rng([family.seed, 1, index]), []
    n, d = family.rows, family.size

    def has(trait: str, chance: float) -> bool:
        traits.extend([trait] * (rng.random() < chance))
        return trait in traits

    def decades(low: float, high: float) -> float:
        """Often the top of the range itself."""
        return 10 ** min(rng.uniform(low, high + 1), high)

    A = rng.normal(size=(n, d)) + has("correlated", 0.2) * 5 * rng.normal(size=(n, 1))
    A[:, 0] = 1
    if has("rank deficient", 0.25):
        A[:, -1] = A[:, 1] if d < 5 else A[:, 1] - 2 * A[:, 2]
        A[:, 1:] = A[rng.integers(max(d // 2, 2), size=n), 1:] if rng.random() < 0.4 else A[:, 1:]
    scales = 10 ** (rng.uniform(-2, 3, d) * has("scaled", 0.3) * (np.arange(d) > 0))
    A *= scales
    planted = abs(rng.normal(size=d)) * (rng.random(d) < 0.7) / scales
    b = A @ planted + (not has("exact fit", 0.2)) * rng.standard_t(3, n)
    offset = has("offset", 0.3) * float(round(decades(2, 9)))
    b += offset
    if family.bears_wild_rows and n > 2 * d and has("wild rows", 0.35):
        rows = rng.choice(n, rng.integers(1, n // 10 + 1), replace=False)
        signs = rng.choice([-1, 1], rows.size) if rng.random() < 0.5 else 1
        b[rows] = offset + signs * decades(2, 12)

    weights = rng.uniform(0.5, 2, n) if has("weighted", 0.4) else np.ones(n)
    weights /= rng.choice([1, n])
    mass = {"sum": weights.sum(), "norm": weights.sum() ** 0.5}.get(
        family.total, 5 * weights.mean()
    )
    strength = 10 ** rng.uniform(-3, -0.5) * mass
    # The coefficients' mean, and another combination, are held at values of order 1.
    C = np.c_[np.zeros(2), np.stack([np.ones(d - 1), rng.normal(size=d - 1)])] * scales / d
    e = C @ (planted + (rng.random() < 0.7) * rng.random(d) / scales)
    constant = has("constant", 0.2) * decades(2, 9)
    data = Data(A, b, weights, strength, C, e, decades(0, 8), constant)

    x0 = has("nonzero start", 0.4) * rng.normal(size=d) * 10 ** rng.uniform(-1, 2) / scales
    before = None
    if has("warm start", 0.3):
        nudged = b + 10 ** rng.uniform(-12, -1) * rng.normal(size=n) * (rng.random(n) < 0.2)
        swapped = b[np.r_[1, 0, 2:n]]
        changes = [{"b": nudged}, {"b": swapped}, {"strength": strength * (1 + 1e-3)}]
        before = data._replace(**changes[rng.integers(3)])
    if "rank deficient" not in traits and has("empty column", 0.1):
        A[:, rng.integers(1, d)] = 0
    before = before and _cast(before, family.dtype)
    return Case(_cast(data, family.dtype), offset, x0.astype(family.dtype), before, tuple(traits))


def _cast(data: Data, dtype: str) -> Data:
    return Data(*(np.asarray(array, dtype) for array in data))
