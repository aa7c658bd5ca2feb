"""Whether a problem gets a sparse factorisation. It is settled on the host, before any is made."""

import collections
import hashlib
import math
import threading
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._base.control import is_traced
from .._kernels.primitive import obstacle
from .._linalg.colouring import colour
from .._linalg.separable import Separable
from .._linalg.separable_plan import plan_separable
from .._linalg.sparse import SparseFactor
from .._linalg.sparse_plan import plan_factor, sparse_factor
from .objective import Objective
from .rows.dependence import NoPattern
from .rows.sparsity import Sparsity

SMALL = 200  # entries of x, up to which a dense factorisation takes well under a millisecond
MOST_WORK = 1e10  # multiplications, or some ten seconds, for a step that beats conjugate gradients
_REMEMBERED = 8  # patterns: each holds a few times as many indices as its matrix has entries
_GLIMPSE = 1024  # entries of each index array that tell a pattern which was refused before

_found: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


def choose_sparse(objective: Objective, most_work: float) -> SparseFactor | str:
    """One for the rows of the objective's splitting that takes at most `most_work`, or why not."""
    if objective.devices > 1:
        return "it does not run on sharded data; put the data on one device"
    if (cause := obstacle()) is not None:
        return f"it needs the compiled kernels, and {cause}"
    sparsity = objective.structure.sparsity
    unbounded = sparsity.unbounded_rows(objective.data)
    indices = [*(objective.data[i] for i in sparsity.reads), unbounded]
    # To mistake a pattern for a refused one costs only speed, so that takes no more than a glimpse.
    glimpse = sparsity, most_work, _digest(indices, _GLIMPSE)
    if (found := _recall(glimpse)) is not None:
        return found
    whole = sparsity, most_work, _digest(indices, None), None
    if (found := _recall(whole)) is None:
        found = _plan(sparsity, objective.data, unbounded, most_work)
        _remember(glimpse if isinstance(found, str) else whole, found)
    return found


def choose_separable(objective: Objective) -> Separable | str:
    """One for a lifted problem, or why not."""
    sparsity, first = objective.structure.sparsity, objective.layout.size
    key = sparsity, _digest([objective.data[i] for i in sparsity.reads], None)
    if (found := _recall(key)) is None:
        try:
            found = plan_separable(*sparsity.of_new_unknowns(objective.data, first), first)
        except NoPattern as reason:
            found = str(reason)
        found = found or "its new unknowns share their rows"
        _remember(key, found)
    return found


def describe(refusal: str) -> dict[str, str]:
    """A line for `explain`."""
    return {"sparsity": f"no sparse factorisation, since {refusal}"} if refusal else {}


def _plan(
    sparsity: Sparsity, data: Sequence[Any], unbounded: np.ndarray, most_work: float
) -> SparseFactor | str:
    try:
        pattern = sparsity.find(data, unbounded)
    except NoPattern as reason:
        return str(reason)
    if (plan := plan_factor(pattern, most_work)) is None:
        return "its factor would fill in; if the run stalls, loosen tol or solve a smaller part"
    colouring = colour(pattern.matrix)
    of_square = None if pattern.square is None else colour(pattern.square)
    if colouring is None or (of_square is None) != (pattern.square is None):
        return "its rows and columns are too long; if the run stalls, loosen tol"
    # A power of two, so that like patterns share a compilation.
    cost = 1 << math.ceil(math.log2(plan.work / (pattern.matrix.nnz + sum(colouring.shape))))
    return sparse_factor(pattern, plan, colouring, cost, of_square)


def _remember(key: Hashable, found: Any) -> None:
    with _lock:
        _found[key] = found
        if len(_found) > _REMEMBERED:
            _found.popitem(last=False)


def _recall(key: Hashable) -> Any:
    with _lock:
        if key in _found:
            _found.move_to_end(key)
        return _found.get(key)


def _digest(arrays: Sequence[Any], most: int | None) -> tuple[bytes | None, ...]:
    def of(array: np.ndarray) -> bytes:
        sample = array.ravel()[:: max(array.size // most, 1) if most else 1]
        return hashlib.sha1(np.ascontiguousarray(sample).data, usedforsecurity=False).digest()

    return tuple(None if is_traced(array) else of(np.asarray(array)) for array in arrays)
