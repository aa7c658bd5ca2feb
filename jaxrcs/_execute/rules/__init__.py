"""For each primitive that has one, the NumPy function that does what XLA does on a CPU."""

from . import arithmetic, arrangement, control, indexing, keys, linalg, reductions  # noqa: F401
from .table import RULES, expanded, rule

__all__ = ["RULES", "expanded", "rule"]
