"""Optima that owe nothing to jaxrcs."""

import hashlib
import json
import operator
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from problems import _data

from . import joint_peers, peers
from .workloads import GEOMETRY, NESTED, SPARSE, Data, Workload

_EXACT = 1e-9
_BAND = 20_000  # rows


def reference(workload: Workload, data: Data, cache: Path) -> dict[str, Any]:
    """The optimum and its source. One that had to be computed is kept in the file `cache`."""
    if data.signal is not None:
        return {"optimum": None, "source": "the true signal"}
    if data.kind in GEOMETRY:
        return {"optimum": GEOMETRY[data.kind], "source": "the lowest value known"}
    if workload.listed:
        listed = _data.optima()
        source = f"{listed[workload.listed[0]]['solver']} (optima.json)"
        return {"optimum": reduce(operator.getitem, workload.listed, listed), "source": source}
    known = json.loads(cache.read_text()) if cache.exists() else {}
    key = f"{workload.name} {hashlib.sha256(data.b.tobytes()).hexdigest()[:12]}"
    if key not in known:
        x, source = _minimiser(data)
        known[key] = {"optimum": data.objective(x), "source": source}
        cache.write_text(json.dumps(known, indent=1))
    return known[key]


def _minimiser(data: Data) -> tuple[np.ndarray, str]:
    if data.kind in SPARSE + NESTED:
        return joint_peers.conic("CLARABEL", data)(_EXACT), f"Clarabel at a tolerance of {_EXACT:g}"
    if data.kind in ("minimax", "cvar"):
        return joint_peers.highs("simplex", data)(0), "HiGHS"
    if data.kind in ("group", "pca"):
        return joint_peers.conic("SCS", data)(_EXACT), f"SCS at a tolerance of {_EXACT:g}"
    if data.kind == "svm":
        return peers.rehline(data)(_EXACT), f"ReHLine at a duality gap of {_EXACT:g}"
    tall = data.kind == "quantile" and isinstance(data.A, np.ndarray)
    return _by_bands(data) if tall else _highs(data), "HiGHS"


def _highs(data: Data) -> np.ndarray:
    return peers.highs("ipm", data)(_EXACT / 10)  # its simplex method can take hours


def _by_bands(data: Data) -> np.ndarray:
    """Exact quantile regression on a band of rows near the fit, and one sum for each side of it.

    Summing rows can only lower the loss, so the answer is optimal once the two losses agree.
    """
    A, b, size = data.A, data.b, _BAND
    x = peers.statsmodels(data)(1e-4)
    while size < len(b):
        r = b - A @ x
        width = np.partition(abs(r), size)[size]
        near, sides = abs(r) <= width, np.array([r > width, r < -width], float)
        band = data._replace(A=np.vstack([A[near], sides @ A]), b=np.append(b[near], sides @ b))
        x = _highs(band)
        if data.error(x, band.objective(x) * len(band.b) / len(b)) <= _EXACT:
            return x
        size *= 2
    return _highs(data)
