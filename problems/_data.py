"""Data for the gallery, the benchmarks and the tests: the paper's generators, and real sets.

The real sets are not part of the project. `JAXRCS_DATA` names a folder that holds them.
"""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

# The paper's table: the values that RCS and the subgradient method reach in 200 epochs.
PAPER_SVM = {
    "colon-cancer": (0.0379, 0.0399),
    "duke": (0.0078, 0.0719),
    "leu": (0.0062, 0.1325),
    "a1a": (0.5762, 0.5762),
    "a2a": (0.5896, 0.5896),
    "a3a": (0.5718, 0.5718),
    "a4a": (0.5821, 0.5821),
}
SVM_SETS = (*PAPER_SVM, "w1a", "mushrooms", "text_train")
REGRESSION_SETS = ("housing_scale", "abalone.csv", "cpusmall_scale.csv", "space_ga_scale.csv")
NO_DATA = "JAXRCS_DATA does not name a folder with the real data sets"


def folder() -> Path | None:
    path = os.environ.get("JAXRCS_DATA")
    return Path(path) if path and Path(path).is_dir() else None


def load(name: str) -> tuple[Any, np.ndarray]:
    """Features and targets. LIBSVM files give a sparse matrix; CSV files have the target first."""
    from sklearn.datasets import load_svmlight_file

    path = Path(os.environ["JAXRCS_DATA"]) / name
    if path.suffix == ".csv":
        table = np.loadtxt(path, delimiter=",")
        return table[:, 1:], table[:, 0]
    return load_svmlight_file(str(path))


def classification(name: str, sparse_below: float = 0.01) -> tuple[Any, np.ndarray]:
    """Labels of ±1, and features that are dense unless under `sparse_below` of them are nonzero."""
    A, labels = load(name)
    A = A if A.nnz < sparse_below * A.shape[0] * A.shape[1] else A.toarray()
    return A, np.where(labels == labels.max(), 1.0, -1.0)


def regression(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Dense features with a last column of ones, and the targets."""
    A, b = load(name)
    A = A.toarray() if hasattr(A, "toarray") else A
    return np.column_stack([A, np.ones(len(b))]), b


def optima() -> dict[str, Any]:
    return json.loads((Path(os.environ["JAXRCS_DATA"]) / "optima.json").read_text())


def m_estimator(
    n: int, d: int, nonzeros: int, outliers: float = 0.2, noise: float = 0.0, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The paper's regression: Gaussian `A`, `b` with outliers of variance 1000, a sparse `x`."""
    rng = np.random.default_rng(seed)
    A, x = rng.normal(size=(n, d)), np.zeros(d)
    x[rng.choice(d, nonzeros, replace=False)] = rng.normal(size=nonzeros)
    b = A @ x + noise * rng.normal(size=n)
    hit = rng.choice(n, round(outliers * n), replace=False)
    b[hit] += rng.normal(scale=1000**0.5, size=hit.size)
    return A, b, x


def corrupt(measurements: Any, outliers: float = 0.1, seed: int = 0) -> np.ndarray:
    """Replace a share of the measurements by noise of variance 1000, as the paper does."""
    rng, corrupted = np.random.default_rng(seed), np.array(measurements)
    hit = rng.choice(corrupted.size, round(outliers * corrupted.size), replace=False)
    corrupted.flat[hit] = rng.normal(scale=1000**0.5, size=hit.size)
    return corrupted


def photograph(side: int) -> np.ndarray:
    """A grey square in [0, 1], from the flower that ships with scikit-learn.

    It is by danielbuechele, under CC BY 2.0: https://www.flickr.com/photos/vultilion/.
    """
    from PIL import Image
    from sklearn.datasets import load_sample_image

    image = Image.fromarray(load_sample_image("flower.jpg")[:, 106:533]).convert("L")
    return np.asarray(image.resize((side, side), Image.Resampling.LANCZOS)) / 255


def distance_up_to_sign(x: Any, truth: Any) -> float:
    """The relative error of a signal whose sign cannot be known."""
    x, truth = np.ravel(x), np.ravel(truth)
    return float(min(np.linalg.norm(x - truth), np.linalg.norm(x + truth)) / np.linalg.norm(truth))


def power_law_svm(n: int, d: int, nonzeros: int, seed: int = 0) -> tuple[Any, np.ndarray]:
    """Text-like data: column counts fall like 1/rank, rows have unit norm, 5% of labels flip."""
    import scipy.sparse

    rng = np.random.default_rng(seed)
    low, high = 0.0, float(nonzeros)
    for _ in range(60):  # the most common columns are capped at n/2 entries
        counts = np.clip((low + high) / 2 / np.arange(1, d + 1), 1, n // 2).astype(int)
        low, high = ((low + high) / 2, high) if counts.sum() < nonzeros else (low, (low + high) / 2)
    rows = np.concatenate([rng.choice(n, count, replace=False) for count in counts])
    columns = np.repeat(rng.permutation(d), counts)
    A = scipy.sparse.csr_array((rng.exponential(size=rows.size), (rows, columns)), shape=(n, d))
    A = scipy.sparse.diags_array(1 / np.sqrt(np.maximum((A * A).sum(1), 1e-12))) @ A
    scores = A @ rng.normal(size=d)
    labels = np.where(scores > np.median(scores), 1.0, -1.0)
    A = scipy.sparse.csr_matrix(
        (A.data, A.indices.astype(np.int32), A.indptr.astype(np.int32)), A.shape
    )
    return A, labels * np.where(rng.random(n) < 0.05, -1, 1)
