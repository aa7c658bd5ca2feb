"""Sorted entries, eigenvalues and singular values. A sum of them is convex if its weights rise."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..programs.flow import Flow
from ..programs.program import Eqn, Var, needed
from ..terms.routing import found_labels
from . import atoms, spectra
from .context import ABOVE, BELOW, Context, require_side
from .facts import NotConvex, Question

_PLACES = {"sort": 0, "top_k": 0, "svd": 0, "eigh": 1}  # of the ordered values, among the results


def is_ranked(flow: Flow, var: Var) -> bool:
    eqn = flow.producer.get(var)
    if eqn is None or eqn.op not in _PLACES or eqn.outs[_PLACES[eqn.op]] != var:
        return False
    is_whole = eqn.params.get("subset_by_index") is None and eqn.params.get(
        "sort_eigenvalues", True
    )
    return is_whole and flow.operands(eqn) == [eqn.ins[0]]


class Ranked:
    """The values in `rows` of `length`, in rising order. A `top_k` has only the last of them."""

    def __init__(self, flow: Flow, var: Var) -> None:
        self.flow, self.var, self.eqn = flow, var, flow.producer[var]
        eqn, self.aval = self.eqn, flow.avals[var]
        self.axis = eqn.params.get("dimension", eqn.params.get("axis", -1)) % len(self.aval.shape)
        self.rows, self.falls = (
            self.aval.size // self.aval.shape[self.axis],
            eqn.op in ("top_k", "svd"),
        )
        self.is_spectrum = eqn.op in ("svd", "eigh")
        self.length = flow.avals[var if self.is_spectrum else eqn.ins[0]].shape[self.axis]

    def rising(self, weights: Array) -> Array:
        """An array like the values, as (rows, length)."""
        weights = jnp.moveaxis(weights, self.axis, -1).reshape(self.rows, -1)
        weights = weights[:, ::-1] if self.falls else weights
        return jnp.pad(weights, ((0, 0), (self.length - weights.shape[1], 0)))

    def weighted(
        self, context: Context, weights: Question, side: int, is_hidden: bool = False
    ) -> Var:
        """A bound on each row's sum under such `weights`. If they are hidden, each may differ."""
        eqn, facts, is_rounding = self.eqn, context.facts, context.signs.is_rounding

        def rises(data: Sequence[Any]) -> Array:
            own = side * weights(data)
            steps = jnp.diff(own, axis=1, prepend=0)
            return jnp.where(is_rounding(steps, own), steps - jax.lax.stop_gradient(steps), steps)

        is_step = facts.peek(lambda data: (rises(data) != 0).any(0)).copy()
        if is_hidden:
            is_step[self.length - self.aval.shape[self.axis] :] = True
        first = int(eqn.op != "svd")  # singular values need their least weight to be positive too
        if not facts.presume(
            lambda d: jnp.where(is_step[None], rises(d) >= 0, rises(d) == 0)[:, first:]
        ):
            cause = "has weights that do not rise towards its largest, as in a median or a minimum"
            raise NotConvex.at(eqn, cause)
        has_base = not facts.presume(lambda data: rises(data)[:, 0] == 0) or bool(is_step[0])
        starts = 1 + np.flatnonzero(is_step[1:])
        argument = self._argument(context, weights, side)

        def total(data: Sequence[Any], a: Array) -> Array:
            steps = rises(data)
            if self.is_spectrum:
                return side * self._of_spectrum(a, steps, [0] * has_base + starts.tolist())
            a = jnp.moveaxis(a, self.axis, -1).reshape(self.rows, -1)
            found: Any = (
                spectra.sums_of_largest(a, steps[:, starts], self.length - starts)
                if starts.size
                else 0
            )
            return side * (found + steps[:, 0] * a.sum(1) if has_base or not starts.size else found)

        return context.graph.emit_with_data(total, argument)

    def _argument(self, context: Context, weights: Question, side: int) -> Var:
        operand = self.eqn.ins[0]
        if context.is_smooth and self.is_spectrum:
            raise NotConvex.at(self.eqn, "needs a cone")
        if not context.is_curved(operand):
            return operand

        def has_sign(sign: int, data: Sequence[Any]) -> Array:
            return sign * weights(data) >= 0

        for sign in () if self.is_spectrum else (1, -1):
            if context.facts.presume(functools.partial(has_sign, sign)):
                return context.bound(operand, sign * side)
        if context.is_smooth:
            return operand
        raise NotConvex.at(self.eqn, "is of values that are not linear in x")

    def _of_spectrum(self, X: Array, rises: Array, starts: Sequence[int]) -> Array:
        X = X.reshape(self.rows, *X.shape[-2:])
        if self.eqn.op == "eigh":
            X = jnp.tril(X if self.eqn.params["lower"] else X.mT)
            X += jnp.tril(X, -1).mT.conj()
        copies = 1 + jnp.iscomplexobj(X)
        X = spectra.as_real(X) if copies > 1 else X
        is_singular, found = self.eqn.op == "svd", jnp.zeros(self.rows, X.dtype)
        whole, of_trace = spectra.dilation(X) if is_singular else X, rises[:, 0]
        for start in starts:
            count, rise = self.length - start, rises[:, start]
            if is_singular and start == 0 and count > 1:
                found += rise * spectra.nuclear_norm(X) / copies
            elif not is_singular and start == 1 and count > 1:  # all but the least
                found, of_trace = found + rise * spectra.largest_eigenvalues(-X, 1), of_trace + rise
            elif is_singular or start:
                share = copies if count > 1 else 1
                found += rise * spectra.largest_eigenvalues(whole, count * share) / share
        return found if is_singular else found + of_trace * spectra.trace(X) / copies

    def extreme(self, context: Context, side: int) -> Var:
        """A bound from above on each row's largest value, or from below on its least."""
        weights = np.zeros((self.rows, self.length), self.aval.dtype)
        weights[:, -1 if side == ABOVE else 0] = 1
        return self.weighted(context, lambda data: jnp.asarray(weights), side)


class _Weights:
    """Those that a linear function gives to the ranked values."""

    def __init__(self, context: Context, ranked: Ranked, var: Var) -> None:
        self.ranked, self.var, flow = ranked, var, context.flow
        weighting = (e for e in flow.between([ranked.var], [var]) if e.op not in ("add", "sub"))
        factors = flow.data_of(e for e in weighting if not flow.affine.issuperset(e.outs))
        sources = {*factors, *(each for eqn in needed(flow.eqns, factors) for each in eqn.ins)}
        arrays = [
            each for each in sources.intersection(flow.program.consts) if flow.avals[each].size > 1
        ]
        self.is_hidden = context.facts.depends_on_traced(flow, arrays)

    def __call__(self, data: Sequence[Any], cotangent: Array | None = None) -> Array:
        flow, ranked = self.ranked.flow, self.ranked
        zeros = jnp.zeros(*ranked.aval)
        found, pull = jax.vjp(lambda a: self.rest(data, jnp.zeros(flow.size, flow.dtype), a), zeros)
        return ranked.rising(
            pull(jnp.ones_like(found) if cotangent is None else cotangent.reshape(found.shape))[0]
        )

    def rest(self, data: Sequence[Any], x: Array, values: Array) -> Array:
        flow = self.ranked.flow
        return flow.evaluate(data, [self.var], {flow.x: x, self.ranked.var: values})[0]

    def routes(self, data: Sequence[Any]) -> tuple[Array, Array]:
        """The result that each row goes to, and whether it goes to no other."""
        aval, shape = self.ranked.flow.avals[self.var], (self.ranked.rows, -1)
        labels, is_single = found_labels(lambda a: self(data, a).ravel(), aval.size, aval.dtype)
        labels = labels.reshape(shape)
        least = labels.min(1, keepdims=True)
        return least[:, 0], is_single & ((labels == least) | (labels == aval.size)).all()


def linear_in_ranks(context: Context, var: Var, leaf: Var, side: int) -> Var | None:
    """A bound on a value that is linear in x and in the ranked `leaf`. None if it parts a row."""
    flow, ranked = context.flow, Ranked(context.flow, leaf)
    weights, aval = _Weights(context, ranked, var), flow.avals[var]
    if aval.size > ranked.rows:
        return None
    if aval.size > 1 and not context.facts.presume(lambda data: weights.routes(data)[1]):
        return None

    def total(data: Sequence[Any], rows: Array, x: Array) -> Array:
        rest = weights.rest(data, x, jnp.zeros(*ranked.aval))
        if aval.size == 1:
            return rest + rows.sum()
        return rest + jax.ops.segment_sum(rows, weights.routes(data)[0], aval.size).reshape(
            aval.shape
        )

    return context.graph.emit_with_data(
        total, ranked.weighted(context, weights, side, weights.is_hidden), flow.x
    )


def is_of_spectrum(flow: Flow, eqn: Eqn) -> bool:
    """Whether `eqn` takes the extreme of each row of ranked values, or the largest size."""
    if eqn.op not in ("reduce_max", "reduce_min"):
        return False
    var = _past_abs(flow, eqn)
    return is_ranked(flow, var) and Ranked(flow, var).axis in eqn.params["axes"]


def extreme_of_spectrum(context: Context, eqn: Eqn, side: int) -> Var:
    flow = context.flow
    require_side(eqn, side, ABOVE if eqn.op == "reduce_max" else BELOW)
    ranked = Ranked(flow, _past_abs(flow, eqn))
    ends = [ranked.extreme(context, side)]
    if ranked.var != eqn.ins[0] and ranked.eqn.op != "svd":
        ends.append(context.emit(jnp.negative, ranked.extreme(context, BELOW)))
    shape = [1 if axis == ranked.axis else n for axis, n in enumerate(ranked.aval.shape)]

    def extreme(*ends: Array) -> Array:
        stacked = side * jnp.concatenate([end.reshape(shape) for end in ends], ranked.axis)
        if stacked.size == flow.avals[eqn.outs[0]].size:
            return ends[0].reshape(flow.avals[eqn.outs[0]].shape)
        return side * atoms.greatest_along(stacked, tuple(eqn.params["axes"]))

    return context.emit(extreme, *ends)


def extreme_below(context: Context, var: Var, side: int, limit: Var) -> Var | None:
    """If `var` is ranked, the comparison that all of `side × var` is below an even `limit`."""
    if not is_ranked(context.flow, var) or (
        context.is_smooth and Ranked(context.flow, var).is_spectrum
    ):
        return None
    ranked = Ranked(context.flow, var)
    if ranked.eqn.op == "top_k" and side == BELOW:
        return None
    end = -1 if (side == ABOVE) != ranked.falls else 0
    found = context.emit(
        lambda a, limit: side * a <= jnp.moveaxis(limit, ranked.axis, 0)[end].ravel(),
        ranked.extreme(context, side),
        limit,
    )
    context.masked.add(found)
    return found


def _past_abs(flow: Flow, eqn: Eqn) -> Var:
    inner = flow.producer.get(eqn.ins[0])
    return inner.ins[0] if inner and inner.op == "abs" and eqn.op == "reduce_max" else eqn.ins[0]
