"""Prove that an elementwise function is convex, by the rules of composition.

Its equations are run on `Traits` in place of numbers. Only functions that are finite on the whole
line are proved so: the logarithm of a sum of exponentials, but not that of `t`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..programs import program
from ..programs.program import CUSTOM, Eqn, split_inputs
from ..programs.rules import RESHAPES


class Traits(NamedTuple):
    """What is known of a function `v`. Each is a bool, or has one for each entry."""

    convex: Any = False
    concave: Any = False
    nonnegative: Any = False
    log_convex: Any = False  # and so nonnegative
    log_concave: Any = False  # and positive
    root_convex: Any = False  # √v is convex
    one_plus: Any = False  # 1 + v is log-concave
    one_minus: Any = False  # 1 − v is, as for a probability from `sigmoid`

    @property
    def is_affine(self) -> Any:
        return self.convex & self.concave

    @property
    def has_convex_size(self) -> Any:
        return self.is_affine | (self.convex & self.nonnegative)


AFFINE = Traits(convex=True, concave=True)


def rule(eqn: Eqn, values: Sequence[Any]) -> Sequence[Any]:
    """Apply one elementwise equation to values that are traits, or data."""
    if not any(isinstance(value, Traits) for value in values):
        return program.apply_flat(eqn, values)
    if eqn.op in CUSTOM:
        arguments, data, _ = split_inputs(eqn, values)
        if eqn.params["name"] in _NAMED:
            return [_NAMED[eqn.params["name"]](*arguments)]
        return eqn.params["function"](arguments, data, rule)
    floating = jnp.issubdtype(eqn.params.get("new_dtype", bool), jnp.floating)
    if eqn.op in RESHAPES or (eqn.op == "convert_element_type" and floating):
        return values
    if eqn.op == "integer_pow":
        return [_power(values[0], eqn.params["y"])]
    return [_RULES[eqn.op](*values) if eqn.op in _RULES else Traits()]


def times(a: Any, b: Any) -> Traits:
    if a is b:
        return _power(a, 2)
    a, b = (b, a) if isinstance(b, Traits) else (a, b)
    if isinstance(b, Traits):
        log_convex = a.log_convex & b.log_convex
        return _from_log(log_convex, a.log_concave & b.log_concave)
    a, up, down = _of(a), b >= 0, b <= 0
    convex, concave = (
        (own & up) | (other & down) | (up & down) for own, other in (a[:2], a[1::-1])
    )
    logs = a.log_convex & up, a.log_concave & (b > 0)
    return Traits(convex, concave, a.nonnegative & up, *logs, a.root_convex & up)


def _of(value: Any) -> Traits:
    if isinstance(value, Traits):
        return value
    return Traits(True, True, value >= 0, value >= 0, value > 0, value >= 0)


def _from_log(convex: Any, concave: Any) -> Traits:
    return Traits(convex, False, convex | concave, convex, concave, convex)


def _add(a: Any, b: Any) -> Traits:
    both = Traits(*(p & q for p, q in zip(_of(a), _of(b), strict=True)))
    varying, other = (a, b) if isinstance(a, Traits) else (b, a)
    log_concave = False if isinstance(other, Traits) else varying.one_plus & (other == 1)
    return both._replace(log_concave=log_concave, one_plus=False, one_minus=False)


def _negate(a: Any) -> Any:
    if not isinstance(a, Traits):
        return -a
    return Traits(a.concave, a.convex, one_plus=a.one_minus, one_minus=a.one_plus)


def _divide(a: Any, b: Any) -> Traits:
    return times(a, _power(b, -1) if isinstance(b, Traits) else 1 / b)


def _max(a: Any, b: Any) -> Traits:
    a, b = _of(a), _of(b)
    return _add(a, b)._replace(concave=False, nonnegative=a.nonnegative | b.nonnegative)


def _power(a: Any, p: Any) -> Traits:
    if isinstance(p, Traits):  # an exponential
        return Traits() if isinstance(a, Traits) else _exp(times(p, jnp.log(a)))
    size = (a.convex & a.nonnegative) | (a.is_affine & (p % 2 == 0))
    logs = ((own & (p > 0)) | (other & (p < 0)) for own, other in (a[3:5], a[4:2:-1]))
    found = _from_log(*logs)
    convex = found.convex | (size & (p >= 1)) | (a.root_convex & (p >= 0.5))
    return found._replace(
        convex=convex,
        nonnegative=found.nonnegative | convex,
        root_convex=found.root_convex | (size & (p >= 2)),
    )


def _exp(a: Traits) -> Traits:
    return _from_log(a.convex, a.concave)


def _log(a: Traits) -> Traits:
    return Traits(a.log_convex, a.log_concave)


def _logaddexp(a: Any, b: Any) -> Traits:
    a, b = _of(a), _of(b)
    return Traits(a.convex & b.convex, nonnegative=a.nonnegative | b.nonnegative)


def _select(which: Any, *cases: Any) -> Traits:
    if isinstance(which, Traits) or len(cases) != 2:
        return Traits()
    return Traits(*(jnp.where(which, q, p) for p, q in zip(*map(_of, cases), strict=True)))


_RULES: dict[str, Callable[..., Traits]] = {
    "add": _add,
    "add_any": _add,
    "sub": lambda a, b: _add(a, _negate(b)),
    "neg": _negate,
    "mul": times,
    "div": _divide,
    "abs": lambda a: Traits(a.has_convex_size, nonnegative=True),
    "max": _max,
    "min": lambda a, b: _negate(_max(_negate(a), _negate(b))),
    "square": lambda a: _power(a, 2),
    "sqrt": lambda a: _power(a, 0.5),
    "pow": _power,
    "exp": _exp,
    "exp2": _exp,
    "expm1": lambda a: Traits(a.convex),
    "cosh": lambda a: _from_log(a.has_convex_size, False),
    "logistic": lambda a: _from_log(False, a.concave)._replace(one_minus=a.convex),
    "log": _log,
    "log2": _log,
    "log1p": lambda a: _log(_add(a, 1))._replace(nonnegative=a.nonnegative),
    "select_n": _select,
}
# Functions with a custom derivative, whose guards against overflow would hide what they are.
_NAMED: dict[str, Callable[..., Traits]] = {
    "logaddexp": _logaddexp,
    "logaddexp2": _logaddexp,
    "xlogy": lambda a, b: times(a, _log(b)) if isinstance(b, Traits) else times(a, jnp.log(b)),
}
