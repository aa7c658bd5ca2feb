"""Find the joint terms among the leaves of f, and give each its entries."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.placement import Placement
from ..._base.types import Flag
from ..._model.terms import Coupled, Terms
from ..programs.flow import downstream, locate
from ..programs.program import Var, needed
from .guards import Root
from .head import Head, NoSplit
from .maxima import Maximum, Ranked
from .norms import Norm, NuclearNorm, is_modulus
from .reading import Found, Reading


def read_joint(head: Head, leaf: Var) -> Reading:
    """The term that `leaf` is, given that it is not elementwise in one affine value."""
    flow, op = head.flow, head.flow.producer[leaf].op
    if op in ("sort", "top_k", "svd"):
        _refuse_weights_by_rank(head, leaf)
        slices = sum(eqn.op in ("slice", "dynamic_slice") for eqn in downstream(leaf, head.eqns))
        steps = max(slices + (op == "top_k"), 1)
        return NuclearNorm(flow, leaf) if op == "svd" else Ranked(flow, leaf, steps)
    if is_modulus(flow, leaf):
        return Norm(flow, leaf, None)
    root = Root(flow, leaf)
    return Maximum(flow, leaf) if root.squares is None else Norm(flow, leaf, root)


def _refuse_weights_by_rank(head: Head, leaf: Var) -> None:
    """An array of them might have the right pattern, but its derivatives would not."""
    flow = head.flow
    for eqn in downstream(leaf, head.eqns):
        if eqn.op == "reduce_sum":
            return
        factors = flow.data_of([eqn]) if eqn.op in ("mul", "div", "dot_general") else []
        sources = {*factors, *(var for each in needed(flow.eqns, factors) for var in each.ins)}
        arrays = (flow.avals[var] for var in sources & {*flow.program.consts})
        if any(aval.is_real and aval.size > 1 for aval in arrays):
            raise NoSplit(f"{locate(eqn)} gives each rank of a sorted value its own weight")


class Joints:
    """The joint terms on one vector: those of each kind as one, in the order of `readings`."""

    def __init__(self, readings: Sequence[Reading]) -> None:
        kinds: dict[Hashable, list[Reading]] = {}
        for reading in readings:
            kinds.setdefault(reading.kind, []).append(reading)
        self.kinds = list(kinds.values())
        self.readings = [reading for kind in self.kinds for reading in kind]
        self.size = sum(reading.size for reading in readings)
        self.placements: list[Placement] = []

    def place(self, coordinates: Sequence[Any], length: int) -> None:
        """Given the coordinates of each reading's entries."""
        of = dict(zip(self.readings, coordinates, strict=True))
        joined = (np.concatenate([of[reading] for reading in kind]) for kind in self.kinds)
        self.placements = [Placement(each, length) for each in joined]

    def bind(
        self, data: Sequence[Any], weights: Mapping[Var, Array], of_rows: Sequence[Any]
    ) -> dict[Reading, Found]:
        """A constraint has no weight, and no data but those of its rows."""
        return {
            each: each.bind(data, weights[each.leaf])
            if each.leaf in weights
            else each.bind(of_rows, jnp.ones(()))
            for each in self.readings
        }

    def beside(self, base: Terms, found: Mapping[Reading, Found], units: Array) -> Terms:
        """`base` with these terms, on a vector whose entries have been divided by `units`."""
        if not self.kinds:
            return base
        joints = tuple(
            kind[0].join(
                kind,
                [found[each].numbers for each in kind],
                all_of([found[each].sound for each in kind]),
                placement.gather(units),
            )
            for kind, placement in zip(self.kinds, self.placements, strict=True)
        )
        return Coupled(base, joints, tuple(self.placements))


def all_of(flags: Sequence[Flag]) -> Flag:
    return functools.reduce(jnp.logical_and, flags, jnp.array(True))
