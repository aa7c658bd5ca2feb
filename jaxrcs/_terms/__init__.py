"""Functions of one variable, with their prox, conjugate and kinks."""

from .base import Prox, Terms, around, radius
from .numerical import Numerical
from .piecewise import Piecewise

__all__ = ["Numerical", "Piecewise", "Prox", "Terms", "around", "radius"]
