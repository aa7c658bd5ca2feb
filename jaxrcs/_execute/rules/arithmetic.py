"""Elementwise primitives. On scalars, Python's operators are ten times quicker than ufuncs."""

import operator
from typing import Any

import numpy as np
import scipy.special

from .table import Function, Nested, operand, result, rule

_UFUNCS = "sqrt cbrt exp exp2 expm1 log log2 log1p floor ceil nextafter sin cos tan sinh cosh tanh"
_UFUNCS += " asin acos atan atan2 asinh acosh atanh"


def _named(module: Any, names: str) -> dict[str, Function]:
    return {name.rstrip("_"): getattr(module, name) for name in names.split()}


_ANY_KIND = _named(operator, "add sub mul neg abs eq ne") | _named(np, "real imag conj")
_ANY_KIND.update({"add_any": operator.add, "square": lambda a: a * a})
_ORDERED = _named(operator, "lt le gt ge and_ or_ xor") | _named(np, "sign")
_ORDERED.update({"not": operator.invert, "max": np.maximum, "min": np.minimum})
_ORDERED["clamp"] = lambda low, a, high: np.minimum(np.maximum(low, a), high)
_OF_FLOATS: dict[str, Function] = {
    **_named(np, _UFUNCS),
    "is_finite": np.isfinite,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "one_minus_square": lambda a: (1 - a) * (1 + a),
}
_SPECIAL = {"erf": "erf", "erfc": "erfc", "erf_inv": "erfinv", "lgamma": "gammaln"}


@rule(*_ANY_KIND)
def _any_kind(eqn: Any, nested: Nested) -> Function | None:
    return None if eqn.params.get("out_dtype") else _ANY_KIND[eqn.primitive.name]


@rule(*_ORDERED)
def _ordered(eqn: Any, nested: Nested) -> Function | None:
    return None if operand(eqn).dtype.kind == "c" else _ORDERED[eqn.primitive.name]


@rule(*_OF_FLOATS)
def _of_floats(eqn: Any, nested: Nested) -> Function | None:
    name = eqn.primitive.name
    return _OF_FLOATS[name] if operand(eqn).dtype.kind == "f" or name == "exp" else None


@rule(*_SPECIAL)
def _special(eqn: Any, nested: Nested) -> Function:
    function, dtype = getattr(scipy.special, _SPECIAL[eqn.primitive.name]), result(eqn).dtype
    if eqn.primitive.name == "lgamma":
        return lambda a: np.where(np.isinf(a), np.inf, function(a)).astype(dtype)
    return lambda a: function(a).astype(dtype)


@rule("div", "rem")
def _division(eqn: Any, nested: Nested) -> Function:
    """Integers round towards zero. By zero, the quotient has all bits set and all remains."""
    is_quotient, dtype = eqn.primitive.name == "div", result(eqn).dtype
    if dtype.kind in "fc":
        return operator.truediv if is_quotient else np.fmod
    if is_quotient:
        return lambda a, b: np.where(b == 0, ~dtype.type(0), (a - np.fmod(a, b)) // b)
    return lambda a, b: np.where(b == 0, a, np.fmod(a, b))


@rule("pow")
def _pow(eqn: Any, nested: Nested) -> Function | None:
    dtype = result(eqn).dtype
    if dtype.kind != "f":
        return None

    def power(a: Any, b: Any) -> Any:
        # With one exponent for all entries NumPy takes a root for a half, which −inf has none of.
        return np.power(a, np.full(result(eqn).shape or 1, b, dtype)).reshape(result(eqn).shape)

    return power


@rule("integer_pow")
def _integer_pow(eqn: Any, nested: Nested) -> Function:
    exponent = eqn.params["y"]

    def power(a: Any, n: int) -> Any:
        if n < 2:
            return a if n else np.ones_like(a)
        half = power(a, n // 2)
        return half * half * a if n % 2 else half * half

    return lambda a: power(a, exponent) if exponent >= 0 else 1 / power(a, -exponent)


@rule("round")
def _round(eqn: Any, nested: Nested) -> Function:
    if eqn.params["rounding_method"].name == "TO_NEAREST_EVEN":
        return np.rint
    return lambda a: np.where(abs(a - np.trunc(a)) == 0.5, np.trunc(a) + np.sign(a), np.rint(a))


@rule("complex")
def _complex(eqn: Any, nested: Nested) -> Function:
    def join(real: Any, imag: Any) -> Any:
        found = np.empty(result(eqn).shape, result(eqn).dtype)
        found.real, found.imag = real, imag
        return found

    return join


@rule("shift_left", "shift_right_logical", "shift_right_arithmetic")
def _shift(eqn: Any, nested: Nested) -> Function:
    name, dtype = eqn.primitive.name, result(eqn).dtype
    shift = operator.lshift if name == "shift_left" else operator.rshift
    kind = np.dtype(f"{'i' if name.endswith('arithmetic') else 'u'}{dtype.itemsize}")
    return shift if kind == dtype else lambda a, b: shift(a.view(kind), b.view(kind)).view(dtype)


@rule("population_count")
def _population_count(eqn: Any, nested: Nested) -> Function:
    dtype = result(eqn).dtype
    return lambda a: np.bitwise_count(a.view(f"u{dtype.itemsize}")).astype(dtype)


@rule("select_n")
def _select(eqn: Any, nested: Nested) -> Function:
    if len(eqn.invars) != 3 or operand(eqn).dtype != bool:
        return lambda which, *cases: np.choose(which, cases, mode="clip")
    if operand(eqn).shape:
        return lambda which, if_false, if_true: np.where(which, if_true, if_false)
    return lambda which, if_false, if_true: if_true if which else if_false


@rule("convert_element_type")
def _convert(eqn: Any, nested: Nested) -> Function:
    """A float saturates as an integer, and NaN becomes 0."""
    old, new = operand(eqn).dtype, result(eqn).dtype
    convert = (lambda a: a.astype(new)) if result(eqn).shape else new.type
    if old.kind in "fc" and new.kind in "iu":
        info = np.iinfo(new)

        def saturate(a: Any) -> Any:
            a = np.asarray(a.real, float)
            inside = np.where(a == a, np.maximum(a, info.min), 0).astype(new)
            return np.where(a >= info.max, new.type(info.max), inside)

        return saturate
    return (lambda a: convert(a.real)) if old.kind == "c" and new.kind != "c" else convert


@rule("bitcast_convert_type")
def _bitcast(eqn: Any, nested: Nested) -> Function:
    shape, dtype = result(eqn).shape, result(eqn).dtype
    return lambda a: np.ascontiguousarray(a).reshape(-1).view(dtype).reshape(shape)
