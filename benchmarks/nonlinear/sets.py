"""The published test problems, from the folder `yardsticks` beside the real data."""

import importlib.util
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from problems import _data

ACCURACY, DIGITS = 1e-6, 1e-4  # of the best known value; of each certified parameter


class Case(NamedTuple):
    name: str
    kind: str  # the name of h, by which a peer knows its epigraph
    h: Callable[[Any], Array]
    phi: Callable[[Array], Any]
    starts: list[Array]
    error: Callable[[np.ndarray, float], float]  # of a point and its value; up to 1 is solved
    tol: float | None = None


def load(name: str) -> ModuleType | None:
    folder = _data.folder()
    path = folder and folder.parent / "yardsticks" / f"{name}.py"
    if not path or not path.exists():
        return None
    spec = importlib.util.spec_from_file_location(name, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _by_value(best: float) -> Callable[[np.ndarray, float], float]:
    return lambda x, value: (value - best) / (abs(best) or 1) / ACCURACY


def _by_point(best: np.ndarray, accuracy: float) -> Callable[[np.ndarray, float], float]:
    return lambda x, value: float(abs(x / best - 1).max()) / accuracy


def nonsmooth() -> Iterator[Case]:
    module = load("nonsmooth")
    for name, make in module.PROBLEMS.items() if module else ():
        h, phi, x0, _ = make()
        yield Case(name, h.__name__.removeprefix("h_"), h, phi, [x0], _by_value(module.BEST[name]))


def nist(loss: str) -> Iterator[Case]:
    """With the loss "l1" or "squares". Lanczos1 fits exactly, so its parameters judge it."""
    module = load("nist")
    for fit in module.regressions() if module else ():
        rest = fit.residuals, list(map(jnp.asarray, fit.starts))
        if loss == "squares":
            yield Case(
                fit.name, loss, lambda r: r @ r, *rest, _by_point(fit.certified, DIGITS), 1e-12
            )
        else:
            exact = fit.name == "Lanczos1"
            error = _by_point(fit.certified, ACCURACY) if exact else _by_value(fit.least_l1)
            yield Case(fit.name, loss, lambda r: abs(r).sum(), *rest, error)


TIMES = np.linspace(0, 4, 50)


def decay(p: Array) -> Array:
    return p[0] * jnp.exp(-p[1] * TIMES) + p[2]


def decays(count: int) -> np.ndarray:
    """Noisy curves with 10% outliers, each with parameters of its own."""
    rng = np.random.default_rng(0)
    a, k, c = rng.uniform((1, 0.5, -1), (5, 2, 1), (count, 3)).T[..., None]
    noise = rng.normal(size=(2, count, TIMES.size))
    wild = rng.random((count, TIMES.size)) < 0.1
    return a * np.exp(-k * TIMES[None]) + c + 0.05 * noise[0] + 3 * wild * noise[1]
