"""What the readers of joint terms have in common."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._base.types import Flag, PyTree
from ..._model.terms import Joint
from ..programs.flow import Flow, locate
from ..programs.program import Var

Arrange = Callable[[Mapping[Var, Array]], Array]


class Found(NamedTuple):
    """A reading, bound to the data.

    Attributes:
        arrange: the term's entries, as an affine function of the targets. It is a pytree.
        numbers: the term's parameters, in the form that `join` takes.
        sound: whether the data make the leaf the convex term that it was read as.
    """

    arrange: Arrange
    numbers: PyTree
    sound: Flag


class Reading(abc.ABC):
    """A leaf of f that is a joint term of `size` entries, made of the affine values `targets`.

    Readings of one `kind` are joined into one term, so that a loop over groups costs no more steps.
    """

    targets: list[Var]
    size: int
    name: str  # for messages
    takes_newton = True  # whether its scaling has the form of `Weights`
    cost = 0  # numbers that an epoch touches for it, beyond a few for each entry
    coordinates: np.ndarray | None = None  # if its entries are entries of x, unchanged

    def __init__(self, flow: Flow, leaf: Var) -> None:
        self.flow, self.leaf = flow, leaf

    @property
    def kind(self) -> Any:
        return type(self)

    @property
    def where(self) -> str:
        return locate(self.flow.producer[self.leaf])

    @abc.abstractmethod
    def bind(self, data: Sequence[Any], weight: Array) -> Found:
        """`weight` is what f multiplies each entry of the leaf by."""

    @staticmethod
    @abc.abstractmethod
    def join(readings: Sequence[Any], numbers: Sequence[PyTree], sound: Flag, unit: Array) -> Joint:
        """The one term of all their entries, each of which has been divided by its `unit`."""
