"""Chains, images and graphs: their data, and their objectives in plain JAX and for cvxpy."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from problems import _data

# The lowest values known, from the notes of the published problems.
GEOMETRY = {"intel": 22.2089, "M3500": 68.9565, "bundle": 8106.5}


def differences(n: int, order: int) -> Any:
    taps = np.diff(np.eye(order + 1), order)[:, 0]
    return scipy.sparse.diags(taps, range(order + 1), (n - order, n), "csr")


def trend(n: int, order: int) -> tuple[Any, ...]:
    """A random walk. Pieces of degree `order` are joined by the differences of the next order."""
    walk = 7 + np.cumsum(0.012 * np.random.default_rng(0).normal(size=n))
    return differences(n, order + 1), walk, 50.0


def monotone(n: int) -> tuple[Any, ...]:
    return differences(n, 1), np.linspace(0, 3, n) ** 2 + np.random.default_rng(0).standard_t(2, n)


def effects(n: int, *levels: int) -> tuple[Any, ...]:
    """Each row of `A` holds the two entries of x that its target is fitted with."""
    rng = np.random.default_rng(0)
    places = rng.integers(0, levels, (n, 2)) + np.array([0, levels[0]])
    return places, rng.normal(size=sum(levels))[places].sum(1) + rng.standard_t(2, n)


def dummies(places: np.ndarray) -> Any:
    starts = np.arange(0, places.size + 1, 2)
    return scipy.sparse.csr_matrix((np.ones(places.size), places.ravel(), starts))


def image(side: int) -> tuple[Any, ...]:
    """A fifth of the pixels are black or white."""
    clean, rng = _data.photograph(side), np.random.default_rng(0)
    noisy = np.where(rng.random(clean.shape) < 0.2, rng.integers(2, size=clean.shape), clean)
    return noisy, noisy.ravel(), 0.8


def geometry(kind: str) -> tuple[Callable[..., Any], np.ndarray]:
    """The residuals of a flat vector, and its start."""
    import jax
    from jax.flatten_util import ravel_pytree

    from ..nonlinear.sets import load

    jax.config.update("jax_enable_x64", True)
    module = load("geometry")
    phi, x0 = module.bundle_adjustment() if kind == "bundle" else module.pose_graph(f"{kind}.g2o")
    flat, unravel = ravel_pytree(x0)
    return lambda x: phi(unravel(x)).ravel(), np.asarray(flat)


def objective(kind: str, A: Any, b: np.ndarray, p: float, xp: Any) -> Callable[[Any], Any]:
    """Written with `xp`, which is numpy or jax.numpy. The order of "monotone" is not part of it."""
    if kind in GEOMETRY:
        from jaxrcs import losses

        phi = geometry(kind)[0]
        return lambda x: losses.huber(phi(x), 1.0).sum()
    if kind == "trend":
        order = A.shape[1] - A.shape[0]
        return lambda x: ((x - b) ** 2).sum() / 2 + p * abs(xp.diff(x, order)).sum()
    if kind == "effects":
        first, second = A.T.copy()
        return lambda x: abs(b - x[first] - x[second]).sum()

    def denoising(X: Any) -> Any:
        down, across = X[1:, :-1] - X[:-1, :-1], X[:-1, 1:] - X[:-1, :-1]
        return abs(X - A).sum() + p * xp.sqrt(down**2 + across**2).sum()

    return denoising if kind == "image" else lambda x: abs(x - b).sum()


def start(kind: str, A: Any) -> np.ndarray:
    if kind in GEOMETRY:
        return A
    return np.zeros(
        A.shape if kind == "image" else A.max() + 1 if kind == "effects" else A.shape[1]
    )


def programme(kind: str, A: Any, b: np.ndarray, p: float) -> tuple[Any, Any]:
    import cvxpy as cp

    x, rules = cp.Variable(start(kind, A).shape), []
    if kind == "trend":
        value = cp.sum_squares(x - b) / 2 + p * cp.norm1(A @ x)
    elif kind == "monotone":
        value, rules = cp.norm1(x - b), [A @ x >= 0]
    elif kind == "effects":
        value = cp.norm1(b - dummies(A) @ x)
    else:
        value = cp.sum(cp.abs(x - A)) + p * cp.tv(x)
    return cp.Problem(cp.Minimize(value), rules), x
