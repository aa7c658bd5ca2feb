"""The logarithm of a determinant, which is concave where the matrix is symmetric and definite."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._base.control import irregular
from ..programs.flow import Flow
from ..programs.program import CUSTOM, Eqn, Var
from ..terms.head import Head
from . import spectra
from .context import BELOW, Context, require_side
from .facts import NotConvex
from .signs import affine_parts

_LOGARITHMS, _PLAIN = ("_slogdet_lu", "_slogdet_qr", "_slogdet_small"), ("_det",)
NAMES = frozenset([*_LOGARITHMS, *_PLAIN])


def slogdet(context: Context, var: Var, side: int) -> Var:
    eqn = context.flow.producer[var]
    if eqn.params["name"] not in _LOGARITHMS or var != eqn.outs[1]:
        raise NotConvex.at(eqn, "is neither convex nor concave; its logarithm is concave")
    return _of_definite(context, eqn, side)


def log_of_determinant(context: Context, var: Var, side: int) -> Var | None:
    eqn = context.flow.producer.get(var)
    is_plain = eqn is not None and eqn.op in CUSTOM and eqn.params["name"] in _PLAIN
    return _of_definite(context, eqn, side) if eqn and is_plain else None


def sum_of_logarithms(context: Context, eqn: Eqn, side: int) -> Var | None:
    """Of the eigenvalues, or of the diagonal of a Cholesky factor, if `eqn` is such a sum."""
    flow = context.flow
    log = flow.producer[eqn.ins[0]]
    if log.op != "log" or not context.is_curved(log.ins[0]):
        return None
    (argument,), last = log.ins, len(flow.avals[log.ins[0]].shape) - 1
    leaf, *others = Head(flow, argument).leaves
    maker = flow.producer.get(leaf)
    if others or maker is None or last not in eqn.params["axes"]:
        return None

    def is_diagonal(data: Sequence[Any]) -> Array:
        root = jnp.zeros(*flow.avals[leaf])
        root = 2 + irregular(root).reshape(root.shape)
        (found,) = flow.evaluate(data, [argument], {leaf: root})
        diagonal = jnp.diagonal(root, axis1=-2, axis2=-1)
        return jnp.array(False) if found.shape != diagonal.shape else found == diagonal

    if maker.op == "cholesky" and context.facts.presume(is_diagonal):
        share = 0.5
    elif maker.op == "eigh" and argument == maker.outs[1]:
        share = 1.0
    else:
        return None
    found = _log_determinant(context, maker, side)
    return context.emit(lambda a: share * a[..., None].sum(tuple(eqn.params["axes"])), found)


def _of_definite(context: Context, eqn: Eqn, side: int) -> Var:
    """These functions are finite for other matrices too, so the constraints must rule those out."""
    flow, X = context.flow, eqn.ins[0]

    def is_symmetric(data: Sequence[Any]) -> Array:
        parts = jnp.stack(affine_parts(flow, data, X))
        return context.signs.is_rounding(parts - parts.mT, parts)

    require_side(eqn, side, BELOW)
    if X in flow.affine and not (
        _is_said_symmetric(context, X) or context.facts.presume(is_symmetric)
    ):
        raise NotConvex.at(eqn, "is of a matrix that is not symmetric; take (X + X.T) / 2")
    if X in flow.affine and not any(
        _is_said_definite(context, X, *pair) for pair in context.stated
    ):
        cause = "is of a matrix that may be indefinite; add the constraint eigvalsh(X)[0] >= 0"
        raise NotConvex.at(eqn, cause)
    return _log_determinant(context, eqn, side)


def _log_determinant(context: Context, eqn: Eqn, side: int) -> Var:
    require_side(eqn, side, BELOW)
    aval = context.flow.avals[eqn.ins[0]]
    if context.is_curved(eqn.ins[0]) or not aval.is_real:
        raise NotConvex.at(eqn, "is of no real matrix that is linear in x")

    def atom(X: Array, unit: Array) -> Array:
        X = jnp.tril(X if eqn.params.get("lower", True) else X.mT).reshape(-1, *aval.shape[-2:])
        return spectra.log_determinant(X + jnp.tril(X, -1).mT, unit).reshape(aval.shape[:-2])

    return context.emit(atom, eqn.ins[0], context.unit(eqn.ins[0], eqn.outs[0]))


def _is_said_symmetric(context: Context, X: Var) -> bool:
    flow = context.flow
    swapped = (eqn.outs[0] for eqn in flow.eqns if eqn.op == "transpose" and eqn.ins == (X,))
    is_matrix = len(flow.avals[X].shape) == 2
    return is_matrix and any((X, each) in context.stated for each in swapped)


def _is_said_definite(context: Context, X: Var, limit: Var, least: Var) -> bool:
    """Whether `limit ≤ least` puts the least eigenvalue of X at zero or above."""
    flow = context.flow
    spectrum = next((eqn for eqn in flow.between([], [least]) if eqn.op == "eigh"), None)
    if spectrum is None or limit in flow.varying or spectrum.ins[0] not in flow.affine:
        return False
    values = spectrum.outs[1]
    if flow.avals[spectrum.ins[0]] != flow.avals[X] or not _only_reads(flow, least, values):
        return False

    def says_so(data: Sequence[Any]) -> Array:
        own, stated = (jnp.stack(affine_parts(flow, data, var)) for var in (X, spectrum.ins[0]))
        ranks = jnp.broadcast_to(
            jnp.arange(own.shape[-1], dtype=own.dtype), flow.avals[values].shape
        )
        seen, bound = flow.evaluate(data, [least, limit], {values: ranks})
        reads_least = (seen == 0).sum() == ranks[..., 0].size
        is_same = context.signs.is_rounding((own + own.mT) / 2 - stated, own).all()
        return is_same & reads_least & jnp.all(bound >= 0)

    return context.facts.presume(says_so)


def _only_reads(flow: Flow, var: Var, values: Var) -> bool:
    """Whether each entry of `var` is one of the `values`."""
    ops = {"slice", "squeeze", "reshape", "reduce_min"}
    return all(eqn.op in ops for eqn in flow.between([values], [var]))
