"""The one problem that every accurate method solves, and the sizes by which it is judged."""

from .model import Model, PrimalDual, Split

__all__ = ["Model", "PrimalDual", "Split"]
