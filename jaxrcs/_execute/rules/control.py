"""Branches and loops. A branch is planned only when it is first taken."""

import functools
from typing import Any

import jax
import numpy as np

from ..jaxprs import EQUINOX_LOOP, opened, scan_counts
from .table import Function, Nested, result, rule

# A loop within an epoch that is longer than this soon takes more time than compiling it would.
_LONGEST_SCAN = 100


@rule("cond")
def _cond(eqn: Any, nested: Nested) -> Function:
    branches = list(map(nested, eqn.params["branches"]))
    return lambda index, *args: branches[min(max(int(index), 0), len(branches) - 1)](*args)


@rule("platform_index")
def _platform_index(eqn: Any, nested: Nested) -> Function:
    platforms = eqn.params["platforms"]
    index = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
    return lambda: np.int32(index)


@rule("call_hi_primitive")
def _high_level(eqn: Any, nested: Nested) -> Function:
    """Newer versions of JAX keep some functions of jax.numpy whole until they are lowered."""
    expand = functools.partial(eqn.primitive.to_lojax, **eqn.params)
    return nested(jax.make_jaxpr(expand)(*(atom.aval for atom in eqn.invars)))


@rule("custom_linear_solve")
def _linear_solve(eqn: Any, nested: Nested) -> Function:
    """Its operands are the constants of four functions, of which one solves, and then the rest."""
    counts, solve = eqn.params["const_lengths"], nested(eqn.params["jaxprs"].solve)
    first = counts.matvec + counts.vecmat
    return lambda *args: solve(*args[first : first + counts.solve], *args[sum(counts) :])


@rule("while")
def _while(eqn: Any, nested: Nested) -> Function | None:
    """Under `vmap` the condition may have a flag for each problem. Equinox's loops solve
    differential equations, and are taken to be long."""
    params, condition = eqn.params, opened(eqn.params["cond_jaxpr"])[0]
    if any(each.primitive.name == EQUINOX_LOOP for each in condition.eqns):
        return None
    goes_on, body = nested(params["cond_jaxpr"]), nested(params["body_jaxpr"])
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def loop(*args: Any) -> Any:
        of_condition, of_body, carry = args[:first], args[first:second], args[second:]
        while (flags := goes_on(*of_condition, *carry)[0]).any():
            pairs = zip(body(*of_body, *carry), carry, strict=True)
            carry = tuple(_keep(flags, new, old) if flags.ndim else new for new, old in pairs)
        return carry

    return loop


def _keep(flags: Any, new: Any, old: Any) -> Any:
    return np.where(flags.reshape(flags.shape + (1,) * (new.ndim - flags.ndim)), new, old)


@rule("scan")
def _scan(eqn: Any, nested: Nested) -> Function | None:
    length, (fixed, carried) = eqn.params["length"], scan_counts(eqn.params)
    if length > _LONGEST_SCAN:
        return None
    body, order = nested(eqn.params["jaxpr"]), -1 if eqn.params["reverse"] else 1
    stacked = [result(eqn, i) for i in range(carried, len(eqn.outvars))]
    if not all(isinstance(each.dtype, np.dtype) for each in stacked):
        return None

    def scan(*args: Any) -> list[Any]:
        consts, carry, inputs = args[:fixed], args[fixed : fixed + carried], args[fixed + carried :]
        outputs = [np.empty(each.shape, each.dtype) for each in stacked]
        for i in range(length)[::order]:
            found = body(*consts, *carry, *(each[i] for each in inputs))
            carry = found[:carried]
            for output, row in zip(outputs, found[carried:], strict=True):
                output[i] = row
        return [*carry, *outputs]

    return scan
