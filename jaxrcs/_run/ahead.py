"""Queue all the programs of a short solve before looking at any result.

Python then prepares each call while the last one runs. It takes a guess at the engine's facts: that
they are those of the last solve of this structure, so that nothing new is compiled.
"""

import weakref
from dataclasses import replace
from typing import Any, NamedTuple

import jax
from jax import Array

from .._certify.status import RUNNING
from .._methods.base import Engine, Recipe
from .._structure.objective import Objective, Structure
from .driver import Outcome, State, Validity, advance, begin, conclude
from .solution import History

_SHORT = 1 << 20  # numbers in a product; with more, an outcome that is not used costs too much
_LAST: weakref.WeakKeyDictionary[Structure, dict[Any, Any]] = weakref.WeakKeyDictionary()


class Ahead(NamedTuple):
    """The first call of a run, if `facts` hold; and the outcome, if that is also the last."""

    facts: Any
    advanced: tuple[State, History, Array]
    outcome: Outcome


def begin_on_host(
    objective: Objective, recipe: Recipe, start: tuple[Any, ...], tol: float, count: int
) -> tuple[Engine, State, Validity, Ahead | None]:
    """`begin` from `start`, and on to a first call of `count` epochs if there is a guess.

    The usual problem, with no oversized row, gets a leaner program.
    """
    engine, state, valid = begin.on_host(replace(objective, presumed_even=True), recipe, *start)
    guesses, key = _LAST.setdefault(objective.structure, {}), jax.tree.structure(recipe)
    facts, ahead = guesses.pop(key, None), None
    if facts is not None and count and engine.model and engine.model.M._cost <= _SHORT:
        advanced = advance.on_host(engine, state, tol, count, facts)
        ahead = Ahead(facts, advanced, conclude.on_host(objective, engine, *advanced[::2]))
    if not valid.even:
        return *begin.on_host(objective, recipe, *start), None
    if int(state.halt) == RUNNING and (facts := engine.facts(state.method)) is not None:
        guesses[key] = facts
    return engine, state, valid, ahead
