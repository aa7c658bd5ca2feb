"""What the jaxprs inside an equation hold: the bodies of calls, loops and branches."""

from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import jax
from jax.extend import core

from ..._execute.jaxprs import EQUINOX_LOOP, opened
from .program import Program

CUSTOM_CALLS = "custom_jvp_call", "custom_vjp_call"
_Mode = jax.lax.GatherScatterMode


def nested_ops(params: Any) -> Iterator[str]:
    """The names of all primitives in an equation's parameters, as in the body of a loop."""
    if isinstance(params, Mapping | tuple | list):
        for item in params.values() if isinstance(params, Mapping) else params:
            yield from nested_ops(item)
    elif isinstance(params, Program):
        for eqn in params.eqns:
            yield from (eqn.op, *nested_ops(eqn.params))
    elif isinstance(params, core.Jaxpr | core.ClosedJaxpr):
        for eqn in opened(params)[0].eqns:
            yield from (eqn.primitive.name, *nested_ops(eqn.params))


def is_sealed(jaxpr: Any) -> bool:
    """Whether it runs one of equinox's loops, as diffrax does. Their derivative rules depend on
    which arguments have tangents, so the call is left whole, for JAX to differentiate. So is a
    Pallas kernel, which writes to its arguments."""
    jaxpr = opened(jaxpr)[0]
    loops = (e for e in jaxpr.eqns if e.primitive.name in ("while", "scan", *CUSTOM_CALLS))
    is_kernel = any(isinstance(var.aval, jax.ref.AbstractRef) for var in jaxpr.invars)
    return is_kernel or any(EQUINOX_LOOP in nested_ops(eqn.params) for eqn in loops)


def as_run(op: str, params: Mapping[str, Any]) -> dict[str, Any]:
    """With what XLA does to an index out of range spelt out, in loops too. JAX's own derivatives
    take it on trust that there is none, and then reverse mode drops what forward mode clamps."""

    def nested(value: Any) -> Any:
        if isinstance(value, tuple) and any(nested_ops(value)) and not hasattr(value, "_make"):
            return tuple(map(nested, value))
        if not isinstance(value, core.Jaxpr | core.ClosedJaxpr) or is_sealed(value):
            return value
        if not any(name.startswith(("gather", "scatter")) for name in nested_ops(value)):
            return value
        jaxpr = opened(value)[0]
        eqns = [e.replace(params=as_run(e.primitive.name, e.params)) for e in jaxpr.eqns]
        return (
            value.replace(eqns=eqns)
            if jaxpr is value
            else value.replace(jaxpr=jaxpr.replace(eqns=eqns))
        )

    if params.get("mode") is _Mode.PROMISE_IN_BOUNDS:
        return {**params, "mode": _Mode.CLIP if op == "gather" else _Mode.FILL_OR_DROP}
    return {name: nested(value) for name, value in params.items()}


def hypot_sides(closed: Any) -> Any:
    """For a call of `jnp.hypot`, a jaxpr that gives its two sides, laid out as its result is.

    A transformation keeps a call's name, so its operations must show that it still is one.
    """
    if library_name(closed) != "hypot":
        return None
    jaxpr = opened(closed)[0]
    ops = [eqn.primitive.name for eqn in jaxpr.eqns]
    counts = [ops.count(op) for op in ("abs", "max", "min", "mul", "div", "sqrt")]
    if counts != [2, 1, 1, 1, 1, 1] or (len(jaxpr.invars), len(jaxpr.outvars)) != (2, 1):
        return None
    last = jaxpr.eqns[-1]
    if last.params.get("name") != "_where" or last.outvars != jaxpr.outvars:
        return None
    if "transpose" in ops[ops.index("min") :] or "transpose" in nested_ops(last.params):
        return None
    signed = [
        eqn.replace(primitive=jax.lax.copy_p, params={}) if op == "abs" else eqn
        for op, eqn in zip(ops[: ops.index("max")], jaxpr.eqns, strict=False)
    ]
    return SimpleNamespace(
        constvars=[], invars=jaxpr.invars, eqns=signed, outvars=jaxpr.eqns[len(signed)].invars
    )


def library_name(jaxpr: Any) -> str | None:
    """The name of the function that was traced, if it is one of JAX's own."""
    where = opened(jaxpr)[0].debug_info.func_src_info or ""
    return where.split()[0] if jax.__path__[0] in where else None
