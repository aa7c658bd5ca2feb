"""`explain_derivative`: why a derivative of a solution is NaN."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.control import is_traced
from .._base.types import PyTree
from .._derivatives import FLAWS, Flaw
from .explain import Explanation
from .solution import Solution

_UNASKED = (
    "The solution does not depend on the argument, so its derivative is zero. Use the argument in "
    "the problem, with no jax.lax.stop_gradient around it."
)
_UPSTREAM = (
    "The solve has a derivative, but NaN reaches it from your own code before it, as from jnp.sqrt "
    "or jnp.linalg.norm at 0. Differentiate that code alone to find where."
)


def explain_derivative(fit: Callable[..., PyTree], argument: PyTree, *others: Any) -> Explanation:
    """Say whether `fit(argument, *others)` has a derivative in `argument`, and if not, why.

    `fit` returns what `solve` does: one solution, a batch, or a pytree with some in it. As under
    `jax.grad`, only the first argument is differentiated. The wording may change.

    >>> from jaxrcs import solve
    >>> median = lambda b: solve(lambda x: jnp.abs(x - b).sum(), 0.0)
    >>> "not unique" in explain_derivative(median, jnp.array([1.0, 2.0]))
    True
    """
    if is_traced((argument, others)):
        raise TypeError("explain_derivative returns text. Call it outside jit, vmap and grad.")
    moving, fixed = eqx.partition(argument, eqx.is_inexact_array_like)
    if not jax.tree.leaves(moving):
        raise TypeError("The argument holds no floats to differentiate in. Pass 1.0 for 1.")

    def outputs(moving: PyTree) -> tuple[list[Any], list[Any]]:
        result = fit(eqx.combine(moving, fixed), *others)
        solutions = list(filter(_is_solution, jax.tree.leaves(result, is_leaf=_is_solution)))
        if not solutions:
            raise TypeError(
                f"fit must return the result of jaxrcs.solve, but returned a "
                f"{type(result).__name__}. Return the whole solution, not its x or value."
            )
        return [each.value for each in solutions], [each._flaw for each in solutions]

    moving = jax.tree.map(jnp.asarray, moving)
    _, slopes, flaws = jax.jvp(
        outputs, (moving,), (jax.tree.map(jnp.ones_like, moving),), has_aux=True
    )
    lines: dict[str, list[str]] = {}
    for number, (slope, flaw) in enumerate(zip(slopes, flaws, strict=True)):
        for index in np.ndindex(slope.shape):
            text = _text(Flaw(int(np.broadcast_to(flaw, slope.shape)[index])), slope[index])
            place = [number] * (len(slopes) > 1) + list(index)
            lines.setdefault(text, []).append(str(place) if place else "")
    return Explanation("\n".join(f"{_label(places)}: {text}" for text, places in lines.items()))


def _is_solution(node: Any) -> bool:
    return isinstance(node, Solution)


def _text(flaw: Flaw, slope: Any) -> str:
    if flaw == Flaw.UNASKED:
        return _UNASKED
    return _UPSTREAM if flaw == Flaw.NONE and not np.isfinite(slope) else FLAWS[flaw]


def _label(places: list[str]) -> str:
    more = f" and {len(places) - 1} more" if len(places) > 1 else ""
    return f"solution {places[0]}{more}" if places[0] else "derivative"
