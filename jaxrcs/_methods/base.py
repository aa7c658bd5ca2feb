"""What the driver asks of a method."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._base.types import Count, Point, Scalar
from .._certify.status import RUNNING
from .._structure.objective import Objective


class Report(NamedTuple):
    """What an epoch found out.

    Attributes:
        x: a feasible point.
        value: the objective there.
        lower: a proven lower bound on the optimal value, or −inf.
        noise: the rounding error of `value`.
        residual: a scale-free distance from stationarity, to be compared with `tol`; or inf.
        halt: the status, if the method cannot go on.
    """

    x: Point
    value: Scalar
    lower: Scalar
    noise: Scalar
    residual: Scalar
    halt: Array

    @classmethod
    def of(
        cls,
        x: Point,
        value: Any,
        lower: Any = -jnp.inf,
        noise: Any = 0.0,
        residual: Any = jnp.inf,
        halt: Any = RUNNING,
    ) -> "Report":
        numbers = (jnp.asarray(number, x.dtype) for number in (value, lower, noise, residual))
        value, lower, noise, residual = numbers
        return cls(x, value, lower, noise, residual, jnp.asarray(halt, jnp.int32))


class Context(NamedTuple):
    """What the driver knows at the start of an epoch. `epoch` and `key` are shared under `vmap`."""

    epoch: Count
    key: Array
    tol: Scalar
    best: Report
    first: Scalar  # the value at the start


class Engine(eqx.Module):
    """A method bound to a problem's data. Its state is a pytree of arrays with a field `x`."""

    @abc.abstractmethod
    def start(self, x: Point, nearby: Any) -> tuple[Any, Report]:
        """The state at `x`, helped by the state of a `nearby` problem if that is not None."""

    @abc.abstractmethod
    def epoch(self, state: Any, context: Context) -> tuple[Any, Report]: ...

    def specialised(self) -> "Engine":
        """The same engine, for the host to call: what the data rules out need not be compiled."""
        return self


class Recipe(eqx.Module):
    """A method fitted to a problem's structure. It holds no closure, so `jit` can cache on it."""

    @abc.abstractmethod
    def bind(self, objective: Objective) -> Engine: ...

    @abc.abstractmethod
    def describe(self, objective: Objective) -> dict[str, str]:
        """Lines for `explain`."""

    @abc.abstractmethod
    def epoch_cost(self, objective: Objective) -> float:
        """Roughly the most numbers that one epoch touches."""

    def average(self, state: Any) -> Point | None:
        return None


class Method(eqx.Module):
    _default_epochs: eqx.AbstractClassVar[int]

    @abc.abstractmethod
    def _recipe(self, objective: Objective) -> Recipe: ...
