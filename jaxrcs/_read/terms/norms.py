"""Read 2-norms, however their squares are summed, and nuclear norms."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..._base.control import ratio
from ..._base.groups import Regular, by_label
from ..._base.types import Flag
from ..._model.terms import Norms, Nuclear
from ..programs.flow import Flow
from ..programs.program import Var
from . import curves
from .entrywise import Formula
from .guards import Root
from .head import Head, NoSplit
from .reading import Found, Reading
from .routing import found_labels, known_labels

_SVD_COST = 10  # for each entry and singular value


class _Numbers(NamedTuple):
    labels: Array | None  # of the entries, unless they are known beforehand
    weight: Array  # of the groups
    least: Array


class Norm(Reading):
    """The root of a linear function of squares, each of which goes to one entry of it."""

    name = "2-norm"

    def __init__(self, flow: Flow, leaf: Var, root: Root | None) -> None:
        """With no `root`, the leaf is the modulus of a complex value."""
        super().__init__(flow, leaf)
        self.root, self.count = root, flow.avals[leaf].size
        self.head = head = Head(flow, leaf if root is None else root.squares)
        self.squared = [self._squared(each) for each in head.leaves]
        self.targets = [each.start if isinstance(each, Formula) else each for each in self.squared]
        self.parts = [1 if flow.avals[var].is_real else 2 for var in self.targets]
        self.has_offset = any(e.op in ("add", "sub") and flow.data_of([e]) for e in head.eqns)
        sizes = (n * flow.avals[var].size for n, var in zip(self.parts, self.targets, strict=True))
        self.size = sum(sizes) + self.has_offset * self.count
        known = known_labels(head)
        self.labels = known and np.concatenate(self._lined_up(known, np.arange(self.count)))
        (first, *others), formula = self.targets, self.squared[0]
        # Entries of x can stand for themselves if a group's squares all have one weight.
        if isinstance(formula, Formula) and first in flow.views and not others:
            uniform = all(flow.avals[var].size == 1 for var, _ in formula.parameters)
            if uniform and not self.has_offset and head.is_uniform(head.leaves[0], ["scatter-add"]):
                self.coordinates = flow.coordinates[first].ravel()

    def _squared(self, leaf: Var) -> Formula | Var:
        """The formula of a real square, or the complex value whose modulus is squared."""
        flow = self.flow
        if leaf in flow.root and leaf not in flow.affine:
            formula = Formula.of(flow, [leaf])
            try:
                shapes = flow.shapes(flow.program.consts)
                jax.eval_shape(lambda data: _coefficient(formula, data), shapes)
                return formula
            except curves.NotPiecewise:
                pass
        elif (value := _modulus_of(flow, leaf, squared=self.root is not None)) is not None:
            return value
        raise NoSplit(f"{self.where} is no 2-norm of a linear model; an outer root can be dropped")

    def _lined_up(self, of_leaves: Sequence[Any], of_offsets: Any) -> list[Any]:
        pairs = zip(of_leaves, self.parts, strict=True)
        return [a.ravel() for a, n in pairs for _ in range(n)] + [of_offsets] * self.has_offset

    def bind(self, data: Sequence[Any], weight: Array) -> Found:
        dtype, leaves = self.flow.dtype, self.head.leaves
        constant, pull = self.head.linearise(data)

        def pulled(cotangent: Array) -> list[Array]:
            found = pull(cotangent.reshape(constant.shape).astype(dtype))
            return [found[leaf].real.ravel().astype(dtype) for leaf in leaves]

        shares = pulled(jnp.ones(self.count))
        least, sound = self.root.least(data) if self.root else (jnp.zeros((), dtype), True)
        sound &= (weight >= 0).all() & (constant >= 0 if self.has_offset else constant == 0).all()
        factors = []
        for share, each in zip(shares, self.squared, strict=True):
            factor, pure = _coefficient(each, data) if isinstance(each, Formula) else (1, True)
            factors.append(share * factor)
            sound &= pure & (factors[-1] >= 0).all()
        weight, labels = weight.ravel().astype(dtype), None
        if self.labels is None:
            labels, single = self._routes(pulled, shares)
            weight, sound = jnp.append(weight, 0), sound & single
        scales = [_root(factor) for factor in factors]
        least = jnp.full_like(weight, least)
        if self.coordinates is not None:
            scale = scales[0].max()
            scales, weight, least = [jnp.ones((), dtype)], weight * scale, ratio(least, scale)
        arrange = Partial(self._rows, scales, _root(constant.ravel()))
        return Found(arrange, _Numbers(labels, weight, least), sound)

    def _routes(self, pulled: Any, shares: list[Array]) -> tuple[Array, Flag]:
        """Each square's group where the data decide that, and whether it has only one.

        Those that go nowhere get one more group.
        """
        flat, single = found_labels(
            lambda a: jnp.concatenate(pulled(a)), self.count, self.flow.dtype
        )
        labels = jnp.split(flat, np.cumsum([share.size for share in shares[:-1]], dtype=int))
        index = jnp.arange(self.count, dtype=jnp.int32)
        return jnp.concatenate(self._lined_up(labels, index)), single

    def _rows(self, scales: list[Array], offset: Array, values: Mapping[Var, Array]) -> Array:
        rows = [
            scale * part.ravel().astype(scale.dtype)
            for var, scale, count in zip(self.targets, scales, self.parts, strict=True)
            for part in (values[var].real, values[var].imag)[:count]
        ]
        return jnp.concatenate(rows + [offset] * self.has_offset)

    @staticmethod
    def join(readings: Sequence[Any], numbers: Sequence[Any], sound: Flag, unit: Array) -> Norms:
        firsts = np.cumsum([0, *(len(each.weight) for each in numbers)])
        labels = [
            int(first) + (reading.labels if each.labels is None else each.labels)
            for reading, each, first in zip(readings, numbers, firsts, strict=False)
        ]
        known = all(each.labels is None for each in numbers)
        groups = by_label((np if known else jnp).concatenate(labels), int(firsts[-1]))
        weight, least = (groups.spread(jnp.concatenate([n[i] for n in numbers])) for i in (1, 2))
        return Norms(groups, sound, unit * weight, least / unit)


class NuclearNorm(Reading):
    """Singular values, which f weights alike."""

    name, takes_newton = "nuclear norm", False

    def __init__(self, flow: Flow, leaf: Var) -> None:
        super().__init__(flow, leaf)
        eqn = flow.producer[leaf]
        self.targets, aval = [eqn.ins[0]], flow.avals[eqn.ins[0]]
        whole = leaf == eqn.outs[0] and eqn.params.get("subset_by_index") is None
        if not (whole and eqn.ins[0] in flow.affine and aval.is_real):
            raise NoSplit(f"{self.where} is no nuclear norm of a real matrix that is linear in x")
        self.size, self.shape = aval.size, aval.shape[-2:]
        self.cost = _SVD_COST * self.size * min(self.shape)
        if eqn.ins[0] in flow.views:
            self.coordinates = flow.coordinates[eqn.ins[0]].ravel()

    @property
    def kind(self) -> Any:
        return type(self), self.shape

    def bind(self, data: Sequence[Any], weight: Array) -> Found:
        weight = weight.reshape(-1, min(self.shape)).astype(self.flow.dtype)
        sound = ((weight == weight[:, :1]) & (weight >= 0)).all()
        return Found(Partial(self._rows), weight[:, 0], sound)

    def _rows(self, values: Mapping[Var, Array]) -> Array:
        return values[self.targets[0]].ravel().astype(self.flow.dtype)

    @staticmethod
    def join(readings: Sequence[Any], numbers: Sequence[Any], sound: Flag, unit: Array) -> Nuclear:
        weight, (rows, columns) = jnp.concatenate(list(numbers)), readings[0].shape
        groups = Regular(len(weight), 1, rows * columns)
        return Nuclear(groups, sound, (len(weight), rows, columns), weight * groups.max(unit))


def is_modulus(flow: Flow, leaf: Var) -> bool:
    return _modulus_of(flow, leaf, squared=False) is not None


def _modulus_of(flow: Flow, var: Var, squared: bool) -> Var | None:
    """The complex affine `z` for which `var` is `|z|`, or `|z|²`."""
    eqn = flow.producer.get(var)
    if eqn is None:
        return None
    if not squared:
        z = eqn.ins[0] if eqn.op == "abs" else None
        return z if z in flow.affine and not flow.avals[z].is_real else None
    if eqn.op == "mul" and len(set(eqn.ins)) == 2:
        for z, other in (eqn.ins, eqn.ins[::-1]):
            partner = flow.producer.get(other)
            if partner and partner.op == "conj" and partner.ins[0] == z and z in flow.affine:
                return z
    elif eqn.op in ("mul", "square") or (eqn.op == "integer_pow" and eqn.params["y"] == 2):
        return _modulus_of(flow, eqn.ins[0], squared=False)
    return None


def _coefficient(formula: Formula, data: Sequence[Any]) -> tuple[Array, Flag]:
    """Of `t²` in an elementwise function, and whether that is all there is to it."""
    dtype = formula.flow.dtype
    (curve,) = formula.bind(data).curves(curves.identity(dtype))
    if curve.degree != 2:
        raise curves.NotPiecewise
    a, b, c = curves.tabulate(curve, len(curve.knots), dtype)[1]
    return c[0], (a == 0).all() & (b == 0).all() & (c == c[:1]).all()


def _root(square: Array) -> Array:
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
