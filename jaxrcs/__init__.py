"""Minimise `h(Φ(x))`, with `h` nonsmooth and `Φ` smooth, by randomized coordinate methods."""

from . import losses, models, operators, penalties, schedules
from ._explain import explain
from ._methods.admm import CoordinateADMM
from ._methods.rcs import RCS
from ._problem import Composite
from ._solution import History, Solution
from ._solve import solve
from ._status import Status

__all__ = [
    "RCS",
    "Composite",
    "CoordinateADMM",
    "History",
    "Solution",
    "Status",
    "explain",
    "losses",
    "models",
    "operators",
    "penalties",
    "schedules",
    "solve",
]
