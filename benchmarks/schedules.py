"""The automatic step of RCS against the best schedule on a grid, after 1,000 epochs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxrcs
from jaxrcs import RCS, schedules

from ._timing import is_quick
from .nonlinear.sets import ACCURACY, Case, nonsmooth

_SCALES = 10 ** np.arange(-8, 2.1, 0.5)
_DECAYS = 0, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998  # for each epoch; 0 stands for `diminishing`
_NEAR = 10  # times the tuned error
_UNKNOWN = 1e-9  # the best values have ten digits, so no smaller error can be told from zero


def errors(case: Case) -> tuple[float, float]:
    """Relative to the best known value: that of the automatic step, and the least on the grid."""
    problem, x0 = jaxrcs.Composite(case.h, case.phi), case.starts[0]

    def tuned(setting: Array) -> Array:
        scale, decay = setting

        def step(k: Array) -> Array:
            geometric = schedules.geometric(scale, jnp.where(decay > 0, decay, 1))(k)
            return jnp.where(decay > 0, geometric, schedules.diminishing(scale)(k))

        return jaxrcs.solve(problem, x0, RCS(step_size=step)).value

    grid = np.array(list(itertools.product(_SCALES, _DECAYS)))
    values = np.append(jaxrcs.solve(problem, x0, RCS()).value, jax.lax.map(tuned, grid))
    own, *others = (ACCURACY * case.error(x0, value) for value in values)
    # A long step can leave the basin of the best known value, for an f that is unbounded below.
    return max(own, _UNKNOWN), max(min(e for e in others if e > -ACCURACY), _UNKNOWN)


def compare(cases: list[Case]) -> None:
    near = 0
    for case in cases:
        own, tuned = errors(case)
        near += own <= _NEAR * tuned
        print(f"  {case.name}: automatic {own:.1e}, tuned {tuned:.1e}", flush=True)
        jax.clear_caches()
    if cases:
        print(f"RCS() is within {_NEAR} times the tuned error on {near} of {len(cases)}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    quick = is_quick(__doc__)
    compare([case for case in nonsmooth() if case.name == "cb2" or not quick])
