"""Run the solver's programs: on NumPy where the inputs are known and small, and else by XLA.

Either way they may compute in float64, whatever the caller's setting.
"""

from .execution import Execution, is_inside_jit, known_now, known_once
from .packing import has_x64, pack, unpack

__all__ = ["Execution", "has_x64", "is_inside_jit", "known_now", "known_once", "pack", "unpack"]
