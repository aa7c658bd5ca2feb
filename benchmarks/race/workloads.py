"""The problems that are raced, and their objectives in plain numpy."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from problems import _data

from . import nested_problems, sparse_problems
from .sparse_problems import GEOMETRY

QUANTILE = 0.8
GROUP = 10  # entries in each group of the group lasso


class Kind(NamedTuple):
    title: str
    accuracies: tuple[float, ...]
    cap: int = 20  # seconds a run


KINDS = {
    "absolute": Kind("Absolute loss with an ℓ1 penalty", (1e-4, 1e-6), 5),
    "quantile": Kind("Quantile regression", (1e-4, 1e-6), 5),
    "svm": Kind("SVM", (1e-4, 1e-6), 5),
    "phase": Kind("Robust phase retrieval", (1e-4,)),
    "minimax": Kind("Minimax fit", (1e-6,)),
    "cvar": Kind("CVaR portfolio", (1e-6,)),
    "group": Kind("Group lasso", (1e-6,)),
    "pca": Kind("Robust PCA", (1e-4,)),
    "trend": Kind("Trend filter", (1e-6,)),
    "monotone": Kind("Monotone median", (1e-6,)),
    "effects": Kind("Median with two fixed effects", (1e-6,)),
    "image": Kind("Isotropic TV-L1", (1e-4,)),
    "intel": Kind("Pose graph intel", (1e-4,)),
    "M3500": Kind("Pose graph M3500", (1e-4,)),
    "bundle": Kind("Bundle adjustment", (1e-3,)),
    "portfolio": Kind("Portfolio with turnover, leverage and CVaR limits", (1e-6,)),
    "drawdown": Kind("Least CDaR", (1e-6,)),
    "control": Kind("Linear MPC by scan", (1e-6,)),
    "filter": Kind("Complex minimax filter", (1e-6,)),
    "eigenvalue": Kind("Largest eigenvalue", (1e-6,)),
}
JOINT = "minimax", "cvar", "group", "pca"
SPARSE = "trend", "monotone", "effects", "image", *GEOMETRY
NESTED = "portfolio", "drawdown", "control", "filter", "eigenvalue"
TOGETHER = {
    "Maxima, norms and constraints": JOINT,
    "Chains, images and graphs": SPARSE,
    "Nested convex problems, jitted": NESTED,
}


class Data(NamedTuple):
    """Host arrays. `p` is the penalty or the quantile.

    `A` holds the signs in phase retrieval, the returns in CVaR, and the matrix in robust PCA.
    For chains, images and graphs, see `sparse_problems`; for the rest, `nested_problems`.
    """

    kind: str
    A: Any
    b: np.ndarray
    p: float = 0.0
    signal: np.ndarray | None = None

    @property
    def tail(self) -> int:
        """How many losses CVaR is the mean of."""
        return round(self.p * len(self.A))

    def objective(self, x: np.ndarray) -> float:
        if self.kind in NESTED:
            return nested_problems.judged(*self[:3], x, *KINDS[self.kind].accuracies)
        if self.kind in SPARSE:
            x = np.maximum.accumulate(x) if self.kind == "monotone" else x  # made feasible
            return float(sparse_problems.objective(*self[:4], np)(x))
        if self.kind == "pca":
            return float(np.linalg.norm(x, "nuc") + self.p * abs(self.A - x).sum())
        if self.kind == "cvar":  # made feasible first, so that no solver gains by a violation
            return float(np.sort(-self.A @ x.clip(0))[-self.tail :].mean() / x.clip(0).sum())
        if self.kind == "svm":
            return float(np.maximum(0, 1 - self.b * (self.A @ x)).mean() + self.p / 2 * x @ x)
        r = self.b - self.A @ x
        if self.kind == "minimax":
            return float(abs(r).max())
        if self.kind == "group":
            norms = np.linalg.norm(x.reshape(-1, GROUP), axis=1)
            return float((r**2).mean() / 2 + self.p * norms.sum())
        if self.kind == "quantile":
            return float(np.maximum(self.p * r, (self.p - 1) * r).mean())
        return float(abs(r).mean() + self.p * abs(x).sum())

    def error(self, x: np.ndarray, optimum: float | None) -> float:
        """The relative objective gap or, without an optimum, the relative error in the signal."""
        if optimum is None:
            return _data.distance_up_to_sign(x, self.signal)
        return (self.objective(x) - optimum) / abs(optimum)

    def save(self, path: Path) -> None:
        """As bare arrays, which another version of numpy or scipy can read."""
        arrays = {name: value for name, value in self._asdict().items() if value is not None}
        if scipy.sparse.issparse(self.A):
            A = self.A
            arrays |= {"A": A.data, "indices": A.indices, "indptr": A.indptr, "shape": A.shape}
        np.savez(path, **arrays)

    @classmethod
    def load(cls, path: str) -> "Data":
        with np.load(path) as file:
            A = file["A"]
            if "indptr" in file:
                A = scipy.sparse.csr_matrix((A, file["indices"], file["indptr"]), file["shape"])
            return cls(str(file["kind"]), A, file["b"], float(file["p"]), file.get("signal"))


@dataclass(frozen=True)
class Workload:
    """`listed` is the path of keys to the optimum in `optima.json`; only real sets have one."""

    kind: str
    label: str
    build: Callable[[], tuple[Any, ...]]
    listed: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return f"{self.kind} {self.label}"

    @property
    def is_real(self) -> bool:
        return bool(self.listed) or self.kind in GEOMETRY

    def data(self) -> Data:
        return Data(self.kind, *self.build())


def quick() -> Iterator[Workload]:
    yield Workload("absolute", "60x100", partial(_absolute, 60, 100, 4, 0.2, 0.0))
    yield Workload("quantile", "400x5", partial(_quantile, 400, 5))
    yield Workload("svm", "power law 300x200 p=0.01", partial(_power_law, 300, 200, 3000, 0.01))
    yield Workload("phase", "photograph 32x32", partial(_phase, 32))
    yield from _joint((200, 5), (200, 10), (40, 80), 12)
    yield from sparse(is_quick=True)
    yield from _nested(drawdown=(60, 5))


def full() -> Iterator[Workload]:
    for n, d, nonzeros, p, noise in [
        (500, 1000, 20, 0.1, 0.0),
        (500, 1000, 20, 0.1, 0.1),
        (1000, 2000, 40, 0.07, 0.0),
        (1000, 2000, 40, 0.07, 0.1),
        (10_000, 200, 20, 0.02, 0.1),
    ]:
        label = f"{n}x{d} p={p} {'noisy' if noise else 'clean'}"
        yield Workload("absolute", label, partial(_absolute, n, d, nonzeros, p, noise))
    for name in _data.REGRESSION_SETS:
        listed = ("quantile", "optimum", name)
        yield Workload("quantile", Path(name).stem, partial(_real_quantile, name), listed)
    yield Workload("quantile", "1000000x10", partial(_quantile, 1_000_000, 10))
    yield Workload("quantile", "median, 300 dummies, 50000x305", partial(_dummies, 50_000, 300, 5))
    for name in (*_data.SVM_SETS, "a1a.t"):
        for p in (1, 0.001):
            listed = ("svm", "optimum", name, f"p={p}") if name in _data.SVM_SETS else ()
            yield Workload("svm", f"{name} p={p}", partial(_real_svm, name, p), listed)
    for n, d in (100_000, 100), (5000, 5000):
        yield Workload("svm", f"dense {n}x{d} p=1e-4", partial(_dense_svm, n, d, 1e-4))
    large = partial(_power_law, 100_000, 200_000, 5_000_000, 1e-5)
    yield Workload("svm", "power law 100000x200000 p=1e-5", large)
    yield Workload("phase", "photograph 256x256", partial(_phase, 256))
    yield from _joint((20_000, 50), (20_000, 200), (1000, 2000), 200)
    yield from sparse(is_quick=False)
    yield from _nested(portfolio=(2000, 500), drawdown=(1000, 50), control=(50, 2))
    yield from _nested(filter=(1000, 64), eigenvalue=(50, 50))


def _nested(**shapes: tuple[int, int]) -> Iterator[Workload]:
    for kind, (n, d) in shapes.items():
        yield Workload(kind, f"{n}x{d}", partial(nested_problems.arrays, kind, n, d))


def sparse(is_quick: bool) -> Iterator[Workload]:
    trends = [(2000, 1), (2000, 2), (2000, 3), (100_000, 1), (100_000, 2)]
    for n, order in [(300, 1)] if is_quick else trends:
        yield Workload("trend", f"{n} order {order}", partial(sparse_problems.trend, n, order))
    sizes = [(300,), (900, 300, 5), (16,)] if is_quick else [(20_000,), (200_000, 5000, 50), (256,)]
    for kind, size in zip(("monotone", "effects", "image"), sizes, strict=True):
        build = partial(getattr(sparse_problems, kind), *size)
        yield Workload(kind, "x".join(map(str, size)), build)
    for kind in () if is_quick else GEOMETRY:
        yield Workload(kind, "Huber", partial(geometry, kind))


def geometry(kind: str) -> tuple[Any, ...]:
    return (sparse_problems.geometry(kind)[1],) * 2


def _joint(minimax: Any, cvar: Any, group: Any, side: int) -> Iterator[Workload]:
    shapes = minimax, cvar, group, (side, side)
    for kind, build, (n, d) in zip(JOINT, (_minimax, _cvar, _group, _pca), shapes, strict=True):
        yield Workload(kind, f"{n}x{d}", partial(build, np.random.default_rng(0), n, d))


def _minimax(rng: np.random.Generator, n: int, d: int) -> tuple[Any, ...]:
    A = rng.normal(size=(n, d))
    return A, A @ rng.normal(size=d) + rng.uniform(-1, 1, n)


def _cvar(rng: np.random.Generator, n: int, d: int) -> tuple[Any, ...]:
    """The worst 5% of the losses."""
    returns = nested_problems.returns(rng, n, d)
    return returns, returns[:, 0], 0.05


def _group(rng: np.random.Generator, n: int, d: int) -> tuple[Any, ...]:
    """One group in twenty is planted. The penalty is a twentieth of the least that gives zero."""
    A, planted = rng.normal(size=(n, d)), max(d // 20 // GROUP, 1) * GROUP
    b = A[:, :planted] @ rng.normal(size=planted) + rng.normal(size=n)
    return A, b, np.linalg.norm((b @ A / n).reshape(-1, GROUP), axis=1).max() / 20


def _pca(rng: np.random.Generator, n: int, d: int) -> tuple[Any, ...]:
    """A rank of one in twenty, and as many of the entries corrupted."""
    rank = max(n // 20, 1)
    matrix = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, d))
    matrix += rng.uniform(-50, 50, (n, d)) * (rng.random((n, d)) < 0.05)
    return matrix, matrix[:, 0], n**-0.5


def _absolute(n: int, d: int, nonzeros: int, p: float, noise: float) -> tuple[Any, ...]:
    A, b, _ = _data.m_estimator(n, d, nonzeros, noise=noise)
    return A, b, p


def _quantile(n: int, d: int) -> tuple[Any, ...]:
    """The last of the `d` columns is the intercept."""
    A, b, _ = _data.m_estimator(n, d - 1, d - 1, noise=1.0)
    return np.column_stack([A, np.ones(n)]), b, QUANTILE


def _real_quantile(name: str) -> tuple[Any, ...]:
    return *_data.regression(name), QUANTILE


def _real_svm(name: str, p: float) -> tuple[Any, ...]:
    """Every solver gets the format that suits the peers."""
    A, labels = _data.classification(name, sparse_below=0.5)
    return _narrow(A) if scipy.sparse.issparse(A) else A, labels, p


def _dense_svm(n: int, d: int, p: float) -> tuple[Any, ...]:
    """Gaussian rows of about unit norm, labelled by a plane. One label in twenty is flipped."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(n, d)) / d**0.5
    return A, np.sign(A @ rng.normal(size=d)) * np.where(rng.random(n) < 0.05, -1, 1), p


def _dummies(n: int, levels: int, numeric: int) -> tuple[Any, ...]:
    """Median regression on one factor, whose levels are ever rarer, and some numeric columns."""
    rng, shares = np.random.default_rng(0), 1 / np.arange(1, levels + 1)
    level = np.append(np.arange(levels), rng.choice(levels, n - levels, p=shares / shares.sum()))
    factor = scipy.sparse.csr_matrix((np.ones(n), (np.arange(n), level)))
    A = _narrow(scipy.sparse.hstack([factor, rng.normal(size=(n, numeric))]))
    return A, A @ rng.normal(size=A.shape[1]) + rng.standard_t(2, n), 0.5


def _narrow(A: Any) -> Any:
    """By rows, with the 32-bit indices that liblinear needs."""
    A = scipy.sparse.csr_matrix(A)
    A.indices, A.indptr = scipy.sparse.safely_cast_index_arrays(A)
    return A


def _power_law(n: int, d: int, nonzeros: int, p: float) -> tuple[Any, ...]:
    return *_data.power_law_svm(n, d, nonzeros), p


def _phase(side: int, m: int = 6) -> tuple[Any, ...]:
    image = _data.photograph(side)
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), (m, side, side))
    H = scipy.linalg.hadamard(side) / side**0.5  # the transform of side² entries is H ⊗ H
    intensities = _data.corrupt((H @ (signs * image) @ H).ravel() ** 2)
    return signs.reshape(m, -1), intensities, 0.0, image.ravel()
