"""Queue all the programs of a short solve before looking at any result.

Python then prepares each call while the last one runs. It takes a guess at the engine's facts: that
they are those of the last solve of this structure, so that nothing new is compiled.
"""

import weakref
from typing import Any, NamedTuple

import jax
from jax import Array

from .._methods.base import Engine, Recipe
from .._structure.objective import Objective, Structure
from .driver import Outcome, State, advance, conclude
from .solution import History

_FEWEST_EPOCHS = 100  # in one call; with fewer, a solve is long and the call may not end it
_LAST: weakref.WeakKeyDictionary[Structure, dict[Any, Any]] = weakref.WeakKeyDictionary()


class Ahead(NamedTuple):
    """The first call of a run, if `facts` hold; and the outcome, if that is also the last."""

    facts: Any
    advanced: tuple[State, History, Array]
    outcome: Outcome


def remember(objective: Objective, recipe: Recipe, facts: Any) -> None:
    if facts is not None:
        _LAST.setdefault(objective.structure, {})[jax.tree.structure(recipe)] = facts


def run_ahead(
    objective: Objective, recipe: Recipe, engine: Engine, state: State, tol: float, count: int
) -> Ahead | None:
    facts = _LAST.get(objective.structure, {}).get(jax.tree.structure(recipe))
    if count < _FEWEST_EPOCHS or facts is None:
        return None
    advanced = advance.on_host(engine, state, tol, count, facts)
    return Ahead(facts, advanced, conclude.on_host(objective, engine, advanced[0], advanced[2]))
