"""A pickle names each class by its module, so the names of earlier releases must still resolve."""

import sys
from types import ModuleType

from .._base.problem import Composite
from .._certify.status import Status
from .explain import Explanation
from .old_state import OldIterate, OldReport, OldState, TupleState
from .solution import History, Solution

_RELEASE_0_1: dict[str, dict[str, type]] = {
    "jaxrcs._driver": {"State": OldState},
    "jaxrcs._explain": {"Explanation": Explanation},
    "jaxrcs._methods.base": {"Report": OldReport},
    "jaxrcs._methods.form": {"Iterate": OldIterate},
    "jaxrcs._problem": {"Composite": Composite},
    "jaxrcs._solution": {"History": History, "Solution": Solution},
    "jaxrcs._status": {"Status": Status},
}
_RELEASE_0_2: dict[str, dict[str, type]] = {"jaxrcs._run.driver": {"State": TupleState}}


def register() -> None:
    for name, classes in (_RELEASE_0_1 | _RELEASE_0_2).items():
        vars(sys.modules.setdefault(name, ModuleType(name))).update(classes)
