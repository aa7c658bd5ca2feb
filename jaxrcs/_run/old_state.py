"""`solution.state` as release 0.1 pickled it. Its arrays are those of checkpoint format 1."""

from collections import namedtuple
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._base.control import is_traced
from .._base.types import PyTree
from .._methods.admm import CoordinateADMM
from .._methods.base import Recipe
from .._methods.rcs import RCS
from .._structure.objective import Objective
from . import driver
from .formats import upgrade
from .parts import from_arrays, named

OldReport = namedtuple("OldReport", "x value lower noise residual halt")
OldIterate = namedtuple(
    "OldIterate",
    "x s y z sigma base_sigma damping steps anchor relaxed touch age idle inside margin",
)


class OldState(NamedTuple):
    method: Any
    best: OldReport
    last: Any
    last_value: Any
    first_value: Any
    epochs: Any
    key: Any
    checksum: Any

    @property
    def method_name(self) -> str:
        return (CoordinateADMM if isinstance(self.method, OldIterate) else RCS).__name__

    def upgraded(self, objective: Objective, recipe: Recipe, x0: PyTree, tol: Any) -> driver.State:
        """Today's state. Its checksum says "this problem" if the stored value is this problem's."""
        if is_traced(self):
            raise TypeError(
                "state is from jaxrcs 0.1, and cannot be an argument of a transformed function. "
                "Renew it outside: state = solve(problem, x0, state=state, max_epochs=0).state."
            )
        arrays = named("state", self) | {"format": np.array(1), "method": self.method_name}
        saved = upgrade({name: np.asarray(array) for name, array in arrays.items()})
        engine, fresh, _ = driver.begin(objective, recipe, x0, None, None)
        try:
            state = from_arrays(engine, saved, fresh)
        except KeyError:
            raise ValueError(driver.STATE_MISMATCH) from None
        same, state = driver.restore(engine, state, tol, False)
        return state._replace(checksum=jnp.where(same, fresh.checksum, ~fresh.checksum))
