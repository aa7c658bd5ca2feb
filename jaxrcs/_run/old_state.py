"""`solution.state` as earlier releases pickled it: tuples of the solver's own classes."""

from collections import namedtuple
from typing import Any, NamedTuple

import numpy as np

from .._base.control import is_traced
from .._methods.base import Parts
from .formats import unvouched, upgrade
from .parts import flattened, named
from .state import State

OldReport = namedtuple("OldReport", "x value lower noise residual halt")
OldIterate = namedtuple(
    "OldIterate",
    "x s y z sigma base_sigma damping steps anchor relaxed touch age idle inside margin",
)

_RUN_FIELDS = "halt", "idle", "last", "last_value", "first_value", "epochs", "key", "checksum"
_SCALES = "unit trimmed promised columns largest scaling damping curved penalties"
# The tuples of release 0.2 that have since moved or changed, by module, with their fields.
TUPLES = {
    "_methods.admm_engine": {"ADMMState": "point steps stage base_sigma outside turn"},
    "_methods.locality": {"Scales": _SCALES},
    "_methods.majorise": {"Stage": "relaxed x s age"},
    "_methods.outside": {"Outside": "least_shortfall latest"},
    "_methods.prox_linear_engine": {"ProxLinearState": "point previous scales margin idle"},
    "_methods.rcs_engine": {"RCSState": "x cache value rule optimizer mean use"},
    "_methods.relay": {"Leg": "number epochs record waited", "RelayState": "leg own rcs"},
    "_methods.step_rule": {"StepRule": "size metric record waited cuts"},
    "_methods.turns": {"Turn": "rank arriving sigma age record waited"},
    "_steps.interior": {"InteriorState": "sigma phase record slow_steps rows entries"},
    "_terms.ramps": {"Inside": "Y room_low room_high alpha beta"},
}
_STEP_NAMES = {
    **{"RowSweepState": "row_sweep", "SweepState": "sweep", "WorkingSetState": "working_set"},
    **{"InteriorState": "interior", "NewtonState": "newton"},
}


class OldState(NamedTuple):
    """Of release 0.1. Its arrays are those of checkpoint format 1."""

    method: Any
    best: OldReport
    last: Any
    last_value: Any
    first_value: Any
    epochs: Any
    key: Any
    checksum: Any

    def upgraded(self) -> State:
        """Its checksum means nothing today, so the stored value must tell whose state it is."""
        if is_traced(self):
            raise TypeError(
                "state is from jaxrcs 0.1, and cannot be an argument of a transformed function. "
                "Renew it outside: state = solve(problem, x0, state=state, max_epochs=0).state."
            )
        method = "CoordinateADMM" if isinstance(self.method, OldIterate) else "RCS"
        arrays = named("state", self) | {"format": 1, "method": method}
        saved = upgrade({name: np.asarray(array) for name, array in arrays.items()})
        left_out = "format", "method", "picked"
        return State.of(method, {k: a for k, a in saved.items() if k not in left_out})


class TupleState:
    """Of release 0.2. It opens as a `State`, whose arrays it only has to name."""

    def __new__(cls, method: Any, best: Any, *run: Any) -> Any:
        name, parts = _parts_of(method)
        parts |= {"run": dict(zip(_RUN_FIELDS, run, strict=True)), "best": best}
        return State.of(name, unvouched(flattened(parts)))


def _parts_of(state: Any) -> tuple[str, Parts]:
    """And the name of its method."""
    kind = type(state).__name__
    if kind == "ProxLinearState":
        return "ProxLinear", {"prox_linear": state}
    if kind == "RelayState":
        return "ProxLinear", {"leg": state.leg, "prox_linear": state.own, **_parts_of(state.rcs)[1]}
    if kind == "RCSState":
        kept = {"rule": state.rule, "optimizer": (state.optimizer,), "average": state.mean}
        return "RCS", {"iterate": {"x": state.x, "value": state.value}, "use": state.use, **kept}
    parts = {name: part for name, part in state._asdict().items() if name != "steps"}
    for step in state.steps[::-1]:
        name = _STEP_NAMES[type(step).__name__]
        parts["narrow_set" if name in parts else name] = step
    return "CoordinateADMM", parts
