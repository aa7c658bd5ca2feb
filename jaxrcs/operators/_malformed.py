"""Refuse a scipy matrix whose index arrays contradict it. scipy's own loops would crash on it."""

from typing import Any

import numpy as np


def require_well_formed(matrix: Any) -> None:
    if fault := _fault(matrix):
        raise ValueError(
            f"The sparse matrix of shape {matrix.shape} is malformed: {fault}. Build it again from "
            "its entries, as in scipy.sparse.coo_array((values, (rows, columns)), shape)."
        )


def _fault(matrix: Any) -> str | None:
    if matrix.format == "coo":
        if any(index.shape != matrix.data.shape for index in matrix.coords):
            return "it has more indices than values, or fewer"
        return next(filter(None, map(_outside, matrix.coords, matrix.shape)), None)
    if matrix.format not in ("csr", "csc", "bsr"):
        return None
    shape = np.floor_divide(matrix.shape, getattr(matrix, "blocksize", 1))
    count, length = shape[::-1] if matrix.format == "csc" else shape
    starts = matrix.indptr
    if starts.shape != (count + 1,) or starts[0] != 0 or (starts[1:] < starts[:-1]).any():
        return f"indptr must hold {count + 1} numbers that start at 0 and never fall"
    if starts[-1] > min(len(matrix.indices), len(matrix.data)):
        return "indptr points past the end of indices or data"
    return _outside(matrix.indices[: starts[-1]], length)


def _outside(indices: np.ndarray, length: int) -> str | None:
    if indices.size and not (indices.min() >= 0 and indices.max() < length):
        return f"its indices run from {indices.min()} to {indices.max()} on an axis of {length}"
    return None
