"""A column against a vector of its length gives all pairs, where one for each row was meant."""

from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend import core

from ..._execute.jaxprs import opened
from .calls import library_name, nested_ops
from .flow import locate
from .program import Eqn
from .rules import ELEMENTWISE

_SPREAD = "broadcast_in_dim"


def refuse_slips(jaxpr: Any, moving: Sequence[bool]) -> None:
    """`moving` says which of its arguments depend on x.

    `a[:, None] - b` is plainly meant if both are data or both move, as for pairwise distances.
    So is a column of labels against their range.
    """
    jaxpr, makers = opened(jaxpr)[0], dict[Any, Any]()
    varying = {var for var, moves in zip(jaxpr.invars, moving, strict=True) if moves}
    for eqn in jaxpr.eqns:
        if (pair := _column_and_vector(eqn, makers)) is not None:
            column, vector = (var in varying for var in pair)
            indexed = pair[0] in makers and makers[pair[0]].primitive.name == _SPREAD
            are_labels = not (column or vector) and pair[1].aval.dtype.kind in "iu"
            if not (are_labels or (indexed and column == vector)):
                raise _slip(eqn, pair[1].aval.shape[-1])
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


def _column_and_vector(eqn: Any, makers: dict[Any, Any]) -> tuple[Any, Any] | None:
    """The operands, as written, of an elementwise `eqn` that makes squares of them. Under `vmap`
    there are axes before those."""
    shape: Any = getattr(eqn.outvars[0].aval, "shape", ()) if eqn.outvars else ()
    if len(shape) < 2 or not shape[-2] == shape[-1] > 1 or not _is_elementwise(eqn):
        return None
    column = vector = None
    for var in (var for var in eqn.invars if not isinstance(var, core.Literal)):
        written, ends = _as_written(var, eqn, makers), var.aval.shape[-2:]
        if written.aval.shape[-2:] == (shape[-1], 1):
            column = written
        elif _is_vector(written, var, shape[-1]):
            vector = written
        elif ends == shape[-2:] and written is var:
            return None
    return None if column is None or vector is None else (column, vector)


def _is_vector(written: Any, var: Any, n: int) -> bool:
    """Whether it has n entries along its last axis, and got the one before by broadcasting."""
    is_promoted = written is not var and var.aval.shape[-2:] == (1, n)
    return written.aval.shape == (n,) or (is_promoted and written.aval.shape[-2:] != (1, n))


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
