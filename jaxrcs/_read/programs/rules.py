"""What is known about each primitive. One that is in no table only costs speed."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._execute.jaxprs import opened, scan_counts
from .program import CUSTOM, Eqn
from .program import RESHAPES as RESHAPES

PRODUCT, CONE = "jaxrcs_product", "jaxrcs_cone"
COMPARISONS = frozenset(["eq", "ne", "lt", "le", "gt", "ge"])
_AXIS_ORDERS = {"reshape": "dimensions", "broadcast_in_dim": "broadcast_dimensions"}  # may permute

ELEMENTWISE = COMPARISONS | frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp convert_element_type cos cosh digamma div erf erf_inv erfc exp exp2 expm1 floor fma
    fmuladd integer_pow is_finite lgamma log log1p log2 logistic max min mul neg not
    one_minus_square or pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub
    tan tanh xor
    """.split()
)

# Affine in all operands together.
_ADDITIVE = RESHAPES | frozenset(
    """
    add add_any bcoo_transpose complex concatenate conj convert_element_type cumsum fft imag neg
    pad real reduce_sum reduce_window_sum rev slice split stack sub tile transpose unstack
    """.split()
)
# Affine in any one operand while the others are fixed.
_MULTILINEAR = frozenset(
    ["mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"]
)
# Affine in the operands at these positions together.
_POSITIONAL = {
    "div": {0},
    "gather": {0},
    "dynamic_slice": {0},
    "dynamic_update_slice": {0, 1},
    "scatter": {0, 2},
    "scatter-add": {0, 2},
    "scatter-sub": {0, 2},
    "triangular_solve": {1},
    PRODUCT: {0},
}

# Ops that only pick and arrange entries, applied to an array of coordinates.
MOVES: dict[str, Callable[[np.ndarray, Any], Sequence[np.ndarray]]] = {
    "transpose": lambda a, p: [a.transpose(p["permutation"])],
    "rev": lambda a, p: [np.flip(a, tuple(p["dimensions"]))],
    "split": lambda a, p: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "unstack": lambda a, p: [np.asarray(part) for part in np.moveaxis(a, p["axis"], 0)],
    "slice": lambda a, p: [
        a[tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * a.ndim))]
    ],
}
# Ops each of whose output entries is one entry of these operands.
PICKING = {
    **dict.fromkeys([*RESHAPES, *MOVES, "tile", "gather", "dynamic_slice"], slice(1)),
    **dict.fromkeys(["concatenate", "stack", "pad"], slice(None)),
    "select_n": slice(1, None),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
}
REARRANGING = RESHAPES | {*MOVES, "concatenate", "reduce_sum", "reduce_max", "reduce_min"}


def is_reshape(eqn: Eqn) -> bool:
    """Whether `eqn` keeps the flat order of the entries, if it keeps their number."""
    order = list(eqn.params.get(_AXIS_ORDERS.get(eqn.op, "")) or ())
    return eqn.op in RESHAPES and order == sorted(order)


def is_affine(eqn: Eqn, varying: Sequence[int]) -> bool:
    """Whether `eqn` is affine in its operands at the positions `varying`."""
    if eqn.op in _MULTILINEAR:
        return len(varying) == 1
    if eqn.op == "select_n":
        return 0 not in varying
    if eqn.op in ("scan", "jit"):
        return _moved_affinely(eqn, set(varying)) is not None
    if eqn.op == "integer_pow":
        return eqn.params["y"] == 1
    if eqn.op == "custom_linear_solve":  # in its right-hand side
        return min(varying) >= sum(eqn.params["const_lengths"])
    return eqn.op in _ADDITIVE or set(varying) <= _POSITIONAL.get(eqn.op, set())


def _moved_affinely(call: Eqn, varying: set[int]) -> set[int] | None:
    """The results of a call or a loop that move with those operands, if all of it is affine."""
    body = opened(call.params["jaxpr"])[0]
    first, carried = scan_counts(call.params) if call.op == "scan" else (0, 0)
    moving = {id(body.invars[i]) for i in varying}
    for raw in body.eqns:
        if not (own := {i for i, atom in enumerate(raw.invars) if id(atom) in moving}):
            continue
        eqn = Eqn(raw.primitive.name, raw.primitive, raw.params, (), ())
        if eqn.op in ("scan", "jit"):
            outs = _moved_affinely(eqn, own)
        else:
            outs = set(range(len(raw.outvars))) if is_affine(eqn, sorted(own)) else None
        if outs is None or not all(
            jnp.issubdtype(raw.outvars[i].aval.dtype, jnp.inexact) for i in outs
        ):
            return None
        moving.update(id(raw.outvars[i]) for i in outs)
    results = {i for i, atom in enumerate(body.outvars) if id(atom) in moving}
    carries = {first + i for i in results if i < carried}
    return results if carries <= varying else _moved_affinely(call, varying | carries)


def is_elementwise(eqn: Eqn) -> bool:
    """Whether each output entry depends on the same entry of each operand alone."""
    if eqn.op not in CUSTOM:
        return eqn.op in ELEMENTWISE
    programs = eqn.params["function"], eqn.params["rule"]
    shape = programs[0].avals[programs[0].outs[0]].shape
    return len(eqn.outs) == 1 and all(
        all(aval.shape in ((), shape) for aval in program.avals.values())
        and all(is_elementwise(e) or is_reshape(e) or e.op == "literal" for e in program.eqns)
        for program in programs
    )
