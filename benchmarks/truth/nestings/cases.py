"""A random problem, written for both solvers. cvxpy's rules say which nestings are convex."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from .atoms import ATOMS, LOOK_ALIKES

DEPTH = 3
_LOOK_ALIKE = 0.1  # the share of the cases that are not convex


class Expression(NamedTuple):
    """A vector. `stated` holds the values that a constraint must keep from being negative."""

    ours: Callable[[Any], Any]
    theirs: Any
    text: str
    stated: tuple["Expression", ...] = ()

    def scaled(self, factor: Any, offset: Any = 0.0) -> "Expression":
        ours, theirs = self.ours, self.theirs * factor + offset
        return self._replace(ours=lambda x: ours(x) * factor + offset, theirs=theirs)


class Case(NamedTuple):
    """cvxpy's `variable` is x times the `units`. A look-alike has no `twin` there."""

    f: Callable[[Any], Any]
    constraints: Callable[[Any], Any] | None
    x0: np.ndarray
    twin: cp.Problem | None
    variable: cp.Variable
    units: np.ndarray
    traits: tuple[str, ...]
    look_alike: Callable[[Any], Any] | None
    weight: float  # f is the twin's objective times this


class _Draw:
    """Every argument is in its atom's domain at the `planted` point, and of a usual size there."""

    def __init__(self, seed: int, dtype: str) -> None:
        self.rng, self.dtype, self.traits = np.random.default_rng([seed, 3]), dtype, list[str]()
        self.size = int(self.rng.integers(3, 13))
        self.units = 2.0 ** (self.has("scaled", 0.3) * self.rng.integers(-7, 11, self.size))
        self.variable, self.planted = cp.Variable(self.size), self.normal(self.size)
        self.variable.value = self.planted

    def has(self, trait: str, chance: float) -> bool:
        self.traits += [trait] * (self.rng.random() < chance)
        return trait in self.traits

    def normal(self, *shape: int) -> np.ndarray:
        return self.rounded(self.rng.normal(size=shape))

    def rounded(self, numbers: Any) -> np.ndarray:
        return np.asarray(numbers, self.dtype).astype(float)

    def affine(self, size: int, offset: Any = None) -> Expression:
        A = self.rounded(self.normal(size, self.size) / self.size**0.5)
        b = self.normal(size) if offset is None else self.rounded(offset - A @ self.planted)
        own = A * self.units[None]
        return Expression(lambda x: own @ x + b, A @ self.variable + b, "x")

    def nested(self, depth: int, curvature: int) -> Expression:
        """Of that `curvature`: 1 is convex."""
        if depth == 0:
            return self.affine(int(self.rng.choice([4, 6, 10])))
        while True:
            name = str(self.rng.choice(list(ATOMS)))
            atom = ATOMS[name]
            if atom.monotone or depth == 1:
                break
        if depth == 1:
            size = atom.size or int(self.rng.choice([4, 6, 10]))
            inner = self.affine(size, 0.5 + abs(self.normal(size)) if atom.domain else None)
        else:
            inner = self._argument(
                depth - 1, atom.curvature * (-1 if atom.monotone < 0 else 1), atom
            )
        stated = inner.stated
        if atom.domain == "stated":
            stated += (inner,)
        theirs = cp.reshape(atom.theirs(inner.theirs), (-1,), "C")
        found = Expression(
            lambda x: jnp.ravel(atom.ours(inner.ours(x))), theirs, f"{name}({inner.text})", stated
        )
        return found if atom.curvature == curvature else found.scaled(-1.0)

    def _argument(self, depth: int, curvature: int, atom: Any) -> Expression:
        """Several values side by side, moved to where the atom is monotone."""
        parts = [self.nested(depth, curvature)]
        while (size := sum(each.theirs.size for each in parts)) < 2 or size % 2:
            parts.append(self.total(self.nested(int(self.rng.integers(1, depth + 1)), curvature)))
        joined = Expression(
            lambda x: jnp.concatenate([each.ours(x) for each in parts]),
            cp.hstack([each.theirs for each in parts]),
            ", ".join(each.text for each in parts),
            sum((each.stated for each in parts), ()),
        )
        joined = joined.scaled(2.0 ** -np.ceil(np.log2(max(abs(joined.theirs.value).max() / 2, 1))))
        if atom.domain:
            joined = joined.scaled(1.0, float(np.ceil(1 - joined.theirs.value.min())))
        if atom.domain == "stated":  # the root shows that it is not negative
            return Expression(
                lambda x: jnp.sqrt(joined.ours(x)),
                cp.sqrt(joined.theirs),
                f"sqrt({joined.text})",
                joined.stated,
            )
        if atom.monotone == 2 and not (joined.theirs.is_nonneg() and "kl_div" not in joined.text):
            return Expression(
                lambda x: jnp.maximum(joined.ours(x), 0),
                cp.pos(joined.theirs),
                f"pos({joined.text})",
                joined.stated,
            )
        return joined

    def total(self, vector: Expression) -> Expression:
        weights = self.rounded(self.rng.uniform(0.2, 1, (1, vector.theirs.size)))
        return vector._replace(
            ours=lambda x: weights[0] @ vector.ours(x)[:, None], theirs=weights @ vector.theirs
        )


def draw(seed: int, dtype: str) -> Case:
    own = _Draw(seed, dtype)
    rng, v, units = own.rng, own.variable, own.units
    target, slope = own.rounded(own.planted + 2 * own.normal(own.size)), own.normal(own.size)
    place = rng.choice(["objective", "constraint", "both"])
    terms = [own.total(own.nested(DEPTH, 1))] * (place != "constraint")
    limited = [
        own.nested(int(rng.integers(1, DEPTH + 1)) if i else DEPTH, 1)
        for i in range(rng.integers(1, 3))
    ]
    limited = limited if place != "objective" else []
    limited = [own.total(each) if rng.random() < 0.5 else each for each in limited]
    limits = [own.rounded(each.theirs.value + rng.uniform(0.05, 1)) for each in limited]
    if limited and own.has("tight", 0.1):  # which may leave no feasible point
        limits[0] = own.rounded(limits[0] - 3 * (1 + abs(limits[0])))
    stated = [value for each in (*terms, *limited) for value in each.stated]
    is_boxed, has_sum = own.has("linear in a box", 0.4), own.has("equality", 0.25)
    total, weight = (
        own.rounded(own.planted.sum()),
        2.0 ** (own.has("weighted", 0.3) * int(rng.integers(-14, 15))),
    )

    odd, inner = None, own.affine(6)
    if own.has("look-alike", _LOOK_ALIKE):
        name = str(rng.choice([*LOOK_ALIKES, *["wrong sign"] * 6]))
        wrong = own.total(own.nested(2, -1))
        odd = (
            (lambda x: wrong.ours(x)[0])
            if name == "wrong sign"
            else lambda x: LOOK_ALIKES[name](inner.ours(x))
        )
        own.traits += [name, wrong.text] if name == "wrong sign" else [name]
        stated += wrong.stated * (name == "wrong sign")
    is_limit = odd is not None and own.has("as a constraint", 0.5)
    level = float(odd(own.planted / units)) + 0.1 if odd else 0.0

    def f(x: Any) -> Any:
        base = slope * units @ x if is_boxed else ((units * x - target) ** 2).sum()
        base += 30 * odd(x) if odd and not is_limit else 0
        return weight * (base + sum(each.ours(x)[0] for each in terms))

    def constraints(x: Any) -> list[Any]:
        found = [each.ours(x) <= limit for each, limit in zip(limited, limits, strict=True)]
        found += [each.ours(x) >= 0 for each in stated]
        found += [abs(x) <= 4 / units] if is_boxed else []
        found += [units @ x == total] if has_sum else []
        return [*found, odd(x) <= level] if odd and is_limit else found

    base = slope @ v if is_boxed else cp.sum_squares(v - target)
    theirs = [each.theirs <= limit for each, limit in zip(limited, limits, strict=True)]
    theirs += (
        [each.theirs >= 0 for each in stated]
        + [cp.abs(v) <= 4] * is_boxed
        + [cp.sum(v) == total] * has_sum
    )
    twin = (
        None
        if odd
        else cp.Problem(cp.Minimize(base + sum(each.theirs[0] for each in terms)), theirs)
    )
    x0 = (
        own.planted
        if odd
        else own.has("nonzero start", 0.4) * own.normal(own.size) * 10 ** rng.uniform(-1, 1)
    )
    traits = (
        *own.traits,
        *(f"min {each.text}" for each in terms),
        *(f"{each.text} <=" for each in limited),
    )
    has_constraints = bool(theirs) or is_limit
    return Case(
        f,
        constraints if has_constraints else None,
        (x0 / units).astype(dtype),
        twin,
        v,
        units,
        traits,
        odd,
        weight,
    )
