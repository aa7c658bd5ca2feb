"""The functions that an objective is a sum of, with their prox, conjugate and kinks."""

from .base import Prox, Terms, around, inward_step, radius
from .conic import Conic, Exponential, Semidefinite
from .constraints import Constraints
from .coupled import Coupled
from .joint import Joint
from .largest import Largest
from .norms import Norms
from .nuclear import Nuclear
from .numerical import Numerical
from .piecewise import Piecewise

__all__ = [
    "Conic",
    "Constraints",
    "Coupled",
    "Exponential",
    "Joint",
    "Largest",
    "Norms",
    "Nuclear",
    "Numerical",
    "Piecewise",
    "Prox",
    "Semidefinite",
    "Terms",
    "around",
    "inward_step",
    "radius",
]
