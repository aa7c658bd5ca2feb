"""What the derivatives of a problem with cones are taken from."""

from typing import NamedTuple

from .._base.types import Flag, Point, Rows
from .._base.weights import Weights
from .._linalg.kkt import KKT
from .model import PrimalDual


class Central(NamedTuple):
    """A point near the end of the central path, with the scalings of its rows and of its entries.

    `sigmas` hold the usual ratio of each multiplier to its distance. `delta` is the compliance
    that was added to the rows.
    """

    point: PrimalDual
    W: Weights
    D: Weights
    kkt: KKT
    sigmas: tuple[Rows, Point]
    delta: Rows
    is_reached: Flag
