"""What differs between versions of JAX in the way that a jaxpr is held."""

from collections.abc import Mapping, Sequence
from typing import Any

EQUINOX_LOOP = "unvmap_any"  # a primitive that the condition of each of equinox's loops holds


def opened(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """The jaxpr without its constants, and those."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def scan_counts(params: Mapping[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constant, and how many are carried."""
    if "ft_in" in params:
        constants, carried, _ = params["ft_in"].unpack()
        return len(constants), len(carried)
    return params["num_consts"], params["num_carry"]


def with_body(closed: Any, eqns: list[Any], outvars: list[Any]) -> Any:
    """The same jaxpr, with the same constants, but for these."""
    jaxpr = opened(closed)[0]
    changed = jaxpr.replace(eqns=eqns, outvars=outvars)
    return changed if jaxpr is closed else closed.replace(jaxpr=changed)
