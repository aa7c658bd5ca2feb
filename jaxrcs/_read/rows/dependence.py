"""Which entries of `x` each entry of a program's output depends on. On the host.

Every value that moves with `x` has a boolean matrix: a row for each of its entries, a column for
each of `x`. An entry too many costs only time, so an op without a rule links all to all.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax

from ..._execute import known_once
from ...operators._sparse import Sparse
from ..programs.flow import locate
from ..programs.program import Eqn, Program, Var, apply, needed, run, split_inputs
from ..programs.rules import MOVES, PICKING, PRODUCT, is_elementwise, is_reshape

Links: TypeAlias = sp.csr_array

_MOST_LINKS = 6 * 10**7  # of one value: more than a sparse factor could hold
_ENTRYWISE = frozenset(["complex", "conj", "imag", "real", "reduce_precision"])
# Ops whose output has the shape of their input, with the axes along which they mix entries.
_ALONG: dict[str, Callable[[Any, int], Sequence[int]]] = {
    **dict.fromkeys("cumsum cumprod cummax cummin cumlogsumexp".split(), lambda p, _: [p["axis"]]),
    "sort": lambda p, _: [p["dimension"]],
    "cholesky": lambda _, ndim: [ndim - 2, ndim - 1],
}


class NoPattern(Exception):
    """The message says why."""


def index_data(program: Program) -> list[int]:
    """The places of the data whose values `dependence` may read."""
    moving = {*program.args}
    indices: set[Var] = set()
    for eqn in program.eqns:
        if not moving.isdisjoint(eqn.ins):
            moving.update(eqn.outs)
            if eqn.op != "select_n" and not is_elementwise(eqn):
                indices.update(var for var in eqn.ins if not _is_inexact(program, var))
    wanted = [*(indices - moving), *program.outs[1:]]
    read = {*wanted, *(var for eqn in needed(program.eqns, wanted) for var in eqn.ins)}
    return [i for i, var in enumerate(program.consts) if var in read]


def dependence(program: Program, known: Mapping[Var, Any], first: int = 0) -> Links:
    """Of its first output on its one argument from the `first` entry on, given some data."""
    (x,), out = program.args, program.outs[0]
    size = program.avals[x].size
    start = sp.eye_array(size, size - first, k=-first, dtype=bool, format="csr")
    links = _Walk(program, known, start.shape[1]).through({x: start}, [out])[0]
    links.sort_indices()
    return links


def value_of(program: Program, known: Mapping[Var, Any], var: Var) -> np.ndarray | None:
    """None if it takes more than what is `known`."""
    eqns = needed(program.eqns, [var], known)
    given = {var, *(v for eqn in eqns for v in eqn.ins)} - {v for eqn in eqns for v in eqn.outs}
    if not given <= known.keys():
        return None
    if not eqns:
        return np.asarray(known[var])
    return known_once(lambda values: run(eqns, values, [var])[0], {v: known[v] for v in given})


class _Walk:
    def __init__(self, program: Program, known: Mapping[Var, Any], width: int) -> None:
        self.program, self.avals, self.known, self.width = program, program.avals, {**known}, width
        self.links: dict[Var, Links] = {}

    def through(self, starts: Mapping[Var, Links], ends: Sequence[Var]) -> list[Links]:
        self.links.update(starts)
        eqns = needed(self.program.eqns, ends)
        last_use = {var: eqn for eqn in eqns for var in eqn.ins if var not in ends}
        for eqn in eqns:
            outs = [var for var in eqn.outs if _is_inexact(self.program, var)]
            if outs and self.moving(eqn.ins):
                self.eqn = eqn
                self.links.update(zip(outs, self.visit(eqn, outs), strict=True))
            for var in (var for var in eqn.ins if last_use.get(var) is eqn):
                self.links.pop(var, None)
        return list(map(self.of, ends))

    def visit(self, eqn: Eqn, outs: list[Var]) -> Sequence[Links]:
        op, shape = eqn.op, self.avals[outs[0]].shape
        if is_reshape(eqn) and self.avals[eqn.ins[0]].size == math.prod(shape):
            return [self.links[eqn.ins[0]]]
        if op in _ENTRYWISE or is_elementwise(eqn):
            return [_union([self.spread(self.of(v), self.shape(v), shape) for v in self.moving()])]
        if op.startswith("scatter"):
            return [self.scattered(eqn)]
        if op in PICKING:
            return self.picked(eqn)
        if op == "custom_jvp":
            return self.by_rule(eqn)
        rule = getattr(self, f"_{op}", None)
        if op.startswith("reduce_window") and len(eqn.ins) == 1:
            rule = self._window
        elif op in _ALONG or (op.startswith("reduce_") and "axes" in eqn.params):
            rule = self._axes
        rule = rule or (self._product if op == PRODUCT else self._all)
        return [_union([rule(i, out) for i in self.places()]) for out in outs]

    def moving(self, variables: Sequence[Var] | None = None) -> list[Var]:
        return [var for var in variables or self.eqn.ins if var in self.links]

    def places(self) -> list[int]:
        return [i for i, var in enumerate(self.eqn.ins) if var in self.links]

    def shape(self, var: Var) -> tuple[int, ...]:
        return self.avals[var].shape

    def of(self, var: Var) -> Links:
        if var in self.links:
            return self.links[var]
        return Links((self.avals[var].size, self.width), dtype=bool)

    def index(self, var: Var) -> np.ndarray:
        if (value := value_of(self.program, self.known, var)) is None:
            raise NoPattern(
                f"the indices of {locate(self.eqn)} are traced, or depend on x; under jit, close "
                "over them as numpy arrays"
            )
        self.known[var] = value
        return value

    def require_room(self, links: float) -> None:
        if links > _MOST_LINKS:
            raise NoPattern(
                f"{locate(self.eqn)} links too many entries; if the run stalls, give a mean or "
                "running sum unknowns of its own, and write loops as slices"
            )

    def take(self, links: Links, rows: np.ndarray) -> Links:
        self.require_room(np.diff(links.indptr)[rows].sum(dtype=float))
        return links[rows.ravel()]

    def mapped(self, step: Any, links: Links) -> Links:
        """Through a linear map of this pattern."""
        step = Links(step, dtype=bool)
        self.require_room(np.minimum(step @ np.diff(links.indptr).astype(float), self.width).sum())
        return step @ links

    def spread(self, links: Links, shape: Sequence[int], to: Sequence[int]) -> Links:
        if math.prod(shape) == math.prod(to):
            return links
        return self.take(links, np.broadcast_to(_numbered(shape), to))

    def reduced(self, var: Var, axes: Sequence[int]) -> tuple[Links, list[int]]:
        """Merged along the `axes`, with the shape that keeps them as ones."""
        shape = [1 if axis in axes else size for axis, size in enumerate(self.shape(var))]
        targets = np.broadcast_to(_numbered(shape), self.shape(var)).ravel()
        return self.mapped(_routing(targets, math.prod(shape)), self.links[var]), shape

    def picked(self, eqn: Eqn) -> list[Links]:
        """The op itself tells where entries go, when it is given their numbers. Zero is none."""
        carried, sources, values = range(len(eqn.ins))[PICKING[eqn.op]], [], []
        first, empty = 1, Links((1, self.width), dtype=bool)
        for i, var in enumerate(eqn.ins):
            if i not in carried:
                values.append(self.index(var))
                continue
            values.append((first + _numbered(self.shape(var))) * np.int32(var in self.links))
            if var in self.links:
                sources.append(self.links[var])
                first += self.avals[var].size
        if eqn.op in MOVES:
            found = MOVES[eqn.op](values[0], eqn.params)
        elif eqn.op == "concatenate":
            found = [np.concatenate(values, eqn.params["dimension"])]
        else:
            filled = {"fill_value": 0} if eqn.op == "gather" else {}
            found = known_once(
                functools.partial(apply, eqn._replace(params={**eqn.params, **filled})), values
            )
        stacked = sp.vstack([empty, *sources], format="csr")
        return [self.take(stacked, np.asarray(each)) for each in found]

    def scattered(self, eqn: Eqn) -> Links:
        """What an update overwrites counts as kept."""
        operand, indices, updates = eqn.ins
        if updates not in self.links:
            return self.links[operand]
        shape, size = self.shape(operand), self.avals[operand].size
        how = {name: eqn.params[name] for name in ("dimension_numbers", "mode")}

        def targets_of(indices: Any, numbers: Any) -> Any:
            add = functools.partial(lax.scatter_add, jnp.zeros(shape, jnp.int32), indices, **how)
            like = jax.ShapeDtypeStruct(self.shape(updates), jnp.int32)
            return jax.linear_transpose(add, like)(numbers)[0]

        targets = known_once(targets_of, self.index(indices), _numbered(shape) + 1)
        routing = _routing(np.ravel(targets), size + 1)[1:]
        return self.of(operand) + self.mapped(routing, self.links[updates])

    def by_rule(self, eqn: Eqn) -> list[Links]:
        rule, (args, _, data) = eqn.params["rule"], split_inputs(eqn, eqn.ins)
        pairs = zip((*rule.args[: len(args)], *rule.consts), (*args, *data), strict=True)
        values = {
            own: value_of(self.program, self.known, var)
            for own, var in pairs
            if not _is_inexact(self.program, var)
        }
        known = {var: value for var, value in values.items() if value is not None}
        tangents = zip(rule.args[len(args) :], eqn.params["varying"], strict=True)
        starts = {own: self.links[args[i]] for own, i in tangents if args[i] in self.links}
        return _Walk(rule, known, self.width).through(starts, rule.outs)

    # Each of the rest links one output to the operand in place `i`.

    def _all(self, i: int, out: Var) -> Links:
        var = self.eqn.ins[i]
        return self.spread(self.reduced(var, range(len(self.shape(var))))[0], (), self.shape(out))

    def _axes(self, i: int, out: Var) -> Links:
        (op, _, params, ins, *_), ndim = self.eqn, len(self.shape(out))
        if op in _ALONG:
            return self.spread(*self.reduced(ins[i], _ALONG[op](params, ndim)), self.shape(out))
        return self.reduced(ins[i], params["axes"])[0]

    def _dot_general(self, i: int, out: Var) -> Links:
        summed, batch = self.eqn.params["dimension_numbers"]
        (links, shape), to = self.reduced(self.eqn.ins[i], summed[i]), self.shape(out)
        free = [axis for axis in range(len(shape)) if axis not in (*summed[i], *batch[i])]
        rows = _numbered(shape).transpose(*batch[i], *free, *summed[i])
        own, others = [shape[axis] for axis in free], [1] * (len(to) - len(batch[i]) - len(free))
        rows = rows.reshape([*to[: len(batch[i])], *(others + own if i else own + others)])
        return self.take(links, np.broadcast_to(rows, to))

    def _window(self, i: int, out: Var) -> Links:
        names = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
        var, windows = self.eqn.ins[0], (self.eqn.params[name] for name in names)
        axes = zip(self.shape(out), self.shape(var), *windows, strict=True)
        return self.along_each([self.sliding(*axis) for axis in axes], self.links[var])

    def _conv_general_dilated(self, i: int, out: Var) -> Links:
        params, (image, kernel) = self.eqn.params, self.eqn.ins
        if i == 1 or params["batch_group_count"] > 1:
            return self._all(i, out)
        specs = params["dimension_numbers"]
        have, taps, want = (
            [self.shape(var)[axis] for axis in spec]
            for var, spec in zip((image, kernel, out), specs, strict=True)
        )
        groups = params["feature_group_count"]
        features = sp.kron(sp.eye_array(groups), np.ones((want[1] // groups, have[1] // groups)))
        names = "window_strides", "padding", "lhs_dilation", "rhs_dilation"
        axes = zip(want[2:], have[2:], taps[2:], *(params[name] for name in names), strict=True)
        steps = [sp.eye_array(have[0]), features, *(self.sliding(*axis) for axis in axes)]
        ordered = self.take(self.links[image], _numbered(self.shape(image)).transpose(specs[0]))
        back = _numbered(want).transpose(np.argsort(specs[2]))
        return self.take(self.along_each(steps, ordered), back)

    def _product(self, i: int, out: Var) -> Links:
        (x, *leaves), params = self.eqn.ins, self.eqn.params
        if i > 0 or not isinstance(params["tree"].unflatten(leaves), Sparse):
            return self._all(i, out)
        values = [None if _is_inexact(self.program, var) else self.index(var) for var in leaves]
        pattern = params["tree"].unflatten(values)._pattern()
        return self.mapped(pattern.T if params["transpose"] else pattern, self.links[x])

    def sliding(
        self, count: int, size: int, taps: int, stride: int, padding: Any, holes: int, gaps: int
    ) -> Links:
        """Which of `size` entries along one axis each of `count` windows covers."""
        self.require_room(count * taps)
        at = np.arange(count)[:, None] * stride + np.arange(taps) * gaps - padding[0]
        inside = (at % holes == 0) & (at >= 0) & (at // holes < size)
        places = np.nonzero(inside)[0], at[inside] // holes
        return Links((np.ones(places[0].size, bool), places), (count, size))

    def along_each(self, steps: Sequence[Any], links: Links) -> Links:
        self.require_room(math.prod(step.nnz for step in steps))
        return self.mapped(functools.reduce(functools.partial(sp.kron, format="csr"), steps), links)


def _is_inexact(program: Program, var: Var) -> bool:
    return jnp.issubdtype(program.avals[var].dtype, jnp.inexact)


def _numbered(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _routing(targets: np.ndarray, count: int) -> Links:
    """The map that adds each entry to its target."""
    sources = np.arange(targets.size + 1)
    return sp.csc_array(
        (np.ones(targets.size, bool), targets, sources), (count, targets.size)
    ).tocsr()


def _union(parts: Sequence[Links]) -> Links:
    return sum(parts[1:], parts[0])
