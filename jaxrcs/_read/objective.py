"""A problem, traced: its structure, which is compiled once, and its data."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.control import finite, is_traced
from .._base.node import Node, static
from .._base.problem import Composite, require_scalar
from .._base.types import Flag, Point, PyTree, Scalar
from .._execute import known_now
from ..operators._disk import refuse_casts, refuse_loading
from .foresight import Foreseen, stand_in
from .lifting.lifted import Form
from .programs.broadcasts import refuse_slips
from .programs.flow import line_of
from .programs.layout import Layout
from .programs.program import CUSTOM, Aval, Program, Var
from .programs.rules import COMPARISONS, PICKING
from .programs.slips import diagnose
from .programs.trace import Lifted, lift
from .split import Splitting
from .structure import Structure
from .terms.comparisons import Comparison

_TAKES_INFINITY = COMPARISONS | {"select_n", "max", "min", "clamp", "scatter"}
_TAKES_INFINITY |= {"scan", "while", "jit"}  # a loop may mark unused slots with it
_MASKS = {*PICKING, *CUSTOM, "add", "add_any", "sub", "scatter-max", "scatter-min", "cond"}
_SHARED = 128  # structures that are remembered: more than a notebook has, and little memory


class Objective(Node):
    structure: Structure = static()
    layout: Layout = static()
    devices: int = static()
    constraint_tree: Any = static()  # of what `constraints` returns
    data: list[Array]
    weak_convexity: Any
    presumed_even: bool = static()  # that no row dwarfs the others; only the host can take it back

    def __call__(self, x: Point) -> Scalar:
        """The user's own function, with none of our rewrites."""
        source, (known, is_rounded) = self.structure.source, self._known(x)
        value = source.value if is_rounded else source.verbatim
        return source.flow.evaluate(self.data, [value], known)[0]

    def slack(self, comparison: Comparison, x: Point) -> Array:
        """Of one of the user's comparisons, likewise."""
        known, is_rounded = self._known(x)
        return comparison.difference(
            comparison.sides if is_rounded else comparison.written, self.data, known
        )

    def _known(self, x: Point) -> tuple[dict[Var, Array], bool]:
        """The values to begin from, and whether those of quadratic forms are among them."""
        lifting, x = self.structure.lifting, self._users(x)
        forms = lifting.rounded_forms(self.data, x) if lifting else {}
        return {self.structure.source.flow.x: x, **forms}, bool(forms)

    def flatten(self, x: PyTree) -> Point:
        """As methods take it: flat, in their dtype, and followed by the new unknowns if any."""
        flat, lifting = self.layout.flatten(x).astype(self.dtype), self.structure.lifting
        return (
            flat
            if lifting is None
            else finite(lifting.bind_tight(self.data)(flat)).at[: flat.size].set(flat)
        )

    def unflatten(self, x: Point) -> PyTree:
        return self.layout.unflatten(self._users(x))

    def _users(self, x: Point) -> Point:
        return x if self.structure.lifting is None else x[: self.layout.size]

    def lifted(self, form: Form) -> "Objective | str":
        """With new unknowns, or why not."""
        structure = self.structure.lifted(self.data, form)
        return (
            structure
            if isinstance(structure, str)
            else dataclasses.replace(self, structure=structure)
        )

    @functools.cached_property
    def foreseen(self) -> Foreseen:
        """Of a problem that is known to have a splitting."""
        return self.structure.foresight.see(self.data)

    @property
    def dtype(self) -> Any:
        """Of the flat `x` that methods work on."""
        return self.structure.flow.dtype

    @property
    def is_wide(self) -> bool:
        return self.structure.flow.program.original is not None

    def widened(self) -> "Objective | None":
        """With arithmetic in float64. Its layout and its data stay the user's."""
        structure = self.structure.widened
        return None if structure is None else dataclasses.replace(self, structure=structure)

    def splitting(self) -> Splitting | str:
        """That of the structure, unless the signs of the data make a joint term nonconvex."""
        splitting = self.structure.splitting
        if isinstance(splitting, str) or not splitting.readings:
            return splitting
        sound = self.on_host(splitting.soundness)
        for is_sound, reading in zip(sound, splitting.readings, strict=True):
            if not is_sound:
                return (
                    f"{reading.where} is no convex {reading.name}, as with a median, a minimum or "
                    "a negative weight; if a convex loss will do, such as losses.quantile or the "
                    "mean of jax.lax.top_k, use that"
                )
        return splitting

    def on_host(self, flags: Callable[[Sequence[Any]], Array]) -> np.ndarray:
        """What a function of the data says now, even under `jit`."""
        data = [stand_in(array) if is_traced(array) else array for array in self.data]
        return known_now(flags, data, wide=self.is_wide)

    def smoothed(self) -> "Objective":
        return dataclasses.replace(self, structure=self.structure.smoothed)

    def is_declared_convex(self) -> Flag | None:
        """None if nothing was declared, so that what a declaration needs is not compiled."""
        return None if self.weak_convexity is None else jnp.asarray(self.weak_convexity == 0)

    def is_as_presumed(self) -> Flag:
        splitting = self.structure.splitting
        assert isinstance(splitting, Splitting)
        return splitting.is_even(self.data) if self.presumed_even else jnp.array(True)

    def valid_inputs(self, is_finite: Flag | bool) -> Array:
        """For each of `structure.inputs`, whether it is free of NaN and of misplaced inf. If the
        problem `is_finite` at its start, an inf that is added or moved is a mask."""
        inputs = self.structure.source.inputs
        values = self.structure.source.flow.evaluate(self.data, [var for var, _ in inputs])

        def is_valid(value: Array, op: str) -> Flag:
            if op in _TAKES_INFINITY:
                return ~jnp.isnan(value).any()
            if op in _MASKS:
                return jnp.where(is_finite, ~jnp.isnan(value), jnp.isfinite(value)).all()
            return _is_finite(value)

        flags = [is_valid(value, eqn.op) for value, (_, eqn) in zip(values, inputs, strict=True)]
        return jnp.array(flags, bool)


def _is_finite(array: Array) -> Flag:
    if array.ndim > 1 and array.size:  # half a row's mean cannot overflow, and needs no mask
        array = array @ jnp.full(array.shape[-1], 0.5 / array.shape[-1], array.dtype)
    return jnp.isfinite(array).all()


_shared_structure = functools.lru_cache(maxsize=_SHARED)(Structure)


def trace(problem: Composite, x: PyTree, *, shared: bool = True) -> Objective:
    """Trace `problem` at the shapes of `x`. A `shared` structure may cite a twin's source lines."""
    return trace_with_sources(problem, x, shared)[0]


def trace_with_sources(
    problem: Composite, x: PyTree, shared: bool = True
) -> tuple[Objective, list[str]]:
    """And the file and line of each result of `constraints`, which are never a twin's."""
    layout = Layout.of(x)
    if contained := type(problem)._self_contained(problem, layout.dtype):
        leaves, tree = jax.tree.flatten(contained[1])
        key = contained[0], tree, tuple(map(jax.typeof, leaves)), layout, jnp.result_type(float)
        program, slots = (_shared_template if shared else _template)(*key)
        data: list[Any] = [leaves[slot] if isinstance(slot, int) else slot for slot in slots]
        constraint_tree = jax.tree.structure(None)
    else:
        for function in problem.h, problem.phi:
            refuse_casts(getattr(function, "func", function))
        lifted = _lift(lambda: problem, layout)
        program, data, constraint_tree = lifted.program, lifted.data, lifted.tree.children()[-1]
        refuse_loading(array for array in data if array.ndim > 1)
    structure = (_shared_structure if shared else Structure)(program)
    data = [_as_input(a, program.avals[var]) for a, var in zip(data, program.consts, strict=True)]
    devices = max(map(_count_devices, data), default=1)
    tests = (each[0].leaf if each else None for _, each in structure.constraints)
    makers = {eqn.outs[0]: eqn for eqn in program.eqns if eqn.op in COMPARISONS}
    sources = ["" if leaf is None else line_of(makers[leaf]) for leaf in tests]
    declared = constraint_tree, data, problem.weak_convexity
    return Objective(structure, layout, devices, *declared, False), sources


def _template(
    build: Callable[..., Composite],
    tree: Any,
    types: Sequence[Any],
    layout: Layout,
    default_float: Any,
) -> tuple[Program, list[int | np.ndarray]]:
    """The program of any problem of these types. Each datum is a leaf's index, or a constant."""
    leaves = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
    lifted = _lift(lambda *leaves: build(*tree.unflatten(leaves)), layout, leaves)
    indices = {id(leaf): i for i, leaf in enumerate(leaves)}
    return lifted.program, [
        indices[id(a)] if id(a) in indices else np.array(a) for a in lifted.data
    ]


_shared_template = functools.lru_cache(maxsize=_SHARED)(_template)


def _lift(problem: Callable[..., Composite], layout: Layout, data: Sequence[Any] = ()) -> Lifted:
    try:
        with jax.default_matmul_precision("highest"):
            return lift(
                lambda flat, *data: _outputs(problem(*data), layout.unflatten(flat)),
                jax.ShapeDtypeStruct((layout.size,), layout.dtype),
                data=data,
                twin=True,
                check=lambda jaxpr: refuse_slips(jaxpr, [True] + [False] * len(data)),
            )
    except (TypeError, ValueError, IndexError) as error:
        found = diagnose(error, layout.tree.unflatten(layout.shapes))
        raise found from found.__cause__


def _outputs(problem: Composite, x: PyTree) -> tuple[PyTree, ...]:
    constraints = _comparisons(problem, x)
    y = problem.phi(x)
    loss = slope = require_scalar("h", problem.h(y))
    if problem.subgradient is not None:
        slope = _inner_product(jax.lax.stop_gradient(problem.subgradient(y)), y)
    if problem.penalty is None:
        return loss, loss, jnp.zeros_like(loss), slope, slope, constraints
    penalty = require_scalar("penalty", problem.penalty(x))
    return loss + penalty, loss, penalty, slope, slope + penalty, constraints


def _comparisons(problem: Composite, x: PyTree) -> PyTree:
    if problem.constraints is None:
        return None
    try:
        return jax.tree.map(jnp.asarray, problem.constraints(x))
    except (jax.errors.TracerBoolConversionError, ValueError) as error:
        if isinstance(error, ValueError) and "truth value" not in str(error):
            raise
        raise ValueError(
            "constraints used Python's `and`, `or`, `if` or a chain such as 0 <= x <= 1, which "
            "arrays do not support. Return the comparisons side by side: (0 <= x, x <= 1)."
        ) from error


def _inner_product(zeta: PyTree, y: PyTree) -> Scalar:
    got, wanted = ([jnp.shape(leaf) for leaf in jax.tree.leaves(tree)] for tree in (zeta, y))
    if got != wanted:
        raise ValueError(
            f"subgradient(y) must be shaped like y = phi(x), {wanted}, but returned {got}."
        )
    pairs = zip(jax.tree.leaves(zeta), jax.tree.leaves(y), strict=True)
    return jnp.asarray(sum(jnp.real(jnp.conj(a) * b).sum() for a, b in pairs))


def _is_placed(array: Any) -> bool:
    return isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)


def _count_devices(array: Any) -> int:
    if isinstance(array, jax.core.Tracer):
        return max(jax.typeof(array).sharding.mesh.size, 1)
    return array.sharding.num_devices if isinstance(array, jax.Array) else 1


def _as_input(array: Any, aval: Aval) -> Any:
    """In the dtype that the program was traced for, whatever the setting that it runs under."""
    if isinstance(array, jax.Array):
        return _compiler_sharded(array)
    with np.errstate(over="ignore"):  # the solve reports the inf
        return np.asarray(array, aval.dtype)


def _compiler_sharded(array: Any) -> Any:
    """The same shards, on a mesh where the compiler decides how results are sharded."""
    sharding = array.sharding if _is_placed(array) else None
    if not isinstance(sharding, jax.NamedSharding) or not sharding.mesh.explicit_axes:
        return array
    mesh = jax.sharding.Mesh(np.asarray(sharding.mesh.devices), sharding.mesh.axis_names)
    shards = [shard.data for shard in array.addressable_shards]
    return jax.make_array_from_single_device_arrays(
        array.shape, jax.NamedSharding(mesh, sharding.spec), shards
    )
