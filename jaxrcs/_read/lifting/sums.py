"""A linear function of several values, as a weighted sum of entries for each of its results."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.groups import Groups, by_label
from ..programs.program import Var
from ..terms.head import Head
from ..terms.routing import found_labels, known_labels
from .context import Context
from .facts import NotConvex

_MOST_COPIES = 1 << 20  # of entries, where each result gets its own


class Summands(NamedTuple):
    """All but the constant have a value for each summand."""

    entries: Array
    weights: Array
    labels: Any  # of their results
    constant: Array

    def groups(self) -> Groups:
        return by_label(self.labels, self.constant.size)

    def with_one_each(self, entries: Array, weights: Array) -> "Summands":
        """With one more summand for each result."""
        join = np.append if isinstance(self.labels, np.ndarray) else jnp.append
        labels = join(self.labels, np.arange(self.constant.size, dtype=np.int32))
        entries = jnp.append(self.entries, jnp.broadcast_to(entries, weights.shape))
        return Summands(entries, jnp.append(self.weights, weights), labels, self.constant)


class Sum:
    """Attributes:
    has_constant: whether data are added to it.
    """

    def __init__(self, context: Context, var: Var) -> None:
        flow = context.flow
        self.context, self.flow, self.head = context, flow, Head(flow, var)
        self.leaves, self.aval = self.head.leaves, flow.avals[var]
        adding = (eqn for eqn in self.head.eqns if eqn.op not in ("mul", "div", "dot_general"))
        self.has_constant = any(flow.avals[each].is_real for each in flow.data_of(adding))
        self._labels = known_labels(self.head)
        head = self.head
        self._is_routed = self._labels is not None or context.facts.presume(
            lambda data: _routes(head, data)[1]
        )
        count = sum(flow.avals[leaf].size for leaf in self.leaves)
        if not self._is_routed and count * self.aval.size > _MOST_COPIES:
            raise NotConvex.at(flow.producer[var], "has too many summands for each result")

    def binder(self) -> Callable[[Sequence[Any], Sequence[Array]], Summands]:
        """From the data and a value for each leaf. It holds no data."""
        head, known, is_routed = self.head, self._labels, self._is_routed

        def bind(data: Sequence[Any], values: Sequence[Array]) -> Summands:
            constant, pulled = _linearised(head, data)
            pairs = zip(values, head.leaves, strict=True)
            flat = (jnp.broadcast_to(a, head.flow.avals[leaf].shape).ravel() for a, leaf in pairs)
            entries, count = jnp.concatenate(list(flat)), constant.size
            if not is_routed:
                weights = jax.vmap(pulled)(jnp.eye(count, dtype=constant.dtype)).ravel()
                labels: Any = np.arange(count, dtype=np.int32).repeat(entries.size)
                return Summands(jnp.tile(entries, count), weights, labels, constant)
            if known is None:
                labels = _routes(head, data)[0] % count
            else:
                labels = np.concatenate([each.ravel() for each in known])
            return Summands(entries, pulled(jnp.ones_like(constant)), labels, constant)

        return bind

    def require_positive(self) -> None:
        bind, zeros = self.binder(), [0.0] * len(self.leaves)

        def is_positive(data: Sequence[Any]) -> Array:
            found = bind(data, list(map(jnp.asarray, zeros)))
            return (found.weights >= 0).all() & (found.constant >= 0).all()

        if not self.context.facts.presume(is_positive):
            eqn = self.flow.producer[self.head.output]
            raise NotConvex.at(
                eqn, "has a negative weight or constant, under a root or a logarithm"
            )


def _linearised(head: Head, data: Sequence[Any]) -> tuple[Array, Callable[[Array], Array]]:
    """The constant and the pullback, both flat."""
    constant, pull = head.linearise(data)

    def pulled(cotangent: Array) -> Array:
        found = pull(cotangent.reshape(constant.shape).astype(constant.dtype))
        return jnp.concatenate([found[leaf].ravel() for leaf in head.leaves])

    return constant.ravel(), pulled


def _routes(head: Head, data: Sequence[Any]) -> tuple[Array, Array]:
    constant, pulled = _linearised(head, data)
    return found_labels(pulled, constant.size, constant.dtype)
