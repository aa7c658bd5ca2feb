"""What the driver asks of a method."""

import abc
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.node import Node, static
from .._base.types import Flag, Point, PyTree, Rows, Scalar
from .._certify.conflict import crossing
from .._certify.evidence import Evidence
from .._certify.status import RUNNING
from .._linalg.sparse import SparseFactor
from .._model import Model
from .._model.terms import Terms
from .._read import constraints
from .._read.objective import Objective
from .._steps.base import Context

Parts = dict[str, PyTree]

NO_CONSTRAINTS = (
    "RCS cannot honour constraints=. For it, give bounds as penalty=penalties.bounds(...), and add "
    "any other constraint to h as a weighted hinge."
)


def are_supported(*sides: Terms) -> Flag:
    """Whether each term is finite on one interval, and each joint one is what it was read as."""
    return jnp.array([(terms.domain_parts() <= 1) & terms.is_sound() for terms in sides]).all()


class Finding(NamedTuple):
    """What an epoch found out.

    Attributes:
        evidence: a point, and what is known about it.
        halt: the status, if the method cannot go on.
        busy: whether the method is getting on in a way that the evidence does not show.
        is_checked: false if the evidence is a bare value, which cannot change the status.
    """

    evidence: Evidence
    halt: Array
    busy: Flag
    is_checked: Flag | None = None

    @classmethod
    def of(
        cls, evidence: Evidence, halt: Any = RUNNING, busy: Any = False, is_checked: Any = None
    ) -> "Finding":
        is_checked = None if is_checked is None else jnp.asarray(is_checked)
        return cls(evidence, jnp.asarray(halt, jnp.int32), jnp.asarray(busy), is_checked)


class Engine(Node):
    """A method bound to a problem's data. Its state is a pytree of arrays."""

    model: Model | None  # what its evidence is about, if not f itself
    eps: float = static()
    data_eps: float = static()

    @abc.abstractmethod
    def start(self, x: Point, nearby: Any) -> tuple[Any, Finding]:
        """The state at `x`, helped by the named arrays of a `nearby` run if that is not None."""

    @abc.abstractmethod
    def epoch(self, state: Any, context: Context) -> tuple[Any, Finding]: ...

    @abc.abstractmethod
    def review(self, state: Any, stored: Evidence, tol: Scalar | None) -> Evidence:
        """Evidence made anew from a stored point and its multipliers. A `tol` asks for effort."""

    @abc.abstractmethod
    def parts(self, state: Any) -> Parts:
        """What a checkpoint holds of the state. The names are for ever."""

    @abc.abstractmethod
    def assemble(self, parts: Parts, fresh: Any) -> Any:
        """The state from those of its parts that a checkpoint has. KeyError if they are too few."""

    def resume(self, state: Any, anew: Any, stuck: Flag) -> Any:
        """The state to go on with, if another release, precision or rounding of the data left it.

        `anew` starts at the run's point. A run that is `stuck` had halted, or is out of bounds.
        """
        return anew

    def loaded(self, stored: Any) -> Any:
        """The state as `epoch` takes it. All else has it as it is `stored`."""
        return stored

    def stored(self, state: Any) -> Any:
        """In shapes that follow from those of the problem alone, so that `scan` can carry it."""
        return state

    def unchecked_multipliers(self, state: Any) -> Rows | None:
        """Those of the last epoch, if epochs may end without a certificate."""
        return None

    def rows_behind(self, name: str) -> np.ndarray | slice:
        """The rows that the array of this name, in a checkpoint, has an entry for."""
        return slice(None)

    def project(self, x: Point) -> Point:
        """The nearest point within the bounds."""
        return self.model_at(x).g.project(x)

    def rows_at(self, x: Point) -> tuple[Terms, Rows]:
        """The terms of the rows, and their arguments."""
        model = self.model_at(x)
        return model.H, model.rows(x)

    @abc.abstractmethod
    def is_supported(self) -> Flag:
        """False if the terms that take prox steps are finite on several separate intervals."""

    def facts(self, state: Any = None) -> Hashable:
        """What the host can see in the data, and in the `state` if given, for `specialised`."""
        return None

    def specialised(self, facts: Any) -> "Engine":
        """The same engine, without the code that the `facts` rule out. None rules out nothing."""
        return self

    def can_take(self, state: Any) -> Flag | bool:
        """False once the state has left the facts that the engine is specialised to."""
        return True

    def model_at(self, x: Point) -> Model:
        """The problem around `x`, for a method that makes claims from multipliers."""
        assert self.model is not None
        return self.model

    def multipliers(self, objective: Objective, best: Evidence) -> list[Array]:
        """One array for each result of `constraints`."""
        assert best.y is not None
        objective = objective if self.model else objective.smoothed()
        return constraints.multipliers(objective, self.model_at(best.x), best.x, best.y)

    def conflict(self, objective: Objective, state: Any, thorough: bool) -> Array:
        """After `INFEASIBLE`, a flag for each result of `constraints`."""
        return crossing(objective.smoothed())

    def undetermined(self, objective: Objective, state: Any, best: Evidence) -> Array | None:
        """The entries on a plateau of f, if the method tests for stationary points."""
        return None

    def lengths(self, state: Any) -> Point | None:
        """About how large each entry of x is, if the engine linearises its rows."""
        return None

    def sparse_factor(self) -> SparseFactor | None:
        """That of the Jacobian, if the engine linearises its rows and has one."""
        return None

    def average(self, state: Any) -> Point | None:
        return None


class Recipe(Node):
    """A method fitted to a problem's structure. It holds no closure, so `jit` can cache on it."""

    @abc.abstractmethod
    def bind(self, objective: Objective) -> Engine: ...

    @abc.abstractmethod
    def describe(self, objective: Objective) -> dict[str, str]:
        """Lines for `explain`."""

    @abc.abstractmethod
    def epoch_cost(self, objective: Objective) -> float:
        """Roughly the most numbers that one epoch touches."""

    @abc.abstractmethod
    def factors(self, objective: Objective) -> bool:
        """Whether its last steps solve linear systems by a factorisation."""

    def has_long_loops(self, objective: Objective) -> bool:
        """Whether a run takes so many small steps that they are worth compiling at any size."""
        return not self.factors(objective)


class Method(eqx.Module):
    _default_epochs: eqx.AbstractClassVar[int]

    @abc.abstractmethod
    def _recipe(self, objective: Objective) -> Recipe: ...
