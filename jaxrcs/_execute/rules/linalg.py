"""Products, and factorisations by the LAPACK routines that XLA calls too. A failure gives NaN."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.linalg

from .table import Function, Nested, operand, result, rule


@rule("dot_general")
def _dot(eqn: Any, nested: Nested) -> Function | None:
    (left_summed, right_summed), (left_batch, right_batch) = eqn.params["dimension_numbers"]
    left, right, out = operand(eqn), operand(eqn, 1), result(eqn)
    if not (np.can_cast(left.dtype, out.dtype) and np.can_cast(right.dtype, out.dtype)):
        return None
    left_free = [i for i in range(left.ndim) if i not in (*left_summed, *left_batch)]
    right_free = [i for i in range(right.ndim) if i not in (*right_summed, *right_batch)]

    def as_matrices(shape: Sequence[int], *groups: Sequence[int]) -> Function:
        order = [axis for group in groups for axis in group]
        sizes = [math.prod(shape[axis] for axis in group) for group in groups]
        sizes = sizes if left_batch else sizes[1:]
        return lambda a: a.astype(out.dtype, copy=False).transpose(order).reshape(sizes)

    first = as_matrices(left.shape, left_batch, left_free, left_summed)
    second = as_matrices(right.shape, right_batch, right_summed, right_free)
    # With nothing to add up, BLAS scales a vector, and so makes 0 of 0 × inf.
    is_outer = math.prod(left.shape[axis] for axis in left_summed) == 1
    multiply = np.multiply if is_outer else np.matmul if left_batch else np.dot
    return lambda a, b: multiply(first(a), second(b)).reshape(out.shape)


def _routine(name: str, eqn: Any) -> Function:
    find = scipy.linalg.get_blas_funcs if name == "trsm" else scipy.linalg.get_lapack_funcs
    return find(name, dtype=operand(eqn).dtype)


def _takes(eqn: Any) -> bool:
    return operand(eqn).dtype in (np.float32, np.float64) and all(
        atom.aval.size for atom in eqn.invars
    )


def _for_each_matrix(function: Function, eqn: Any) -> Function:
    """`function` returns a list of results, or None if it fails."""
    batch, outs = operand(eqn).shape[:-2], [var.aval for var in eqn.outvars]

    def of_one(*matrices: Any) -> Sequence[Any]:
        found = function(*matrices)
        return found or [np.full(out.shape[len(batch) :], np.nan, out.dtype) for out in outs]

    def of_all(*arrays: Any) -> Sequence[Any]:
        found = map(of_one, *(a.reshape(-1, *a.shape[-2:]) for a in arrays))
        stacks = map(np.array, zip(*found, strict=True))
        return [stack.reshape(out.shape) for stack, out in zip(stacks, outs, strict=True)]

    each = of_all if batch else of_one
    return each if eqn.primitive.multiple_results else lambda *arrays: each(*arrays)[0]


@rule("cholesky")
def _cholesky(eqn: Any, nested: Nested) -> Function | None:
    potrf = _routine("potrf", eqn)

    def factor(a: Any) -> list[Any] | None:
        root, failed = potrf(a, lower=True, clean=False)
        return None if failed else [root]

    return _for_each_matrix(factor, eqn) if _takes(eqn) else None


@rule("jaxrcs_kernel")
def _kernel(eqn: Any, nested: Nested) -> Function | None:
    """The twin of the dense factorisation is quicker here, where LAPACK has only one thread."""
    if eqn.params["name"] != "cholesky":
        return None
    twin = functools.partial(eqn.params["twin"], eqn.params["shapes"], eqn.params["option"])
    return nested(jax.make_jaxpr(twin)(operand(eqn)))


@rule("triangular_solve")
def _triangular_solve(eqn: Any, nested: Nested) -> Function | None:
    trsm, params = _routine("trsm", eqn), eqn.params
    how = not params["left_side"], params["lower"], params["transpose_a"], params["unit_diagonal"]
    solve = _for_each_matrix(lambda a, b: [trsm(1.0, a, b, *map(int, how))], eqn)
    return solve if _takes(eqn) and operand(eqn).ndim == operand(eqn, 1).ndim else None


@rule("qr")
def _qr(eqn: Any, nested: Nested) -> Function | None:
    mode: Any = "complete" if eqn.params["full_matrices"] else "reduced"
    if not _takes(eqn) or eqn.params["pivoting"]:
        return None
    return lambda a: np.linalg.qr(a, mode)


@rule("eigh")
def _eigh(eqn: Any, nested: Nested) -> Function | None:
    syevd, lower = _routine("syevd", eqn) if _takes(eqn) else None, eqn.params["lower"]
    if syevd is None or eqn.params["subset_by_index"] or eqn.params["algorithm"]:
        return None

    def decompose(a: Any) -> list[Any] | None:
        values, vectors, failed = syevd(a, lower=lower)
        return None if failed else [vectors, values]

    return _for_each_matrix(decompose, eqn)


@rule("svd")
def _svd(eqn: Any, nested: Nested) -> Function | None:
    gesdd, params = _routine("gesdd", eqn), eqn.params
    if not _takes(eqn) or params["subset_by_index"] or params["algorithm"]:
        return None

    def decompose(a: Any) -> list[Any] | None:
        if not np.isfinite(a).all():  # LAPACK may never return
            return None
        u, s, vt, failed = gesdd(
            a, compute_uv=params["compute_uv"], full_matrices=params["full_matrices"]
        )
        return None if failed else [s, u, vt][: len(eqn.outvars)]

    return _for_each_matrix(decompose, eqn)
