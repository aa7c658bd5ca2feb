"""What the host sees in the data. A lifting holds for all data of which the same can be said."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.control import is_traced
from ..._base.types import Flag
from ..._execute import known_once
from ..foresight import stand_in
from ..programs.flow import Flow, locate
from ..programs.program import Eqn, Var

Question = Callable[[Sequence[Any]], Array]


class NotConvex(Exception):
    """The message says where the rules of composition fail."""

    @classmethod
    def at(cls, eqn: Eqn, cause: str) -> "NotConvex":
        return cls(f"{locate(eqn)} {cause}")


class Fact(NamedTuple):
    question: Question
    answer: bool
    is_presumed: bool  # of traced data, so that the solve must check it


class Facts:
    def __init__(self, data: Sequence[Any]) -> None:
        self.traced = {i for i, array in enumerate(data) if is_traced(array)}
        self._data = stand_ins(data)
        self.seen: list[Fact] = []

    def know(self, flow: Flow, test: Callable[..., Array], *variables: Var) -> bool:
        """Whether these data pass a `test` in all entries. False if they are traced."""
        return not self.depends_on_traced(flow, variables) and self._ask(of(flow, test, variables))

    def presume(self, question: Question) -> bool:
        """Whether the data answer yes in all entries, if the traced ones are positive."""
        return self._ask(question, bool(self.traced))

    def peek(self, question: Callable[[Sequence[Any]], Any]) -> Any:
        """A guess at a pattern. What rests on it must still be presumed."""
        return known_once(question, self._data)

    def depends_on_traced(self, flow: Flow, variables: Sequence[Var]) -> bool:
        return bool(self.traced) and not self.traced.isdisjoint(flow.places_behind(variables))

    def close(self) -> list[Fact]:
        """All that was seen. The questions outlive the solve, and must not keep its data."""
        self._data = []
        return self.seen

    def _ask(self, question: Question, is_presumed: bool = False) -> bool:
        answer = bool(np.all(self.peek(question)))
        self.seen.append(Fact(question, answer, is_presumed and answer))
        return answer


def of(flow: Flow, test: Callable[..., Array], variables: Sequence[Var]) -> Question:
    return lambda data: test(*map(jnp.asarray, flow.evaluate(data, variables)))


def stand_ins(data: Sequence[Any]) -> list[Any]:
    return [stand_in(array) if is_traced(array) else array for array in data]


def all_hold(facts: Sequence[Fact], data: Sequence[Any]) -> Flag:
    return jnp.array([jnp.all(fact.question(data)) == fact.answer for fact in facts], bool).all()
