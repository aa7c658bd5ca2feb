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

from ..._base.control import ratio
from ..programs import program
from ..programs.program import CUSTOM, Eqn, split_inputs
from ..programs.rules import COMPARISONS, RESHAPES

MOST_KNOTS = 12  # of one entry; sorting them takes a number of operations that grows as the square
Polynomial = list[Array]  # the coefficients of 1, t and t², up to the degree
Expansion = Callable[[Array, Array | None], Polynomial]


class NotPiecewise(Exception):
    pass


class Curve:
    """`at(t, origin)` is the polynomial that holds around `t`, in powers of `t − origin`.

    With no origin it is the value alone, by the function's own arithmetic. Arrays are (points,
    entries or 1). A knot that an entry does not have is inf.
    """

    def __init__(self, degree: int, knots: Sequence[Array], at: Expansion, dtype: Any) -> None:
        self.degree, self.dtype, self._at = degree, dtype, at
        self.knots = list({id(knot): knot for knot in knots}.values())
        self._seen: dict[tuple[int, int], tuple[Any, Polynomial]] = {}
        if degree > 2 or len(self.knots) > MOST_KNOTS:
            raise NotPiecewise

    def at(self, t: Array, origin: Array | None) -> Polynomial:
        origin = origin if self.degree else None
        key = id(t), id(origin)
        if key not in self._seen:
            self._seen[key] = (t, origin), self._at(t, origin)
        return self._seen[key][1]

    def value(self, t: Array) -> Array:
        return self.at(t, None)[0]

    @functools.cached_property
    def roots(self) -> list[Array]:
        """Where the curve crosses zero between its knots."""
        if self.degree == 0:
            return []
        knots = _sorted(self.knots)
        t = _probes(knots, self.dtype)
        origin = jnp.zeros((1, 1), self.dtype)
        if self.degree == 2:
            # Around zero, roots that lie close together far away are lost to rounding.
            a, b, c = self.at(t, origin)
            origin = jnp.where(8 * a * c > b * b, ratio(-b, 2 * c), 0)
        edges = [-jnp.inf, *knots, jnp.inf]
        return [
            jnp.where((root > edges[k]) & (root < edges[k + 1]), root, jnp.inf)
            for roots in _roots(self.at(t, origin))
            for k, root in enumerate(jnp.broadcast_arrays(origin + roots, t)[0][:, None])
        ]


def constant(value: Array, dtype: Any) -> Curve:
    value = value.astype(dtype) if jnp.issubdtype(value.dtype, jnp.floating) else value
    return Curve(0, [], lambda t, origin: [value.reshape(1, -1)], dtype)


def identity(dtype: Any) -> Curve:
    def at(t: Array, origin: Array | None) -> Polynomial:
        return [t] if origin is None else [origin, jnp.ones((1, 1), dtype)]

    return Curve(1, [], at, dtype)


def _derive(degree: int, curves: Sequence[Curve], at: Expansion, *roots: Array) -> Curve:
    knots = [*(knot for curve in curves for knot in curve.knots), *roots]
    return Curve(degree, knots, at, curves[0].dtype)


def total(curves: Sequence[Curve], knots: Sequence[Array]) -> Curve:
    """The sum of `curves`, all of whose knots are among `knots`."""

    def at(t: Array, origin: Array | None) -> Polynomial:
        columns: Any = itertools.zip_longest(
            *(curve.at(t, origin) for curve in curves), fillvalue=0
        )
        return [sum(column[1:], column[0]) for column in columns]

    return Curve(max(curve.degree for curve in curves), knots, at, curves[0].dtype)


def add(a: Curve, b: Curve) -> Curve:
    return total([a, b], a.knots + b.knots)


def _negate(a: Curve) -> Curve:
    return _derive(a.degree, [a], lambda *where: [-p for p in a.at(*where)])


def multiply(a: Curve, b: Curve) -> Curve:
    def at(t: Array, origin: Array | None) -> Polynomial:
        first, second = a.at(t, origin), b.at(t, origin)
        product: list[Any] = [0] * (len(first) + len(second) - 1)
        for (i, p), (j, q) in itertools.product(enumerate(first), enumerate(second)):
            product[i + j] += p * q
        return product

    return _derive(a.degree + b.degree, [a, b], at)


def _divide(a: Curve, b: Curve) -> Curve:
    if b.degree:
        raise NotPiecewise
    return _derive(a.degree, [a, b], lambda t, origin: [p / b.value(t) for p in a.at(t, origin)])


def _select(condition: Curve, if_false: Curve, if_true: Curve) -> Curve:
    def at(t: Array, origin: Array | None) -> Polynomial:
        pairs = itertools.zip_longest(if_true.at(t, origin), if_false.at(t, origin), fillvalue=0)
        return [jnp.where(condition.value(t), p, q) for p, q in pairs]

    return _derive(max(if_false.degree, if_true.degree), [condition, if_false, if_true], at)


def _switch(function: Callable[[Array], Array], a: Curve) -> Curve:
    """A function of the sign of `a`."""
    return _derive(0, [a], lambda t, origin: [function(a.value(t))], *a.roots)


def _compare(op: str, a: Curve, b: Curve) -> Curve:
    return _switch(lambda difference: getattr(difference, f"__{op}__")(0), add(a, _negate(b)))


def _max(a: Curve, b: Curve) -> Curve:
    return _select(_compare("gt", a, b), b, a)


def _min(a: Curve, b: Curve) -> Curve:
    return _select(_compare("lt", a, b), b, a)


def interval(lower: Array, upper: Array) -> Curve:
    """Zero between the two bounds, and inf outside."""
    t, ends = identity(lower.dtype), (lower, upper, jnp.zeros_like(lower[0]))
    low, high, zero, wall = (constant(each, t.dtype) for each in (*ends, ends[2] + jnp.inf))
    return _select(_compare("lt", t, low), _select(_compare("gt", t, high), zero, wall), wall)


def mask(a: Curve, inside: Array) -> Curve:
    """`a` on the entries that are `inside`, and zero on the others."""
    return _derive(
        a.degree, [a], lambda *where: [jnp.where(inside[None], p, 0) for p in a.at(*where)]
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
        return [_derive(a.degree, [a], lambda t, o: [p.astype(t.dtype) for p in a.at(t, o)])]
    if not any(curve.degree for curve in curves):

        def at(t: Array, origin: Array | None) -> Polynomial:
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
    table = [
        jnp.broadcast_to(p, (len(t), p.shape[1])) for p in curve.at(t, jnp.zeros((1, 1), dtype))
    ]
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
