"""What `solve` returns."""

import html
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._base.control import is_traced
from .._base.types import PyTree
from .._certify.audit import DOUBTS, Doubt
from .._certify.status import Status
from .._derivatives import FLAWS, Flaw
from .conflict import Conflict
from .messages import Ending, message, name_entries


class History(NamedTuple):
    """The objective at each epoch's iterate, and the gap of the best point up to then.

    Inside `jit` or `vmap` the arrays have a fixed length, and unused entries have epoch −1 and NaN.
    """

    epoch: Any
    value: Any
    gap: Any


class Solution(eqx.Module):
    """The result of `solve`; a pytree.

    Attributes:
        x: the best point found, shaped like `x0`.
        value: `f(x)`, by the problem's own functions.
        status: why the run ended; `message` puts it in words.
        converged: whether the status is `Status.CONVERGED`.
        gap: a proven upper bound on `f(x) − f*`, or inf.
        epochs: the epochs run on this problem, resumed runs included.
        history: the value and gap by epoch.
        state: opaque; pass it as `state=` to continue, or to warm-start a nearby problem.
        last: the last iterate, which may be worse than `x`.
        average: with `RCS(average=True)`, the step-weighted average of the iterates.
        method: the name of the method that ran.
        reason: why that method was used.
        multipliers: a pytree like the constraints, or None. For `a <= b` and `a == b` the
            derivative of `value` in `b` is minus the multiplier; `a >= b` is `b <= a`.
        violation: the most by which `x` misses a constraint.
    """

    x: PyTree
    value: Any
    status: Any
    converged: Any
    gap: Any
    epochs: Any
    history: History
    state: Any
    last: PyTree
    average: PyTree
    method: str = eqx.field(static=True)
    reason: str = eqx.field(static=True)
    _doubt: Any = Doubt.NONE
    multipliers: PyTree = None
    violation: Any = 0.0
    _flaw: Any = Flaw.UNASKED
    _undetermined: PyTree = None
    _conflict: Conflict | None = None

    @property
    def message(self) -> str:
        """What the status means, and what to do about it."""
        if is_traced(self.status):
            return "The status is known once the traced function has run."
        if np.ndim(self.status):
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            pairs = zip(codes, counts, strict=True)
            text = ", ".join(f"{n} {Status(code).name}" for code, n in pairs)
            failed = np.argwhere(~np.asarray(self.converged))
            if not failed.size:
                return text
            index = tuple(map(int, failed[0]))
            return f"{text}. At {list(index)}: {self._advice(index)}"
        return self._advice(())

    def _advice(self, index: tuple[int, ...]) -> str:
        """For that member of a batch."""

        def pick(values: Any) -> Any:
            values = jax.lax.stop_gradient(values) if is_traced(values) else values  # under grad
            return np.broadcast_to(values, np.shape(self.status))[index].item()

        epochs, value, flaw = pick(self.epochs), pick(self.value), Flaw(pick(self._flaw))
        if pick(self._doubt):
            flags = jax.tree.map(lambda a: np.asarray(a)[index], self._undetermined)
            cause = DOUBTS[Doubt(pick(self._doubt))].format(unknowns=name_entries(flags))
            return f"Stopped after {epochs} epochs, with no claim about x: {cause}."
        facts = epochs, pick(self.gap), pick(self.violation), self.value.dtype == np.float32
        has_moved = value < np.asarray(self.history.value)[index][0]
        status, names = Status(pick(self.status)), []
        if status == Status.INFEASIBLE and self._conflict is not None:
            names = self._conflict.names(self.multipliers, index)
        text = message(Ending(status, self.method, *facts, has_moved, names))
        return text if flaw in (Flaw.UNASKED, Flaw.NONE) else f"{text} {FLAWS[flaw]}"

    def _summary(self) -> dict[str, str]:
        def show(value: Any, digits: int = 2) -> str:
            if is_traced(value):
                return "traced"
            kinds = "float_kind", "complex_kind"
            formatter: Any = dict.fromkeys(kinds, lambda number: f"{number:.{digits}g}")
            return np.array2string(np.asarray(value), threshold=6, formatter=formatter)

        single = not is_traced(self.status) and not np.ndim(self.status)
        status = f"{Status(int(self.status)).name}. " if single else ""
        return {
            "status": status + self.message,
            "value": show(self.value, 9),
            "gap": show(self.gap),
            **({} if self.multipliers is None else {"violation": show(self.violation)}),
            "x": str(jax.tree.map(lambda v: _Bare(show(v, 4)) if eqx.is_array(v) else v, self.x)),
            "method": f"{self.method}: {self.reason}",
        }

    def __repr__(self) -> str:
        rows = self._summary()
        width = 1 + max(map(len, rows))
        return "\n".join(["Solution", *(f"  {k:<{width}} {v}" for k, v in rows.items())])

    def _repr_html_(self) -> str:
        return html_table("Solution", self._summary())


class _Bare:
    """Text that a container prints without quotes."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __repr__(self) -> str:
        return self.text


def html_table(title: str, rows: dict[str, str]) -> str:
    left = 'style="text-align:left; vertical-align:top; white-space:pre-wrap"'
    body = "".join(
        f"<tr><th {left}>{name}</th><td {left}>{html.escape(text)}</td></tr>"
        for name, text in rows.items()
    )
    return f'<table><tr><th colspan="2" {left}>{title}</th></tr>{body}</table>'
