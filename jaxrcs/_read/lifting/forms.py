"""Quadratic forms, as sums of squares. Whether one is convex is a fact about its matrix."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.control import finite
from ..._base.groups import Regular
from ..programs.flow import Flow
from ..programs.program import Eqn, Var
from ..terms.head import Head
from ..terms.products import is_product
from . import atoms
from .context import Context
from .facts import NotConvex

_ROUNDINGS = 8  # times √n: a singular matrix of rounded entries may have such eigenvalues
_LEAST = 1.25  # as a power of eps, what those become: no value feels it, and a derivative can
_MOST_ENTRIES = 1 << 25  # of the matrices


def is_form(flow: Flow, var: Var) -> bool:
    """Whether `var` is quadratic in x, and no plain sum of squares."""
    leaves = Head(flow, var).leaves
    curved = [leaf for leaf in leaves if leaf not in flow.affine]
    is_crossed = len(curved) < len(leaves) or any(leaf not in flow.root for leaf in curved)
    return is_crossed and all(is_product(flow, leaf) for leaf in curved)


class Form:
    """Each entry of `var` as `[a, 1]ᵀ P [a, 1]`, for the last affine `a` on all ways to it."""

    def __init__(self, context: Context, var: Var) -> None:
        self.flow = flow = context.flow
        self.var, self.start = var, flow.x
        wanted = {var}
        for eqn in reversed(flow.between([], [var])):
            wanted = wanted - {*eqn.outs} | {*flow.operands(eqn)}
            last = next(iter(wanted))
            is_small = flow.avals[last].is_real and flow.avals[last].size <= flow.size
            if len(wanted) == 1 and last in flow.affine and is_small:
                self.start = last
                break
        if flow.avals[var].size * flow.avals[self.start].size ** 2 > _MOST_ENTRIES:
            raise NotConvex.at(
                flow.producer[var], "is too large a form to factor; write it as a norm"
            )

    def matrices(self, data: Sequence[Any]) -> Array:
        flow, aval = self.flow, self.flow.avals[self.start]

        def values(a: Array) -> Array:
            return flow.evaluate(data, [self.var], {self.start: a.reshape(aval.shape)})[0].ravel()

        origin, slopes = jnp.zeros(aval.size, aval.dtype), jax.jacrev(values)
        P, q = jax.jacfwd(slopes)(origin) / 2, slopes(origin)[:, None] / 2
        return jnp.block([[P, q.mT], [q, values(origin)[:, None, None]]])

    def is_semidefinite(self, P: Array) -> Array:
        scaled, _ = _equilibrated(P)
        shift = self.slack(P) * jnp.eye(P.shape[-1], dtype=P.dtype)[None]
        return ~jnp.isnan(jnp.linalg.cholesky(scaled + shift, symmetrize_input=False)).any()

    def factor(self, P: Array) -> Array:
        """`F` with `FᵀF = P`. It has a derivative even where the eigenvectors have none."""
        scaled, sizes = _equilibrated(P)
        values, vectors = jnp.linalg.eigh(finite(lax.stop_gradient(scaled)))
        is_null = values <= self.slack(P)
        roots = jnp.sqrt(jnp.where(is_null, float(jnp.finfo(P.dtype).eps) ** _LEAST, values))
        change = vectors.mT @ (scaled - lax.stop_gradient(scaled)) @ vectors
        share = (1 + is_null[:, None].astype(P.dtype) - is_null[:, :, None].astype(P.dtype)) / 2
        rows = roots[:, :, None] * vectors.mT + (share * change / roots[:, :, None]) @ vectors.mT
        return rows * sizes[:, None]

    def slack(self, P: Array) -> float:
        return _ROUNDINGS * P.shape[-1] ** 0.5 * self.flow.data_eps


def form(context: Context, var: Var, side: int) -> Var:
    own, aval = Form(context, var), context.flow.avals[var]
    if not context.facts.presume(
        lambda data: own.is_semidefinite(side * own.matrices(data)[:, :-1, :-1])
    ):
        wanted = "positive" if side > 0 else "negative"
        raise NotConvex.at(
            context.flow.producer[var], f"is a quadratic form that is not {wanted} semidefinite"
        )

    def entries(data: Sequence[Any], a: Array) -> Array:
        return own.factor(side * own.matrices(data)[:, :-1, :-1]) @ a.ravel()

    def squares(data: Sequence[Any], a: Array, unit: Array) -> Array:
        P, a = own.matrices(data), a.ravel()
        squared = atoms.square(entries(data, a), unit).sum(1)
        return (side * squared + 2 * P[:, -1, :-1] @ a + P[:, -1, -1]).reshape(aval.shape)

    return context.graph.emit_with_data(
        squares, own.start, context.unit(own.start, var, 2.0, entries)
    )


def is_never_negative(context: Context, var: Var) -> bool:
    own = Form(context, var)
    return context.facts.presume(lambda data: own.is_semidefinite(own.matrices(data)))


def root(context: Context, var: Var, outer: Eqn) -> Var:
    if not is_never_negative(context, var):
        raise NotConvex.at(outer, "is of a quadratic form that may be negative")
    own, aval, graph = Form(context, var), context.flow.avals[var], context.graph

    def entries(data: Sequence[Any], a: Array) -> Array:
        F = own.factor(own.matrices(data))
        return F[:, :, :-1] @ a.ravel() + F[:, :, -1]

    def without_rounding(data: Sequence[Any], a: Array, written: Array, rows: Array) -> Array:
        """Near a null vector the matrix's last bits decide the written value, and even its sign."""
        P, a = own.matrices(data), jnp.append(a, 1)
        error = own.slack(P) * _equilibrated(P)[1] ** 2 @ a**2
        squares, written = (rows**2).sum(1), written.ravel()
        return jnp.where(abs(written - squares) <= 2 * error, squares, written).reshape(aval.shape)

    rows = graph.emit_with_data(entries, own.start)
    context.rounded_roots[var] = graph.emit_with_data(without_rounding, own.start, var, rows)
    return graph.emit(
        lambda a: atoms.norm2(a.ravel(), Regular(len(a), 1, a.shape[1])).reshape(aval.shape), rows
    )


def _equilibrated(P: Array) -> tuple[Array, Array]:
    """With a unit diagonal; and the sizes that its rows and columns were divided by."""
    sizes = jnp.sqrt(abs(jnp.diagonal(lax.stop_gradient(P), axis1=1, axis2=2)))
    least = float(jnp.finfo(P.dtype).eps) * sizes.max(1, keepdims=True)
    sizes = jnp.where(sizes > 0, sizes, jnp.where(least > 0, least, 1))
    return P / (sizes[:, None] * sizes[:, :, None]), sizes
