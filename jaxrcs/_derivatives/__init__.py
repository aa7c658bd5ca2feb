"""Derivatives of a solution, from the problem and a primal-dual point alone.

At a solution each row, and each entry of x, either sits on a kink or has the slope of its piece.
As the data move, the first kind follow their kinks, the second keep their slopes, and `Mᵀy + z`
stays zero. That is a linear system for the tangent of x. No iteration of a solver enters it.
"""

from .cones import linearise_central
from .flaws import FLAWS, Flaw
from .tangents import Optimum, linearise

__all__ = ["FLAWS", "Flaw", "Optimum", "linearise", "linearise_central"]
