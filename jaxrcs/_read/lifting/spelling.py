"""Bring calls, branches and loops, and the rarer functions, to the primitives that have rules."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view

from ..._execute.jaxprs import opened
from ..programs.flow import Flow
from ..programs.program import CUSTOM, Eqn, Var, split_inputs
from ..terms.kinks import is_kink, is_square
from . import determinants, loops
from .facts import NotConvex
from .graph import Graph

_Function = Callable[..., Any]
_MOST_ROUNDS = 32  # each opens one level of calls, branches and loops
_MOST_ROWS = 1 << 22  # of all windows together, so that the pooling of a network is passed over


def respelt(flow: Flow, only_kinks: bool) -> Flow:
    """With `only_kinks`, smooth functions keep their spelling and their derivative rules."""

    def spellings(flow: Flow) -> list[tuple[Eqn, _Function]]:
        eqns = flow.between([], flow.program.outs[only_kinks:])
        eqns = [eqn for eqn in eqns if not only_kinks or (eqn.op in CUSTOM and is_kink(flow, eqn))]
        return [(eqn, function) for eqn in eqns if (function := _spelling(flow, eqn))]

    rounds = itertools.count()
    while found := spellings(flow):
        if next(rounds) == _MOST_ROUNDS:
            raise NotConvex.at(found[0][0], "calls itself, or is nested too deeply to be read")
        graph = Graph(flow)
        graph.keep_custom = True
        for eqn, function in found:
            results = graph.call(function, _squared_modulus(flow, eqn) or eqn.ins, eqn.source)
            graph.aliases.update(zip(eqn.outs, results, strict=True))
        flow = Flow(graph.program(flow.x, flow.program.outs))
    return flow


def _spelling(flow: Flow, eqn: Eqn) -> _Function | None:
    """The values define the problem, whatever derivative a custom function has."""
    if flow.is_linear(eqn):
        return None
    if eqn.op in CUSTOM:
        name, own = eqn.params["name"], eqn.params["function"]
        if name == "xlogy" and eqn.ins[0] not in flow.varying:
            return lambda a, b, *_: a * jnp.log(jnp.where(a == 0, 1, b))
        if name in _NAMED:
            return lambda *values: _NAMED[name](*split_inputs(eqn, values)[0])
        if name in determinants.NAMES:
            return None
        return lambda *values: own(*split_inputs(eqn, values)[:2])
    if _squared_modulus(flow, eqn):
        return lambda z: z.real**2 + z.imag**2
    if eqn.op == "cond" and eqn.ins[0] not in flow.varying:
        return lambda *values: _selected(eqn.params["branches"], *values)
    if eqn.op in _WINDOWS:
        return _by_windows(flow.avals[eqn.ins[0]].shape, _WINDOWS[eqn.op], **eqn.params)
    if eqn.op == "scan":
        return loops.without_loop(flow, eqn)
    if eqn.op == "pow" and eqn.ins[1] in flow.varying:
        return lambda base, exponent: jnp.exp(jnp.log(base) * exponent)
    return _FUNCTIONS.get(eqn.op)


def _squared_modulus(flow: Flow, eqn: Eqn) -> Sequence[Var]:
    """The complex `z`, if `eqn` is `abs(z) ** 2`. As a sum of squares, that needs no cone."""
    inner = flow.producer.get(eqn.ins[0]) if is_square(eqn) else None
    is_modulus = inner and inner.op == "abs" and flow.avals[inner.ins[0]].dtype.kind == "c"
    return inner.ins if inner and is_modulus else ()


def _selected(branches: Sequence[Any], index: Array, *operands: Array) -> list[Array]:
    """A branch that is not taken gets ones, so that it asks nothing of x."""
    results = [
        jax.core.eval_jaxpr(
            *opened(branch), *(jnp.where(index == i, a, jnp.ones_like(a)) for a in operands)
        )
        for i, branch in enumerate(branches)
    ]
    return [jax.lax.select_n(index, *cases) for cases in zip(*results, strict=True)]


def _by_windows(shape: Sequence[int], extreme: _Function, **params: Any) -> _Function | None:
    """A rolling maximum or minimum, from the entries of each window side by side."""
    is_plain = set(params["base_dilation"]) == {1} and np.min(params["padding"]) >= 0
    if not is_plain or math.prod([*shape, *params["window_dimensions"]]) > _MOST_ROWS:
        return None
    places = np.pad(
        np.arange(math.prod(shape)).reshape(shape), params["padding"], constant_values=-1
    )
    spans = (np.array(params["window_dimensions"]) - 1) * params["window_dilation"] + 1
    steps = (*params["window_strides"], *params["window_dilation"])
    windows = sliding_window_view(places, tuple(spans))[tuple(slice(None, None, k) for k in steps)]
    windows = windows.reshape(*windows.shape[: len(shape)], -1)
    windows = np.where(windows < 0, windows.max(-1, keepdims=True), windows)  # padding never wins
    return None if (windows < 0).any() else lambda a: extreme(a.ravel()[windows], -1)


_WINDOWS: dict[str, _Function] = {"reduce_window_max": jnp.max, "reduce_window_min": jnp.min}
_NAMED: dict[str, _Function] = {
    "logaddexp": lambda a, b: jnp.log(jnp.exp(a) + jnp.exp(b)),
    "logaddexp2": lambda a, b: jnp.log(jnp.exp2(a) + jnp.exp2(b)) / math.log(2),
    "xlogy": lambda a, b: a * jnp.log(b),
    "xlog1py": lambda a, b: a * jnp.log(1 + b),
    "_xlogx": lambda a: a * jnp.log(a),
}
_FUNCTIONS: dict[str, _Function] = {
    "clamp": lambda low, a, high: jnp.minimum(jnp.maximum(a, low), high),
    "cosh": lambda a: (jnp.exp(a) + jnp.exp(-a)) / 2,
    "exp2": lambda a: jnp.exp(math.log(2) * a),
    "expm1": lambda a: jnp.exp(a) - 1,
    "log1p": lambda a: jnp.log(1 + a),
    "log2": lambda a: jnp.log(a) / math.log(2),
    "rsqrt": lambda a: a**-0.5,
}
