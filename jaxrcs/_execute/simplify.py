"""A shorter jaxpr for the same function. Every transformation, and lowering, pays by the equation.

Half of a traced solver is calls of `jnp.where`, conversions of literals and repeats.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, Var

from .evaluator import function_of
from .graph import Graph, keeps_dtype
from .jaxprs import opened, with_body
from .rules import RULES

_BODIES = {"while": ("cond_jaxpr", "body_jaxpr"), "cond": ("branches",), "scan": ("jaxpr",)}


def simplified(closed: Any) -> Any:
    """Its arguments, its constants and the rules of its custom calls stay as they are."""
    jaxpr = opened(closed)[0]
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    graph = _Simplification(_Function([], inputs, jaxpr.eqns, jaxpr.outvars))
    atoms: dict[Any, Any] = dict(enumerate(inputs))
    atoms |= {value: _literal(number) for value, number in graph.constants.items()}

    needed = set(graph.results)
    for value, operands, source in reversed(graph.operations):
        if value in needed or (not isinstance(source, int) and source.effects):
            needed.update([value, *operands])
    eqns = []
    for value, operands, source in (each for each in graph.operations if each.value in needed):
        if isinstance(source, int):
            atoms[value] = atoms[operands[0]][source]
            continue
        outvars = [Var(var.aval) for var in source.outvars]
        atoms[value] = outvars if source.primitive.multiple_results else outvars[0]
        invars = [atoms[each] for each in operands]
        eqns.append(source.replace(invars=invars, outvars=outvars, params=_params(source)))
    return with_body(closed, eqns, [atoms[value] for value in graph.results])


class _Function(NamedTuple):
    constvars: list[Any]
    invars: list[Any]
    eqns: list[Any]
    outvars: list[Any]


class _Simplification(Graph):
    """Only numbers are folded: a loop's body cannot hold arrays of its own."""

    def called(self, eqn: Any) -> Any:
        if eqn.primitive.name != "jit" or opened(eqn.params["jaxpr"])[1]:
            return None
        shardings = *eqn.params["in_shardings"], *eqn.params["out_shardings"]
        is_placed = any(isinstance(each, jax.sharding.Sharding) for each in shardings)
        return None if is_placed else eqn.params["jaxpr"]

    def is_identity(self, eqn: Any, operands: tuple[int, ...]) -> bool:
        return keeps_dtype(eqn) and eqn.invars[0].aval == eqn.outvars[0].aval

    def folded(self, eqn: Any, constants: list[Any]) -> Any:
        aval = eqn.outvars[0].aval
        is_number = aval.shape == () and isinstance(aval.dtype, np.dtype)
        if not (is_number and constants and eqn.primitive.name in RULES):
            return None
        with np.errstate(all="ignore"):
            return np.asarray(function_of(eqn)(*constants), aval.dtype)

    def stored(self, value: Any, dtype: Any) -> Any:
        return np.asarray(value, dtype)


def _literal(number: Any) -> Literal:
    return Literal(number, jax.core.ShapedArray(np.shape(number), number.dtype))


def _params(eqn: Any) -> dict[str, Any]:
    def simpler(body: Any) -> Any:
        return tuple(map(simplified, body)) if isinstance(body, tuple) else simplified(body)

    names = _BODIES.get(eqn.primitive.name, ())
    return eqn.params | {name: simpler(eqn.params[name]) for name in names}
