"""Which result of a linear function each entry of its leaves goes to, where each goes to one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.control import irregular, ratio
from ..._base.types import Flag
from .head import Head


def known_labels(head: Head) -> list[np.ndarray] | None:
    """For each leaf, the entry of the output that its entries go to, if no data decide that."""
    flow, aval = head.flow, head.flow.avals[head.output]
    if aval.size == 1:
        return [np.zeros(flow.avals[leaf].shape, np.int32) for leaf in head.leaves]
    found = {head.output: np.arange(aval.size, dtype=np.int32).reshape(aval.shape)}
    for eqn in reversed(head.eqns):
        for var in flow.operands(eqn):
            shape = flow.avals[var].shape
            if eqn.op == "reduce_sum":
                axes = tuple(eqn.params["axes"])
                labels = np.broadcast_to(np.expand_dims(found[eqn.outs[0]], axes), shape)
            elif flow.is_entrywise(eqn) or eqn.op == "real":
                labels = found[eqn.outs[0]].reshape(shape)
            else:
                return None
            if (found.setdefault(var, labels) != labels).any():
                return None
    return [found[leaf] for leaf in head.leaves]


def found_labels(pulled: Callable[[Array], Array], count: int, dtype: Any) -> tuple[Array, Flag]:
    """The same where the data decide, from the flat pullback; and whether each has only one.

    Entries that go nowhere get the label `count`.
    """
    index = jnp.arange(count, dtype=dtype)
    wave = irregular(index)
    share, moment, seen = jax.lax.stop_gradient([pulled(a) for a in (1 + 0 * index, index, wave)])
    labels = jnp.rint(ratio(moment, share, count)).astype(jnp.int32).clip(0, count)
    error = abs(seen - share * jnp.append(wave, 0)[labels])
    return labels, (error <= jnp.finfo(dtype).eps ** 0.5 * abs(share)).all()
