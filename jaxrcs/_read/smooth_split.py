"""Read `f(x) = Σ H(Φ(x)) + Σ g(x) + constant` off a flow in which Φ counts as affine."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._base.types import Point, Rows, Scalar
from .._model.terms import Terms
from .rows.inner import Inner
from .split import Planned, Splitting, Tables
from .terms.kinks import is_kink


class SmoothSplit(NamedTuple):
    """`f(x) = Σ H(phi(x)) + Σ g(x) + constant`."""

    phi: Inner
    H: Terms
    g: Terms
    constant: Scalar

    def value(self, x: Point, s: Rows) -> Scalar:
        return self.H.value(s).sum() + self.g.value(x).sum() + self.constant


class SmoothSplitting(Splitting):
    reads_products = False  # they are among its smooth parts

    def bind_smooth(
        self,
        data: Sequence[Any],
        of_rows: Sequence[Any] | None = None,
        tables: Tables = (None, None),
    ) -> SmoothSplit:
        """The same terms, on rows that need not be affine."""
        of_rows = data if of_rows is None else of_rows
        constant, pull = self.head.linearise(data)
        weights = pull(jnp.ones_like(constant))
        found, ones = (
            self.on_rows.bind(data, weights, of_rows),
            jnp.ones(self.shape[0], constant.dtype),
        )
        H = self.on_rows.beside(self.terms(data, self.rows, table=tables[0]), found, ones)
        phi = self.inner.bind(of_rows, [each.arrange for each in found.values()])
        return SmoothSplit(phi, H, self._on_entries(data, weights, of_rows, tables[1]), constant)

    @functools.cached_property
    def kinked(self) -> tuple[bool, bool]:
        """Whether an elementwise formula holds a kink, among those of H and those of g."""

        def among(planned: Planned) -> bool:
            return any(is_kink(self.flow, eqn) for formula, _ in planned for eqn in formula.eqns)

        return among(self.rows), among(self.separable)
