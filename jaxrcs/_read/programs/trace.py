"""Turn a JAX function into a `Program` and its data."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from ..._base.control import is_traced
from ..._base.node import Node, static
from ..._base.types import PyTree
from ..._execute.jaxprs import opened
from .calls import CUSTOM_CALLS, as_run, hypot_sides, is_sealed, library_name
from .program import Aval, Eqn, Program, Var, is_wrapper, needed
from .rewrites import hypot, rewrite

_INLINED = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
_IDENTITIES = frozenset(["copy", "device_put", "name", "reshard", "sharding_constraint", "stage"])
_MUTATIONS = frozenset(["new_ref", "get", "swap", "addupdate"])
_NO_MUTATION = (
    "The problem uses a mutable array (jax.new_ref), whose writes jaxrcs cannot follow. Use a "
    "plain array, with a = a.at[i].set(b) or .add(b) in place of each write."
)


class Lifted(Node):
    """A function as a pytree: closures that differ only in their data share a compilation."""

    program: Program = static()
    tree: Any = static()
    data: list[Array]

    def __call__(self, *args: PyTree) -> PyTree:
        return self.tree.unflatten(self.program(jax.tree.leaves(args), self.data))


def lift(
    function: Callable[..., PyTree],
    *args: PyTree,
    data: Sequence[Any] = (),
    keep_custom: bool = True,
    twin: bool = False,
    check: Callable[[Any], None] | None = None,
) -> Lifted:
    """Trace `function` afresh: JAX's own cache would miss a change in what it closes over.

    `data` are further arguments, which count as closed over. With `twin`, the program has all its
    outputs twice: the second time with no rewrites. `check` is shown the jaxpr.
    """
    jaxpr, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args, *data)
    if check is not None:
        check(jaxpr)
    program, data = Builder(keep_custom).build(jaxpr, data, twin)
    return Lifted(program, jax.tree.structure(shapes), data)


class Builder:
    """Flattens nested jaxprs, merges repeated equations and makes every number an input."""

    def __init__(self, keep_custom: bool) -> None:
        self.keep_custom, self.verbatim, self.rewritten = keep_custom, False, False
        self.avals: dict[Var, Aval] = {}
        self.data: dict[Var, Any] = {}
        self.varying: set[Var] = set()
        self.producer: dict[Var, Eqn] = {}
        self._eqns: dict[Hashable, Eqn] = {}
        self._arrays: dict[int, Var] = {}
        self._numbers: dict[int, tuple[Any, np.ndarray]] = {}

    def build(
        self, jaxpr: Any, data: Sequence[Any] = (), twin: bool = False
    ) -> tuple[Program, list[Any]]:
        invars = opened(jaxpr)[0].invars
        args = [self._var(var.aval) for var in invars[: len(invars) - len(data)]]
        self.varying.update(args)
        ins = [*args, *map(self._const, data)]
        outs = self._inline(jaxpr, ins)
        if twin:
            self.verbatim = True
            outs += self._inline(jaxpr, ins) if self.rewritten else outs
        eqns = needed(list(self._eqns.values()), outs)
        used = {*outs, *(var for eqn in eqns for var in eqn.ins)}
        consts = [var for var in self.data if var in used]
        key = tuple(self.avals.values()), tuple(args), tuple(consts), tuple(self._eqns), tuple(outs)
        return Program(self.avals, args, consts, eqns, outs, key), [self.data[v] for v in consts]

    def call(self, function: Callable[..., Any], ins: Sequence[Var], source: Any) -> list[Var]:
        """Append the equations of `function(*ins)`."""
        return self._inline(jax.make_jaxpr(function)(*self._shapes(ins)), ins, source)

    def _inline(self, closed: Any, ins: Sequence[Var], source: Any = None) -> list[Var]:
        jaxpr, consts = opened(closed)
        names = dict(zip(jaxpr.constvars, map(self._const, consts), strict=True))
        names.update(zip(jaxpr.invars, ins, strict=True))

        def read(atom: Any) -> Var:
            return self._literal(atom) if isinstance(atom, core.Literal) else names[atom]

        for eqn in jaxpr.eqns:
            outs = self._equation(eqn, [read(atom) for atom in eqn.invars], source)
            names.update(zip(eqn.outvars, map(self._unless_empty, outs), strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _equation(self, original: Any, ins: list[Var], source: Any) -> Sequence[Var]:
        op, params = original.primitive.name, original.params
        source = source or original.source_info
        if op in _IDENTITIES:
            return ins
        if op in _MUTATIONS:
            raise ValueError(_NO_MUTATION)
        if op in _INLINED and not is_sealed(params[_INLINED[op]]):
            # jax.numpy's jitted functions remember their first caller, not this one.
            inner = params[_INLINED[op]]
            sides = None if self.verbatim or self.varying.isdisjoint(ins) else hypot_sides(inner)
            if sides is not None:
                self.rewritten = True
                return self.call(hypot, self._inline(sides, ins, source), source)
            return self._inline(inner, ins, source if library_name(inner) else None)
        # Layout is left to the compiler: explicit shardings would not fit our own equations.
        params = {k: None if k in ("sharding", "out_sharding") else v for k, v in params.items()}
        eqn = Eqn(op, original.primitive, as_run(op, params), tuple(ins), (), source)
        if op in CUSTOM_CALLS:
            if self.verbatim or not self.keep_custom:
                return self._inline(params["call_jaxpr"], ins, source)
            eqn = self._custom(eqn)
        avals = [Aval(var.aval.shape, var.aval.dtype) for var in original.outvars]
        result = rewrite(self, eqn, avals, self.verbatim)
        return self._emit(result, avals) if isinstance(result, Eqn) else result

    def _unless_empty(self, var: Var) -> Var:
        """A value with no entries depends on nothing, so no later pass need know of it."""
        if self.avals[var].size or var not in self.varying:
            return var
        return self._const(np.zeros(*self.avals[var]))

    def _emit(self, eqn: Eqn, avals: Sequence[Aval]) -> Sequence[Var]:
        key = eqn.op, freeze(eqn.params), eqn.ins
        if key not in self._eqns:
            eqn = self._eqns[key] = eqn._replace(outs=tuple(map(self._var, avals)))
            self.producer.update(dict.fromkeys(eqn.outs, eqn))
            if not self.varying.isdisjoint(eqn.ins):
                self.varying.update(eqn.outs)
        return self._eqns[key].outs

    def _custom(self, eqn: Eqn) -> Eqn:
        """Keep a user's derivative rule as a program, so that it is compared and holds no data."""
        shapes = self._shapes(eqn.ins)
        # Where a program is read again, its own wrappers have their data among their arguments.
        first = len(eqn.ins) if is_wrapper(eqn.params["call_jaxpr"]) else eqn.params["num_consts"]
        varying = tuple(
            i
            for i, var in enumerate(eqn.ins)
            if jnp.issubdtype(shapes[i].dtype, jnp.inexact) and (i >= first or var in self.varying)
        )

        def function(*args: Array) -> Sequence[Array]:
            return eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))

        def rule(args: Sequence[Array], seeds: list[Array]) -> Sequence[Array]:
            def restricted(*chosen: Array) -> list[Array]:
                given = dict(zip(varying, chosen, strict=True))
                return _inexact(function(*(given.get(i, arg) for i, arg in enumerate(args))))

            chosen = [args[i] for i in varying]
            if eqn.op == "custom_jvp_call":
                return jax.jvp(restricted, chosen, seeds)[1]
            return jax.vjp(restricted, *chosen)[1](seeds)

        value = lift(function, *shapes, keep_custom=False)
        outs = [jax.ShapeDtypeStruct(*value.program.avals[var]) for var in value.program.outs]
        seeds = [shapes[i] for i in varying] if eqn.op == "custom_jvp_call" else _inexact(outs)
        derivative = lift(rule, shapes, seeds, keep_custom=False)
        params = {"function": value.program, "rule": derivative.program, "varying": varying}
        params["name"] = library_name(eqn.params["call_jaxpr"])
        ins = *eqn.ins, *map(self._const, value.data + derivative.data)
        return Eqn(eqn.op.removesuffix("_call"), None, params, ins, (), eqn.source)

    def _var(self, aval: Any) -> Var:
        self.avals[len(self.avals)] = Aval(aval.shape, aval.dtype)
        return len(self.avals) - 1

    def _const(self, value: Any) -> Var:
        if isinstance(value, jax.Ref):
            raise ValueError(_NO_MUTATION)
        if id(value) not in self._arrays:
            var = self._arrays[id(value)] = self._var(jax.typeof(value))
            self.data[var] = value
        return self._arrays[id(value)]

    def _literal(self, literal: Any) -> Var:
        """Floats are data, so a new weight compiles nothing; integers are structure."""
        if not (self.verbatim and id(literal) in self._numbers):  # the twin adds no data
            self._numbers[id(literal)] = literal, np.array(literal.val, literal.aval.dtype)
        value = self._numbers[id(literal)][1]
        if value.ndim or jnp.issubdtype(value.dtype, jnp.inexact):
            return self._const(value)
        eqn = Eqn("literal", None, {"value": value.item(), "dtype": value.dtype}, (), ())
        return self._emit(eqn, [Aval((), value.dtype)])[0]

    def _shapes(self, variables: Sequence[Var]) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(*self.avals[var]) for var in variables]


def _inexact(arrays: Sequence[Any]) -> list[Any]:
    return [array for array in arrays if jnp.issubdtype(array.dtype, jnp.inexact)]


def freeze(value: Any) -> Hashable:
    """A key that is equal only for parameters that mean the same."""
    if isinstance(value, dict):
        return tuple((name, freeze(item)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(freeze, value))
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        if is_sealed(value):
            return value
        program, data = Builder(keep_custom=True).build(value)
        if is_traced(data) or any(
            jax.dtypes.issubdtype(a.dtype, jax.dtypes.extended) for a in data
        ):
            return object()
        return program, tuple(np.asarray(array).tobytes() for array in data)
    try:
        hash(value)
    except TypeError:
        return object()
    return value
