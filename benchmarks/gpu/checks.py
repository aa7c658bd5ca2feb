"""Small problems for each method, whose answers must not depend on the device."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxrcs import RCS, Composite, CoordinateADMM, Solution, losses, models, penalties, solve
from jaxrcs.operators import Hadamard

_ROWS = 256
_RNG = np.random.default_rng(0)
_A = _RNG.normal(size=(_ROWS, 12))
_SPARSE = sp.csr_array(_A * (_RNG.random(_A.shape) < 0.3))
_TARGETS = _A @ _RNG.normal(size=12) + _RNG.laplace(size=_ROWS)
_TIMES = np.linspace(0, 5, _ROWS)
# By how much two devices may differ, relatively: in the value, and in the gradient.
_ALLOWED = {"float64": (3e-6, 1e-4), "float32": (3e-4, 1e-2)}
_WITHOUT_A_TEST = 1e-2  # the same for the value of RCS


def _lasso(A: Any, b: Any, method: Any = None) -> Solution:
    return solve(models.robust_regression(A, b, penalty=penalties.l1(0.03)), None, method)


def _minimax(b: Any) -> Solution:
    problem = Composite(
        lambda x: jnp.abs(_A @ x - b).max(), constraints=lambda x: (x.sum() == 1, x >= -0.5)
    )
    return solve(problem, np.zeros(12))


def _groups(b: Any) -> Solution:
    problem = Composite(lambda x: ((_A @ x.ravel() - b) ** 2).mean(), penalty=penalties.group_l2())
    return solve(problem, np.zeros((4, 3)))


def _trend(b: Any) -> Solution:
    return solve(lambda x: ((x - b) ** 2).sum() + 3 * jnp.abs(jnp.diff(x)).sum(), np.zeros(_ROWS))


def _low_rank(b: Any) -> Solution:
    problem = Composite(lambda X: jnp.abs(X.ravel() - b).sum(), penalty=penalties.nuclear(3.0))
    return solve(problem, np.zeros((16, 16)))


def _curve(b: Any) -> Solution:
    problem = Composite(
        lambda r: losses.huber(r, 0.1).sum(),
        lambda p: p[0] * jnp.exp(-p[1] * _TIMES) - 3 * np.exp(-1.2 * _TIMES) - b / 50,
        constraints=lambda p: p[0] / p[1] <= 2.3,
    )
    return solve(problem, np.ones(2))


def _phases(b: Any) -> Solution:
    A = Hadamard(np.sign(_A.T[:8, :32]))
    return solve(models.phase_retrieval(A, (A @ _TARGETS[:32]) ** 2 + b / 10))


# name: the solve as a function of the targets, and whether it has a derivative
CASES: dict[str, tuple[Callable[[Any], Solution], bool]] = {
    "curve fit with a constraint": (_curve, True),
    "minimax with constraints": (_minimax, True),
    "interior point, dense": (lambda b: _lasso(_A, b), True),
    "interior point, sparse": (lambda b: _lasso(_SPARSE, b), True),
    "sweeps, dense": (lambda b: _lasso(_A, b, CoordinateADMM(3)), True),
    "sweeps, sparse": (lambda b: _lasso(_SPARSE, b, CoordinateADMM(3)), True),
    "group lasso": (_groups, True),
    "total variation": (_trend, True),
    "nuclear norm": (_low_rank, False),
    "phase retrieval": (_phases, False),
    "RCS, dense": (lambda b: _lasso(_A, b, RCS(3)), False),
    "RCS, sparse": (lambda b: _lasso(_SPARSE, b, RCS(3)), False),
}


class Answer(NamedTuple):
    value: float
    status: int
    gradient: np.ndarray | None  # of ‖x‖² in the targets


def answer(name: str, dtype: str, jitted: bool) -> Answer:
    fit, differentiable = CASES[name]

    def size(b: Any) -> tuple[Any, Solution]:
        solution = fit(b)
        return (solution.x**2).sum(), solution

    run = jax.grad(size, has_aux=True) if differentiable else lambda b: (None, fit(b))
    with jax.enable_x64(dtype == "float64"):
        gradient, solution = (jax.jit(run) if jitted else run)(jnp.asarray(_TARGETS))
    assert solution.x.dtype == dtype
    return Answer(float(solution.value), int(solution.status), jax.device_get(gradient))


def faults(name: str, dtype: str, found: Answer, expected: Answer) -> Iterator[str]:
    of_value, of_gradient = _ALLOWED[dtype]
    if name.startswith("RCS"):
        of_value = _WITHOUT_A_TEST
    elif found.status or expected.status:
        yield f"status {found.status}, and {expected.status} on the CPU"
    if not abs(found.value - expected.value) <= of_value * abs(expected.value):
        yield f"value {found.value}, and {expected.value} on the CPU"
    if expected.gradient is not None:
        error = abs(found.gradient - expected.gradient).max() / abs(expected.gradient).max()
        if not error <= of_gradient:
            yield f"the gradient is off by {error:.1e}"
