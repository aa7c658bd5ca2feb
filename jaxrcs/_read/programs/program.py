"""A flat list of equations, equal to another when only the numbers in it differ."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._execute.jaxprs import opened

Var = Hashable
RESHAPES = frozenset(["reshape", "squeeze", "broadcast_in_dim"])
Apply = Callable[["Eqn", Sequence[Any]], Sequence[Any]]


class Aval(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_real(self) -> bool:
        return jnp.issubdtype(self.dtype, jnp.floating)


class Eqn(NamedTuple):
    """One primitive. Three ops are ours: `literal`, `custom_jvp` and `custom_vjp`."""

    op: str
    primitive: Any
    params: Mapping[str, Any]
    ins: tuple[Var, ...]
    outs: tuple[Var, ...]
    source: Any = None


def apply(eqn: Eqn, values: Sequence[Any]) -> Sequence[Any]:
    if eqn.op == "literal":
        return [np.asarray(eqn.params["value"], eqn.params["dtype"])]
    if eqn.op in CUSTOM:
        return CUSTOM[eqn.op](eqn, values, apply)
    result = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(eqn.params))
    return result if eqn.primitive.multiple_results else [result]


def apply_flat(eqn: Eqn, values: Sequence[Any]) -> Sequence[Any]:
    """An elementwise equation, on flat values and scalars."""
    if eqn.op in RESHAPES:
        return values
    shape = jnp.broadcast_shapes(*map(jnp.shape, values))
    values = [jnp.broadcast_to(value, shape) for value in values]
    if eqn.op in CUSTOM:
        return CUSTOM[eqn.op](eqn, values, apply_flat)
    return apply(eqn, values)


def needed(eqns: Sequence[Eqn], wanted: Iterable[Var], known: Iterable[Var] = ()) -> list[Eqn]:
    """The equations that compute `wanted` from `known`, in order."""
    known = set(known)
    missing, found = set(wanted) - known, []
    for eqn in reversed(eqns):
        if not missing.isdisjoint(eqn.outs):
            found.append(eqn)
            missing.update(set(eqn.ins) - known)
    return found[::-1]


def run(
    eqns: Sequence[Eqn], known: Mapping[Var, Any], wanted: Sequence[Var], rule: Apply = apply
) -> list[Any]:
    """Evaluate `wanted`. Any variable may be given in `known`, which cuts the graph there."""
    values = dict(known)
    for eqn in needed(eqns, wanted, known):
        for var, value in zip(eqn.outs, rule(eqn, [values[v] for v in eqn.ins]), strict=True):
            values.setdefault(var, value)
    return [values[var] for var in wanted]


class Program:
    """A function of `args` whose data are inputs too, the `consts`, and never part of it.

    One that was widened knows its `original`, and takes the data of that.
    """

    def __init__(
        self,
        avals: Mapping[Var, Aval],
        args: Sequence[Var],
        consts: Sequence[Var],
        eqns: Sequence[Eqn],
        outs: Sequence[Var],
        key: Hashable,
        original: "Program | None" = None,
    ) -> None:
        self.avals, self.args, self.consts, self.eqns, self.outs = avals, args, consts, eqns, outs
        self._key, self._hash, self.original = key, hash(key), original

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __call__(
        self, args: Sequence[Any], consts: Sequence[Any], rule: Apply = apply
    ) -> list[Any]:
        known = self.given(consts, self.outs) | dict(zip(self.args, args, strict=True))
        return run(self.eqns, known, self.outs, rule)

    def given(self, consts: Sequence[Any], wanted: Sequence[Var]) -> dict[Var, Any]:
        """The data by their variables, widened where that is `wanted` and has not been done."""
        known = dict(zip(self.consts, consts, strict=True))
        if self.original is None:
            return known
        read = {*wanted, *(var for eqn in needed(self.eqns, wanted) for var in eqn.ins)}
        for var in read.intersection(known):
            if (
                getattr(known[var], "dtype", None)
                == self.original.avals[var].dtype
                != self.avals[var].dtype
            ):
                known[var] = known[var].astype(self.avals[var].dtype)
        return known


def split_inputs(eqn: Eqn, values: Sequence[Any]) -> tuple[Sequence[Any], ...]:
    """A custom equation's arguments, the data of its function, and the data of its rule."""
    first = len(eqn.params["function"].args)
    second = first + len(eqn.params["function"].consts)
    return values[:first], values[first:second], values[second:]


def is_wrapper(jaxpr: Any) -> bool:
    """Whether it is that of a custom equation, as `apply` runs it."""
    return __file__ in (opened(jaxpr)[0].debug_info.func_src_info or "")


def _require_explicit(eqn: Eqn, moving: Sequence[int]) -> None:
    if not set(moving) <= set(eqn.params["varying"]):
        raise TypeError(
            f"A {eqn.op} function closes over a value that is being differentiated. "
            "Pass that value to it as an argument."
        )


def _custom_jvp(eqn: Eqn, values: Sequence[Any], rule: Apply) -> Sequence[Any]:
    varying = eqn.params["varying"]

    @jax.custom_jvp
    def function(*values: Array) -> list[Array]:
        args, data, _ = split_inputs(eqn, values)
        return eqn.params["function"](args, data, rule)

    def pushforward(primals: Any, tangents: Any) -> tuple[list[Array], list[Any]]:
        zero = [isinstance(t, jax.custom_derivatives.SymbolicZero) for t in tangents]
        _require_explicit(eqn, [i for i, is_zero in enumerate(zero) if not is_zero])
        args, _, data = split_inputs(eqn, primals)
        given = [jnp.zeros_like(args[i]) if zero[i] else tangents[i] for i in varying]
        outs = function(*primals)
        moved = iter(eqn.params["rule"]([*args, *given], data, rule))
        return outs, [
            jnp.broadcast_to(next(moved), jnp.shape(out))
            if jnp.issubdtype(out.dtype, jnp.inexact)
            else np.zeros(jnp.shape(out), jax.dtypes.float0)
            for out in outs
        ]

    function.defjvp(pushforward, symbolic_zeros=True)
    return function(*values)


def _custom_vjp(eqn: Eqn, values: Sequence[Any], rule: Apply) -> Sequence[Any]:
    @jax.custom_vjp
    def function(*values: Array) -> list[Array]:
        args, data, _ = split_inputs(eqn, values)
        return eqn.params["function"](args, data, rule)

    def pullback(values: Any, cotangents: Any) -> tuple[Array | None, ...]:
        args, _, data = split_inputs(eqn, values)
        given = [
            jnp.zeros(c.shape, c.dtype) if isinstance(c, jax.custom_derivatives.SymbolicZero) else c
            for c in cotangents
            if jnp.issubdtype(c.dtype, jnp.inexact)
        ]
        pulled = eqn.params["rule"]([*args, *given], data, rule)
        found = {
            i: jnp.broadcast_to(each, jnp.shape(args[i]))
            for i, each in zip(eqn.params["varying"], pulled, strict=True)
        }
        return tuple(found.get(i) for i in range(len(values)))

    def forward(*given: Any) -> tuple[list[Array], list[Array]]:
        _require_explicit(eqn, [i for i, each in enumerate(given) if each.perturbed])
        values = [each.value for each in given]
        return function(*values), values

    function.defvjp(forward, pullback, symbolic_zeros=True)
    return function(*values)


CUSTOM = {"custom_jvp": _custom_jvp, "custom_vjp": _custom_vjp}
