"""What `solve` returns."""

import html
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._base.control import is_traced
from .._base.types import PyTree
from .._certify.audit import DOUBTS, Doubt
from .._certify.status import MESSAGES, Status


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

    @property
    def message(self) -> str:
        """What the status means, and what to do about it."""
        if is_traced(self.status):
            return "The status is known once the traced function has run."
        if np.ndim(self.status):
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            return ", ".join(
                f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True)
            )
        evidence = f"f(x) − f* ≤ {float(self.gap):.1e}"
        if not np.isfinite(self.gap):
            evidence = (
                "x is stationary; f is not known to be convex, so there may be a better point"
            )
        if self._doubt:
            cause = DOUBTS[Doubt(int(self._doubt))]
            return f"Stopped after {int(self.epochs)} epochs, with no claim about x: {cause}."
        template = MESSAGES[Status(int(self.status))]
        if self.status == Status.STALLED and self.gap < np.inf and self.value.dtype == np.float32:
            template += " float64 (jax_enable_x64) may get further."
        if self.violation > 0 and self.status not in (Status.CONVERGED, Status.INVALID_INPUT):
            template += f" x misses a constraint by {float(self.violation):.1e}."
        return template.format(epochs=int(self.epochs), evidence=evidence, dtype=self.value.dtype)

    def _summary(self) -> dict[str, str]:
        def show(value: Any, digits: int = 2) -> str:
            if is_traced(value):
                return "traced"
            formatter: Any = {"float_kind": lambda number: f"{number:.{digits}g}"}
            return np.array2string(np.asarray(value), threshold=6, formatter=formatter)

        single = not is_traced(self.status) and not np.ndim(self.status)
        status = f"{Status(int(self.status)).name}. " if single else ""
        return {
            "status": status + self.message,
            "value": show(self.value, 9),
            "gap": show(self.gap),
            **({} if self.multipliers is None else {"violation": show(self.violation)}),
            "x": str(jax.tree.map(lambda leaf: show(leaf, 4), self.x)),
            "method": f"{self.method}: {self.reason}",
        }

    def __repr__(self) -> str:
        rows = self._summary()
        width = 1 + max(map(len, rows))
        return "\n".join(["Solution", *(f"  {k:<{width}} {v}" for k, v in rows.items())])

    def _repr_html_(self) -> str:
        return html_table("Solution", self._summary())


def html_table(title: str, rows: dict[str, str]) -> str:
    left = 'style="text-align:left; vertical-align:top; white-space:pre-wrap"'
    body = "".join(
        f"<tr><th {left}>{name}</th><td {left}>{html.escape(text)}</td></tr>"
        for name, text in rows.items()
    )
    return f'<table><tr><th colspan="2" {left}>{title}</th></tr>{body}</table>'
