"""Convex terms in the form that interior-point steps need. `base` says what a cone is."""

from .base import ConePoint
from .product import Cones, Points

__all__ = ["ConePoint", "Cones", "Points"]
