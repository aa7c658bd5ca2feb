"""The paper's three applications. Each returns a `Composite` that knows where to start.

`A` is anything that `operators.as_operator` takes: dense, sparse, matrix-free or on disk.
"""

from collections.abc import Callable
from typing import Any, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .. import losses, penalties
from .._base.arrays import as_numbers, is_real, working_dtype
from .._base.control import is_traced, when
from .._base.problem import Composite, as_pytree
from .._base.types import Point, PyTree, Rows, Scalar
from .._read.recognise import recognise
from ..operators import as_operator
from . import _spectral

__all__ = ["phase_retrieval", "robust_regression", "spectral_start", "svm"]

_LOSSES = [getattr(losses, name) for name in losses.__all__]


def svm(A: Any, labels: ArrayLike, l2: Any, *, sample_weight: ArrayLike | None = None) -> Composite:
    """`mean(max(0, 1 − labels ∘ A x)) + l2 ‖x‖² / 2`, for labels of −1 and +1.

    With `sample_weight` the mean is weighted.
    """
    A = as_operator(A)
    labels = _per_row("labels", labels, A)
    if is_traced(labels):
        labels = jnp.where(abs(labels) == 1, labels, jnp.nan)
    elif getattr(labels, "is_fully_addressable", True) and (abs(np.asarray(labels)) != 1).any():
        raise ValueError(
            f"labels must be −1 or +1, got {np.unique(labels)[:5]}. "
            "Convert them with np.where(labels == positive_label, 1, -1)."
        )
    h = _mean_of(losses.hinge, sample_weight, A)
    return _Model(h, Partial(_margins, A, labels), penalties.l2(l2))


def robust_regression(
    A: Any,
    b: ArrayLike,
    loss: Callable[[Array], Array] = losses.absolute,
    penalty: Callable[[Point], Any] | None = None,
    *,
    sample_weight: ArrayLike | None = None,
) -> Composite:
    """`mean(loss(b − A x)) + penalty(x)`, for any elementwise `loss`.

    With `sample_weight` the mean is weighted.

    >>> from jaxrcs import solve
    >>> A, b = np.ones((5, 1)), [1, 2, 3, 4, 50]
    >>> upper = robust_regression(A, b, lambda r: losses.quantile(r, 0.7))
    >>> round(float(solve(upper).x[0]), 2)
    4.0
    """
    A = as_operator(A)
    h = _mean_of(loss, sample_weight, A)
    return _Model(h, Partial(_residuals, A, _per_row("b", b, A)), penalty)


def phase_retrieval(A: Any, intensities: ArrayLike) -> Composite:
    """`mean(| |A x|² − intensities |)`, which determines `x` up to its sign.

    With a dense complex `A`, `x` is complex, and is determined up to a common phase.

    Without `x0` it starts from `spectral_start`. So it does from zero, which is a local maximum,
    unless the method is an explicit `RCS`.
    """
    A = _real_or_complex(A)
    phi = Partial(_misfits, A, _per_row("intensities", intensities, A))
    return _PhaseRetrieval(_mean_of(losses.absolute, None, A), phi)


def spectral_start(A: Any, intensities: ArrayLike) -> Point:
    """An estimate of `±x` from `intensities ≈ |A x|²` that tolerates outliers."""
    A = _real_or_complex(A)
    return _spectral.spectral_start(A, _per_row("intensities", intensities, A))


def _real_or_complex(A: Any) -> Any:
    A = np.asarray(A) if isinstance(A, list) else A
    if isinstance(A, np.ndarray | jax.Array) and A.ndim == 2 and A.dtype.kind == "c":
        return jnp.asarray(as_numbers("The matrix", A))
    return as_operator(A)


class _Model(Composite):
    """`phi` is a `Partial` of the matrix and one value per row."""

    def __init__(self, h: Partial, phi: Partial, penalty: Any) -> None:
        super().__init__(h, phi, penalty=penalty)

    def _start(self, x0: PyTree) -> PyTree:
        A, per_row = self.phi.args  # type: ignore[attr-defined]
        if x0 is None:
            return np.zeros(A.shape[1], A.dtype if _spectral.is_complex(A) else per_row.dtype)
        if not eqx.is_array(x0) or x0.shape != A.shape[1:]:
            raise ValueError(
                f"A has {A.shape[1]} columns, but x0 has shape {jax.tree.map(np.shape, x0)}. "
                "Give one entry per column, or leave x0 out."
            )
        return x0

    def _self_contained(self, dtype: Any) -> tuple[Callable[..., Composite], PyTree] | None:
        """Our functions read only their arguments. A user's loss may read anything, so it alone is
        traced anew; so is one with parameters, whose fault would not raise if they were traced."""
        h, phi, penalty = self.h, self.phi, self.penalty
        if not (
            _is_one_of(h, _mean)
            and _is_one_of(phi, _margins, _residuals, _misfits)
            and (penalty is None or type(penalty) is penalties.Penalty)
            and self.subgradient is None
            and self.constraints is None
        ):
            return None
        (loss, weights), (A, per_row) = h.args, phi.args
        if not _is_one_of(loss, *_LOSSES) or loss.args or loss.keywords:
            dtype = jnp.result_type(dtype, per_row, getattr(A, "dtype", dtype))
            if (known := recognise(loss, jax.ShapeDtypeStruct(per_row.shape, dtype))) is None:
                return None
            h = Partial(_mean, Partial(known), weights)
        return _Model, (h, phi, penalty)


class _PhaseRetrieval(_Model):
    def __init__(self, h: Partial, phi: Partial) -> None:
        super().__init__(h, phi, None)

    def _start(self, x0: PyTree) -> PyTree:
        x0 = super()._start(x0)
        data = jax.lax.stop_gradient(self.phi.args)  # type: ignore[attr-defined]
        if _spectral.is_complex(data[0]):
            x0 = x0 + 0j
        dtype = jnp.result_type(x0, 0.0)

        def start() -> Point:
            return _spectral.spectral_start(*data).astype(dtype)

        if is_traced(x0):
            zero = (x0 == 0).all()
            return jnp.where(zero, when(zero, start, jnp.zeros(x0.shape, dtype)), x0)
        return x0 if np.any(np.asarray(x0)) else start()


def _is_one_of(function: Any, *ours: Any) -> TypeGuard[Partial]:
    return isinstance(function, Partial) and any(function.func is each for each in ours)


def _margins(A: Any, labels: Rows, x: Point) -> Rows:
    return 1 - labels * (A @ x)


def _residuals(A: Any, b: Rows, x: Point) -> Rows:
    return b - A @ x


def _misfits(A: Any, intensities: Rows, x: Point) -> Rows:
    return _spectral.intensity(A @ x) - intensities


def _mean(loss: Callable[[Array], Array], weights: Rows | None, r: Rows) -> Scalar:
    values = loss(r)
    if jnp.shape(values) != r.shape:
        raise ValueError(
            f"loss must return one value per residual, shape {r.shape}, but returned shape "
            f"{jnp.shape(values)}. Leave out the sum or mean."
        )
    if weights is None:
        return values.mean()
    return (jnp.where(weights >= 0, weights, jnp.nan) / weights.sum() * values).sum()


def _mean_of(loss: Callable[[Array], Array], weights: ArrayLike | None, A: Any) -> Partial:
    if weights is not None:
        weights = _per_row("sample_weight", weights, A)
        if isinstance(weights, np.ndarray) and not (weights.min() >= 0 and weights.max() > 0):
            raise ValueError("sample_weight must be nonnegative, and not all zero.")
    return Partial(_mean, as_pytree("loss", loss), weights)


def _per_row(name: str, values: Any, A: Any) -> Any:
    values = as_numbers(name, values)
    if values.shape != A.shape[:1] or not is_real(values.dtype):
        raise ValueError(
            f"{name} must hold one real number for each of the {A.shape[0]} rows of A, but has "
            f"shape {values.shape} and dtype {values.dtype}. Flatten a column with .ravel()."
        )
    like = np.finfo(jnp.result_type(getattr(A, "dtype", float), np.float32)).dtype
    dtype = working_dtype(values.dtype, like)
    return values if values.dtype == dtype else values.astype(dtype)
