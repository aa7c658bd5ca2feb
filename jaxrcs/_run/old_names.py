"""A pickle names each class by its module, so the names of earlier releases must still resolve."""

import sys
from collections import namedtuple
from types import ModuleType

from .._base.problem import Composite
from .._certify.status import Status
from .._methods.convex.method import CoordinateADMM
from .._methods.prox_linear.method import ProxLinear
from .._methods.rcs.engine import RCSState
from .._methods.rcs.method import RCS
from .explain import Explanation
from .old_state import TUPLES, OldIterate, OldReport, OldState, TupleState
from .solution import History, Solution

_RELEASE_0_1: dict[str, dict[str, type]] = {
    "jaxrcs._driver": {"State": OldState},
    "jaxrcs._explain": {"Explanation": Explanation},
    "jaxrcs._methods.base": {"Report": OldReport},
    "jaxrcs._methods.form": {"Iterate": OldIterate},
    "jaxrcs._methods.rcs": {"RCS": RCS, "RCSState": RCSState},
    "jaxrcs._problem": {"Composite": Composite},
    "jaxrcs._solution": {"History": History, "Solution": Solution},
    "jaxrcs._status": {"Status": Status},
}
_RELEASE_0_2: dict[str, dict[str, type]] = {
    "jaxrcs._methods.admm": {"CoordinateADMM": CoordinateADMM},
    "jaxrcs._methods.prox_linear": {"ProxLinear": ProxLinear},
    "jaxrcs._run.driver": {"State": TupleState},
}


def register() -> None:
    tuples: dict[str, dict[str, type]] = {
        f"jaxrcs.{module}": {name: namedtuple(name, fields) for name, fields in classes.items()}
        for module, classes in TUPLES.items()
    }
    for module, classes in (_RELEASE_0_1 | _RELEASE_0_2 | tuples).items():
        vars(sys.modules.setdefault(module, ModuleType(module))).update(classes)
