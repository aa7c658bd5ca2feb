"""A column against a vector of its length gives all pairs, where one for each row was meant."""

from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend import core

from .._execute.jaxprs import opened
from .calls import library_name, nested_ops
from .flow import locate
from .program import Eqn
from .rules import ELEMENTWISE

_SPREAD = "broadcast_in_dim"


def refuse_slips(jaxpr: Any, moving: Sequence[bool]) -> None:
    """`moving` says which of its arguments depend on x.

    `a[:, None] - b` is plainly meant if both are data or both move, as for pairwise distances.
    """
    jaxpr, makers = opened(jaxpr)[0], dict[Any, Any]()
    varying = {var for var, moves in zip(jaxpr.invars, moving, strict=True) if moves}
    for eqn in jaxpr.eqns:
        operands = [var for var in eqn.invars if not isinstance(var, core.Literal)]
        shape: Any = getattr(eqn.outvars[0].aval, "shape", ()) if eqn.outvars else ()
        if len(shape) == 2 and shape[0] == shape[1] > 1 and _is_elementwise(eqn):
            written = {v.aval.shape: v for v in (_as_written(v, eqn, makers) for v in operands)}
            column, vector = written.get((shape[0], 1)), written.get(shape[:1])
            if column is not None and vector is not None and shape not in written:
                indexed = column in makers and makers[column].primitive.name == _SPREAD
                if not indexed or (column in varying) != (vector in varying):
                    raise _slip(eqn, shape[0])
        flags = [not isinstance(var, core.Literal) and var in varying for var in eqn.invars]
        for inner in _users_jaxprs(eqn):
            count = len(opened(inner)[0].invars)
            refuse_slips(inner, ([any(flags)] * count + flags)[-count:] if count else [])
        makers.update(dict.fromkeys(eqn.outvars, eqn))
        varying.update(eqn.outvars if any(flags) else ())


def _is_elementwise(eqn: Any) -> bool:
    """A function of jax.numpy, such as `where`, counts as one operation."""
    if _is_library_call(eqn):
        return set(nested_ops(eqn.params)) <= ELEMENTWISE | {_SPREAD, "jit"}
    return eqn.primitive.name in ELEMENTWISE


def _as_written(var: Any, eqn: Any, makers: dict[Any, Any]) -> Any:
    """What jax.numpy broadcasts by itself has the traceback of the operation that asked for it."""
    while (maker := makers.get(var)) and maker.primitive.name == _SPREAD:
        implicit = maker.source_info.traceback is eqn.source_info.traceback
        if not implicit or isinstance(maker.invars[0], core.Literal):
            break
        var = maker.invars[0]
    return var


def _is_library_call(eqn: Any) -> bool:
    return eqn.primitive.name == "jit" and library_name(eqn.params["jaxpr"]) is not None


def _users_jaxprs(eqn: Any) -> Iterator[Any]:
    for value in () if _is_library_call(eqn) else eqn.params.values():
        items = value if isinstance(value, tuple) else [value]
        yield from (item for item in items if isinstance(item, core.Jaxpr | core.ClosedJaxpr))


def _slip(eqn: Any, n: int) -> ValueError:
    op = eqn.params.get("name", eqn.primitive.name).lstrip("_")
    where = locate(Eqn(op, None, {}, (), (), eqn.source_info))
    return ValueError(
        f"{where} broadcasts shapes ({n}, 1) and ({n},) to {n} × {n}, so every row meets every "
        "other. Flatten the column with .ravel(). If all pairs are meant, index the vector with "
        "[None, :]."
    )
