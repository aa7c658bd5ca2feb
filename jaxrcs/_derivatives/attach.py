"""Give a result its first derivatives, and refuse higher ones."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp

from .._base.control import finite
from .._base.types import Point, PyTree, Scalar
from .._structure.objective import Objective
from .tangents import Optimum, tangents

_Zero = jax.custom_derivatives.SymbolicZero


def differentiable(
    objective: Objective,
    x0: Point,
    result: tuple[Point, Scalar],
    locate: Callable[..., Optimum],
    arguments: tuple[PyTree, ...],
) -> tuple[Point, Scalar, Scalar, Scalar]:
    """The point and value of `result` with their derivatives, a zero whose derivative is NaN, and
    a `Flaw` as a float.

    Only if a derivative is taken is `locate(*arguments)` called, and the flaw other than zero.
    """

    @jax.custom_jvp
    def attached(objective: Objective, x0: Point, result: Any, arguments: Any) -> Any:
        return *result, jnp.zeros_like(result[1]), jnp.zeros((), x0.dtype)

    def rule(primals: PyTree, seeds: PyTree) -> PyTree:
        objective, x0, result, arguments = primals
        moving = {i: t for i, t in enumerate(seeds[0].data) if not isinstance(t, _Zero)}
        start = jnp.zeros_like(x0) if isinstance(seeds[1], _Zero) else seeds[1]
        # This zero depends on all the data, and so notices if any is being differentiated again.
        corners = (jnp.ravel(array)[:1].sum().real for array in _floats(objective))
        zero = _first_order_only(0 * finite(sum(corners, jnp.zeros(())).astype(x0.dtype)))
        optimum = locate(*arguments)
        optimum = optimum._replace(x=optimum.x + zero)
        moved, flaw = tangents(jax.lax.stop_gradient(objective), optimum, moving, start)
        return (result[0] + zero, result[1] + zero, zero, flaw), (*moved, jnp.zeros_like(flaw))

    attached.defjvp(rule, symbolic_zeros=True)
    return attached(objective, x0, result, arguments)


def _floats(objective: Objective) -> list[Any]:
    return [a for a in objective.data if jnp.issubdtype(jax.typeof(a).dtype, jnp.inexact)]


@jax.custom_jvp
def _first_order_only(zero: Scalar) -> Scalar:
    """The active set, the point and the multipliers are constants of a first derivative, so
    differentiating that again would miss how they move."""
    # JAX may inline this and forget the rule. `nextafter` has no derivative, and so still raises.
    return jnp.nextafter(zero, zero)


@_first_order_only.defjvp
def _refuse(primals: Any, seeds: Any) -> NoReturn:
    raise TypeError(
        "Second derivatives of a solve are not supported. Take finite differences of its first "
        "derivative, or put jax.lax.stop_gradient around the inner one."
    )
