"""Minimise `h(Φ(x))`, with `h` nonsmooth and `Φ` smooth, by randomized coordinate methods."""

import importlib
from types import ModuleType

from . import losses, models, operators, penalties, schedules
from ._base.problem import Composite
from ._base.version import __version__ as __version__
from ._certify.status import Status
from ._methods.convex.method import CoordinateADMM
from ._methods.prox_linear.method import ProxLinear
from ._methods.rcs.method import RCS
from ._run import old_names as _old_names
from ._run.explain import explain
from ._run.explain_derivative import explain_derivative
from ._run.solution import History, Solution
from ._run.solve import solve
from ._run.stationarity import stationarity

__all__ = [
    "RCS",
    "Composite",
    "CoordinateADMM",
    "History",
    "ProxLinear",
    "Solution",
    "Status",
    "explain",
    "explain_derivative",
    "losses",
    "models",
    "operators",
    "penalties",
    "schedules",
    "solve",
    "stationarity",
]

_old_names.register()


def __getattr__(name: str) -> ModuleType:
    """The extras load on first use, so that `import jaxrcs` works without their dependencies."""
    if name in ("estimators", "plot"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
