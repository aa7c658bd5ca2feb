"""The block interface behind every kind of matrix, and the primitive that `A @ x` traces to."""

import abc
import functools
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from .._base.types import Block, Count, Point, Rows
from .._execute import rules


class Operator(eqx.Module):
    """A matrix known by its products. Write `A @ x` and `y @ A`, as with an array.

    The methods are the solvers' side of it and are private. A block is the columns
    `start : start + width`, and lies inside the matrix.
    """

    __array_ufunc__ = None  # makes numpy hand `y @ A` over to us

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def _mv(self, x: Point) -> Rows:
        """`A @ x`."""

    @abc.abstractmethod
    def _rmv(self, y: Rows) -> Point:
        """`A.T @ y`."""

    @abc.abstractmethod
    def _block_mv(self, start: Count, step: Block) -> Rows:
        """`A[:, block] @ step`."""

    @abc.abstractmethod
    def _block_rmv(self, start: Count, width: int, y: Rows) -> Block:
        """`A[:, block].T @ y`."""

    @abc.abstractmethod
    def _squared_norms(self, weights: Rows) -> Point:
        """`(A * A).T @ weights`."""

    @property
    def _cost(self) -> int:
        """About how many numbers one full product reads."""
        return self.shape[0] * self.shape[1]

    def __matmul__(self, x: ArrayLike) -> Array:
        return _product(self, jnp.asarray(x), transpose=False)

    def __rmatmul__(self, y: ArrayLike) -> Array:
        return _product(self, jnp.asarray(y).T, transpose=True).T

    def __getitem__(self, index: Any) -> NoReturn:
        raise TypeError("An operator cannot be indexed. Pick the rows before as_operator.")

    __iter__ = None  # or numpy and JAX would take it for a sequence

    @property
    def T(self) -> "Transposed":
        return Transposed(self)


class Transposed(eqx.Module):
    """`A.T`, for `A.T @ y` and `x @ A.T`."""

    T: Operator
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.T.shape[::-1]

    def __matmul__(self, y: ArrayLike) -> Array:
        return (jnp.asarray(y).T @ self.T).T

    def __rmatmul__(self, x: ArrayLike) -> Array:
        return (self.T @ jnp.asarray(x).T).T


def _product(operator: Operator, x: Array, transpose: bool) -> Array:
    size = operator.shape[0 if transpose else 1]
    if x.ndim not in (1, 2) or x.shape[0] != size:
        raise ValueError(
            f"A matrix of shape {operator.shape} cannot multiply an array of shape {x.shape}. "
            f"Give it a vector of length {size}."
        )
    if x.ndim == 2:
        return jax.vmap(lambda column: _product(operator, column, transpose), 1, 1)(x)
    if jnp.iscomplexobj(x):
        return _product(operator, x.real, transpose) + 1j * _product(operator, x.imag, transpose)
    leaves, tree = jax.tree.flatten(operator)
    x = x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
    return product_p.bind(x, *leaves, tree=tree, transpose=transpose)


# A primitive keeps the product in one piece in the user's jaxpr, where the solver can find it.
product_p = Primitive("jaxrcs_product")


def _apply(x: Array, *leaves: Array, tree: Any, transpose: bool) -> Array:
    operator = tree.unflatten(leaves)
    return (operator._rmv(x) if transpose else operator._mv(x)).astype(x.dtype)


def _shape(x: Any, *leaves: Any, tree: Any, transpose: bool) -> Any:
    return jax.core.ShapedArray((tree.unflatten(leaves).shape[int(transpose)],), x.dtype)


def _jvp(primals: Any, tangents: Any, **params: Any) -> tuple[Array, Array]:
    parts = []
    for i, tangent in enumerate(tangents):
        if isinstance(tangent, ad.Zero):
            continue

        def in_leaf(leaf: Array, i: int = i) -> Array:
            return _apply(*primals[:i], leaf, *primals[i + 1 :], **params)

        if i == 0:
            parts.append(product_p.bind(tangent, *primals[1:], **params))
        else:
            parts.append(jax.jvp(in_leaf, (primals[i],), (tangent,))[1])
    return product_p.bind(*primals, **params), sum(parts[1:], parts[0])


def _transpose(y: Any, x: Any, *leaves: Array, tree: Any, transpose: bool) -> list[Array | None]:
    pulled = product_p.bind(ad.instantiate_zeros(y), *leaves, tree=tree, transpose=not transpose)
    return [pulled, *(None for _ in leaves)]


def _batch(args: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    return jax.vmap(lambda *each: _apply(*each, **params), tuple(axes))(*args), 0


@rules.rule(product_p.name)
def _on_numpy(eqn: Any, nested: Any) -> Any:
    operands = [atom.aval for atom in eqn.invars]
    return rules.expanded(functools.partial(_apply, **eqn.params), operands, nested)


product_p.def_impl(jax.jit(_apply, static_argnames=("tree", "transpose")))
product_p.def_abstract_eval(_shape)
mlir.register_lowering(product_p, mlir.lower_fun(_apply, multiple_results=False))
ad.primitive_jvps[product_p] = _jvp
ad.primitive_transposes[product_p] = _transpose
batching.primitive_batchers[product_p] = _batch
