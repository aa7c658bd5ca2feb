"""Which equations have kinks, and which are pieces of polynomials."""

from collections.abc import Iterator, Sequence, Set

from ..programs.flow import Flow
from ..programs.program import CUSTOM, Eqn, Var
from ..programs.rules import COMPARISONS, RESHAPES

ORDERS = frozenset(["max", "min", "reduce_max", "reduce_min", "sort", "top_k"])
KINKS = ORDERS | frozenset(
    """
    abs argmax argmin ceil clamp cond cummax cummin floor reduce_window_max reduce_window_min rem
    round scatter-max scatter-min select_n sign svd
    """.split()
)
JUMPS = frozenset(["argmax", "argmin", "ceil", "floor", "rem", "round"])
NO_INTEGERS = "jaxrcs cannot choose integers, so use a solver such as scipy.optimize.milp"
_PIECEWISE = (COMPARISONS | RESHAPES).union(
    """
    abs add add_any and clamp convert_element_type div integer_pow literal max min mul neg not or
    select_n sign square sub
    """.split()
)


def is_kink(flow: Flow, eqn: Eqn) -> bool:
    """The modulus of a complex value is none: like a norm, it is smooth but at one point."""
    if eqn.op in CUSTOM:  # relu is one, but softplus only guards against overflow
        ops = {each.op for each in eqn.params["function"].eqns}
        return ops <= _PIECEWISE and not ops.isdisjoint(KINKS)
    if eqn.op in ("select_n", "cond"):
        return eqn.ins[0] in flow.varying
    if eqn.op == "abs":
        return flow.avals[eqn.ins[0]].is_real and not _is_positive(flow, eqn.ins[0])
    return eqn.op in KINKS


def is_piecewise(flow: Flow, eqn: Eqn) -> bool:
    """Whether `eqn` takes pieces of polynomials to others, of at most twice the degree."""
    if eqn.op in CUSTOM:
        return all(each.op in _PIECEWISE for each in eqn.params["function"].eqns)
    if eqn.op == "div":
        return eqn.ins[1] not in flow.varying
    return eqn.op in _PIECEWISE and (eqn.op != "integer_pow" or eqn.params["y"] in (1, 2))


def is_square(eqn: Eqn) -> bool:
    twice = eqn.op == "mul" and eqn.ins[0] == eqn.ins[1]
    return twice or eqn.op == "square" or (eqn.op == "integer_pow" and eqn.params["y"] == 2)


def outermost(flow: Flow, ends: Sequence[Var], through: Set[str] | None = None) -> Iterator[Eqn]:
    """The equations that `ends` are linear in, by way of any linear ones or only those named."""
    wanted = set(ends)
    for eqn in reversed(flow.eqns):
        if flow.operands(eqn) and not wanted.isdisjoint(eqn.outs):
            if flow.is_linear(eqn) and (through is None or eqn.op in through):
                wanted.update(eqn.ins)
            else:
                yield eqn


def kinks_under(flow: Flow, ends: Sequence[Var]) -> list[Eqn]:
    """Those on the way to `ends`, but for a shift that only guards against overflow."""
    shifts = [eqn.outs[0] for eqn in flow.eqns if eqn.op == "stop_gradient"]
    return [eqn for eqn in flow.between(shifts, ends) if is_kink(flow, eqn)]


def has_maximum(flow: Flow, ends: Sequence[Var]) -> bool:
    """Whether one choice among many entries can decide all of `ends`."""
    orders = (eqn for eqn in kinks_under(flow, ends) if eqn.op in ORDERS)
    return any(flow.avals[eqn.outs[0]].size == 1 for eqn in orders)


def _is_positive(flow: Flow, var: Var) -> bool:
    """A sum of exponentials is, as in `logsumexp`."""
    while (eqn := flow.producer.get(var)) and eqn.op in {"reduce_sum", *RESHAPES}:
        var = eqn.ins[0]
    return eqn is not None and eqn.op == "exp"
