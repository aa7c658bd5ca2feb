"""What `CoordinateADMM` carries from one epoch to the next."""

from typing import Any, NamedTuple

from ..._base.types import Scalar
from ..._model import PrimalDual
from .majorise import Stage
from .outside import Outside
from .turns import Turn


class ConvexState(NamedTuple):
    point: PrimalDual
    steps: tuple[Any, ...]  # the state of each
    base_sigma: Scalar  # the ratio of slopes to distances at the start; 0 if no step needs it
    stage: Stage
    outside: Outside | None = None  # given constraints, for the steps that need scales
    turn: Turn | None = None  # given several steps

    def with_step(self, i: int, state: Any) -> "ConvexState":
        return self._replace(steps=(*self.steps[:i], state, *self.steps[i + 1 :]))
