"""Find the knots and coefficients of an elementwise function that is piecewise quadratic.

The function's equations are run on `Curve`s in place of numbers. `abs`, `max`, `sign` and
comparisons add knots, where their argument changes sign. This is how a loss written in plain `jnp`
gets an exact prox and a proof of convexity, and how the built-in ones get theirs.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base.control import ratio
from . import program
from .program import CUSTOM, Eqn, split_inputs
from .rules import COMPARISONS, RESHAPES

_MOST_KNOTS = 12
Polynomial = list[Array]  # the coefficients of 1, t and t², up to the degree


class NotPiecewise(Exception):
    pass


class Curve:
    """`at(t)` is the polynomial that holds around `t`. Arrays are (points, entries or 1).

    A knot that an entry does not have is inf.
    """

    def __init__(
        self, degree: int, knots: Sequence[Array], at: Callable[[Array], Polynomial], dtype: Any
    ) -> None:
        self.degree, self.dtype, self._at = degree, dtype, at
        self.knots = list({id(knot): knot for knot in knots}.values())
        self._seen: dict[int, tuple[Array, Polynomial]] = {}
        if degree > 2 or len(self.knots) > _MOST_KNOTS:
            raise NotPiecewise

    def at(self, t: Array) -> Polynomial:
        if id(t) not in self._seen:
            self._seen[id(t)] = t, self._at(t)
        return self._seen[id(t)][1]

    def value(self, t: Array) -> Array:
        return functools.reduce(lambda total, c: total * t + c, self.at(t)[::-1])

    @functools.cached_property
    def roots(self) -> list[Array]:
        """Where the curve crosses zero between its knots."""
        if self.degree == 0:
            return []
        knots = _sorted(self.knots)
        t = _probes(knots, self.dtype)
        edges = [-jnp.inf, *knots, jnp.inf]
        return [
            jnp.where((root > edges[k]) & (root < edges[k + 1]), root, jnp.inf)
            for roots in _roots(self.at(t))
            for k, root in enumerate(jnp.broadcast_arrays(roots, t)[0][:, None])
        ]


def constant(value: Array, dtype: Any) -> Curve:
    value = value.astype(dtype) if jnp.issubdtype(value.dtype, jnp.floating) else value
    return Curve(0, [], lambda t: [value.reshape(1, -1)], dtype)


def identity(dtype: Any) -> Curve:
    return Curve(1, [], lambda t: [jnp.zeros((1, 1), dtype), jnp.ones((1, 1), dtype)], dtype)


def _derive(
    degree: int, curves: Sequence[Curve], at: Callable[[Array], Polynomial], *roots: Array
) -> Curve:
    knots = [*(knot for curve in curves for knot in curve.knots), *roots]
    return Curve(degree, knots, at, curves[0].dtype)


def _pairs(a: Polynomial, b: Polynomial) -> Any:
    return itertools.zip_longest(a, b, fillvalue=0)


def add(a: Curve, b: Curve) -> Curve:
    degree = max(a.degree, b.degree)
    return _derive(degree, [a, b], lambda t: [p + q for p, q in _pairs(a.at(t), b.at(t))])


def _negate(a: Curve) -> Curve:
    return _derive(a.degree, [a], lambda t: [-p for p in a.at(t)])


def multiply(a: Curve, b: Curve) -> Curve:
    def at(t: Array) -> Polynomial:
        total: list[Any] = [0] * (a.degree + b.degree + 1)
        for (i, p), (j, q) in itertools.product(enumerate(a.at(t)), enumerate(b.at(t))):
            total[i + j] += p * q
        return total

    return _derive(a.degree + b.degree, [a, b], at)


def _divide(a: Curve, b: Curve) -> Curve:
    if b.degree:
        raise NotPiecewise
    return _derive(a.degree, [a, b], lambda t: [p / b.value(t) for p in a.at(t)])


def _select(condition: Curve, if_false: Curve, if_true: Curve) -> Curve:
    def at(t: Array) -> Polynomial:
        pairs = _pairs(if_true.at(t), if_false.at(t))
        return [jnp.where(condition.value(t), p, q) for p, q in pairs]

    return _derive(max(if_false.degree, if_true.degree), [condition, if_false, if_true], at)


def _switch(function: Callable[[Array], Array], a: Curve) -> Curve:
    """A function of the sign of `a`."""
    return _derive(0, [a], lambda t: [function(a.value(t))], *a.roots)


def _compare(op: str, a: Curve, b: Curve) -> Curve:
    return _switch(lambda difference: getattr(difference, f"__{op}__")(0), add(a, _negate(b)))


def _max(a: Curve, b: Curve) -> Curve:
    return _select(_compare("gt", a, b), b, a)


def _min(a: Curve, b: Curve) -> Curve:
    return _select(_compare("lt", a, b), b, a)


def restrict(a: Curve, inside: Array) -> Curve:
    """`a` on the entries that are `inside`, and zero on the others."""
    knots = [jnp.where(inside[None], knot, jnp.inf) for knot in a.knots]
    return Curve(
        a.degree, knots, lambda t: [jnp.where(inside[None], p, 0) for p in a.at(t)], a.dtype
    )


_RULES: dict[str, Callable[..., Curve]] = {
    "add": add,
    "add_any": add,
    "sub": lambda a, b: add(a, _negate(b)),
    "neg": _negate,
    "mul": multiply,
    "div": _divide,
    "square": lambda a: multiply(a, a),
    "sign": lambda a: _switch(jnp.sign, a),
    "abs": lambda a: multiply(_switch(jnp.sign, a), a),
    "max": _max,
    "min": _min,
    "clamp": lambda low, a, high: _min(_max(a, low), high),
    **{op: functools.partial(_compare, op) for op in COMPARISONS},
}


def rule(eqn: Eqn, curves: Sequence[Curve]) -> Sequence[Curve]:
    """Apply one elementwise equation to curves."""
    if eqn.op in CUSTOM:  # the values define the problem, whatever subgradient the user picks
        return eqn.params["function"](*split_inputs(eqn, curves)[:2], rule)
    if eqn.op in RESHAPES:
        return curves
    if eqn.op == "literal":
        return [constant(jnp.asarray(program.apply(eqn, [])[0]), float)]
    if eqn.op == "convert_element_type" and jnp.issubdtype(eqn.params["new_dtype"], jnp.floating):
        (a,) = curves
        return [_derive(a.degree, [a], lambda t: [p.astype(t.dtype) for p in a.at(t)])]
    if not any(curve.degree for curve in curves):

        def at(t: Array) -> Polynomial:
            return [*program.apply(eqn, jnp.broadcast_arrays(*(c.value(t) for c in curves)))]

        return [_derive(0, curves, at)]
    if eqn.op == "select_n" and len(curves) == 3:
        return [_select(*curves)]
    if eqn.op == "integer_pow" and eqn.params["y"] in (1, 2):
        return [functools.reduce(multiply, [curves[0]] * eqn.params["y"])]
    if eqn.op not in _RULES:
        raise NotPiecewise
    return [_RULES[eqn.op](*curves)]


def tabulate(curve: Curve, count: int, dtype: Any) -> tuple[Array, Polynomial, Array]:
    """The first `count` knots, the polynomial of each piece, and the value at each knot."""
    knots = _sorted(curve.knots)[:count]
    t = _probes(knots, dtype)
    points = jnp.concatenate(jnp.broadcast_arrays(*knots)) if knots else t[:0]
    t = jnp.concatenate([t, jnp.where(jnp.isfinite(points), points, 0)])
    table = [jnp.broadcast_to(p, (len(t), p.shape[1])) for p in curve.at(t)]
    return points, [p[: count + 1] for p in table], (curve.value(t) + 0 * t)[count + 1 :]


def _roots(polynomial: Polynomial) -> list[Array]:
    if len(polynomial) == 2:
        return [ratio(-polynomial[0], polynomial[1], jnp.inf)]
    a, b, c = polynomial
    discriminant = b * b - 4 * a * c
    root = jnp.where(discriminant > 0, jnp.sqrt(jnp.where(discriminant > 0, discriminant, 1)), 0)
    q = -(b + jnp.where(b < 0, -root, root)) / 2
    return [
        jnp.where(discriminant >= 0, ratio(*pair, jnp.inf), jnp.inf) for pair in ((q, c), (a, q))
    ]


def _sorted(knots: Sequence[Array]) -> list[Array]:
    """In ascending order, with those that repeat another to rounding moved to inf."""
    knots = list(knots)
    for i, j in itertools.combinations(range(len(knots)), 2):
        reach = 8 * jnp.finfo(knots[i].dtype).eps * abs(knots[i])
        repeats = jnp.isfinite(knots[i]) & (abs(knots[j] - knots[i]) <= reach)
        knots[j] = jnp.where(repeats, jnp.inf, knots[j])
    for i, j in itertools.combinations(range(len(knots)), 2):
        swap = knots[j] < knots[i]
        knots[i], knots[j] = (
            jnp.where(swap, knots[j], knots[i]),
            jnp.where(swap, knots[i], knots[j]),
        )
    return knots


def _probes(knots: Sequence[Array], dtype: Any) -> Array:
    """A point inside each piece. The empty pieces at the end repeat the last one."""
    anywhere = jnp.full((1, 1), 0.618, dtype)
    points = [jnp.where(k < jnp.inf, k - 1 - abs(k), anywhere) for k in knots[:1]] or [anywhere]
    for left, right in itertools.pairwise([*knots, jnp.full_like(anywhere, jnp.inf)]):
        inside = jnp.where(right < jnp.inf, left / 2 + right / 2, left + 1 + abs(left))
        points.append(jnp.where(left < jnp.inf, inside, points[-1]))
    return jnp.concatenate(jnp.broadcast_arrays(*points))
