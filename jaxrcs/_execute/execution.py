"""Call a function of pytrees as one program."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._base.control import is_traced
from .._base.types import PyTree
from .mappings import MAPPINGS
from .packing import has_x64, pack, unpack
from .primitive import as_jax, program_p
from .staged import Staged, is_evaluated

T = TypeVar("T")

MOST_ENTRIES = 1 << 21  # of one array, beyond which NumPy's copies and single thread cost too much
# Programs that are remembered. One holds megabytes, and takes under a second to trace again, but
# many to compile.
_EVALUATED, _COMPILED = 24, 1024


class Execution(NamedTuple):
    """How the programs of one solve run.

    Attributes:
        wide: whether they have float64 even if the caller has not.
        load: their work, as a share of the most that is quicker on NumPy than compiled.
        tuned: whether XLA gets our options.
    """

    wide: bool = False
    load: float = 0.0
    tuned: bool = True

    @property
    def is_evaluated(self) -> bool:
        return is_evaluated(self.load)

    def now(self, function: Callable[..., T], *args: PyTree, **static: Hashable) -> T:
        """For arguments that are known, even under `jit`. The results may be NumPy's, and wide."""
        leaves, tree = self._flatten(args)
        staged, results = self._stage(function, static, tree, leaves, False)
        return results.unflatten(staged(*leaves))

    def run(
        self, function: Callable[..., T], *args: PyTree, linear: bool = False, **static: Hashable
    ) -> T:
        """For any arguments. The results are JAX's, and `Packed` where they are too wide for the
        caller. `function` may be `linear` in its last argument, and has no other derivative."""
        leaves, tree = self._flatten(args)
        packs = self.wide and not has_x64()
        if not (is_traced(leaves) or is_inside_jit()):
            staged, results = self._stage(function, static, tree, leaves, packs)
            return results.unflatten(as_jax(staged(*leaves), leaves))
        if packs:
            leaves, tree = jax.tree.flatten(pack(tree.unflatten(leaves)))
        MAPPINGS.make_room()
        staged, results = self._stage(function, static, tree, leaves, packs)
        count = len(jax.tree.leaves(args[-1])) if linear else 0
        return results.unflatten(program_p.bind(*leaves, staged=staged, linear=count))

    def context(self) -> Any:
        """For what is traced or computed beside the programs."""
        return jax.enable_x64(self.wide or has_x64())

    def _flatten(self, args: PyTree) -> tuple[list[Any], Any]:
        leaves, tree = jax.tree.flatten(args)
        kept = (np.ndarray, np.generic) if self.wide else ()
        return [a if isinstance(a, kept) else as_array(a) for a in leaves], tree

    def _stage(
        self,
        function: Callable[..., Any],
        static: dict[str, Hashable],
        tree: Any,
        leaves: Sequence[Any],
        packs: bool,
    ) -> tuple[Staged, Any]:
        types = tuple(map(_type_of, leaves))
        load = max(self.load, _load_of(leaves))
        settings = self.wide or has_x64(), load, self.tuned
        stage = _stage_evaluated if is_evaluated(load) else _stage_compiled
        return stage(function, tuple(static.items()), tree, types, packs, settings)


def as_array(leaf: Any) -> Any:
    """In the dtype that JAX gives it."""
    if isinstance(leaf, jax.Array):
        return leaf
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _load_of(leaves: Sequence[Any]) -> float:
    return max((leaf.size for leaf in leaves), default=0) / MOST_ENTRIES


def _type_of(leaf: Any) -> Hashable:
    """That of a tracer may also say how it is spread over a mesh."""
    if isinstance(leaf, jax.core.Tracer) and not jax.typeof(leaf).sharding.mesh.empty:
        return jax.typeof(leaf)
    return leaf.shape, leaf.dtype


def _stage(
    function: Callable[..., Any],
    static: tuple[tuple[str, Hashable], ...],
    tree: Any,
    types: tuple[Any, ...],
    packs: bool,
    settings: tuple[bool, float, bool],
) -> tuple[Staged, Any]:
    """And the structure of its results."""
    trees = []

    def flat(*leaves: Any) -> list[Any]:
        found = function(*unpack(tree.unflatten(leaves)), **dict(static))
        found = jax.tree.map(_strongly_typed, found)
        results, structure = jax.tree.flatten(pack(found) if packs else found)
        trees.append(structure)
        return results

    flat.__name__ = getattr(function, "__name__", "program")
    avals = [jax.ShapeDtypeStruct(*each) if isinstance(each, tuple) else each for each in types]
    return Staged(flat, avals, *settings), trees[0]


def _strongly_typed(leaf: Any) -> Any:
    """NumPy's arrays have no weak types, and both ways must give the same."""
    aval = jax.typeof(leaf)
    is_plain = isinstance(leaf, jax.Array) and not aval.weak_type
    return leaf if is_plain else jax.numpy.asarray(leaf, aval.dtype)


_stage_evaluated = functools.lru_cache(_EVALUATED)(_stage)
_stage_compiled = functools.lru_cache(_COMPILED)(_stage)


def known_now(function: Callable[..., Any], *args: PyTree, wide: bool = False) -> Any:
    """As NumPy arrays, even under the caller's `jit`. No argument may be traced."""
    return jax.tree.map(np.asarray, Execution(wide).now(function, *args))


def known_once(function: Callable[..., Any], *args: PyTree) -> Any:
    """The same for a function that will not come again, and so is not remembered."""
    leaves, tree = Execution()._flatten(args)
    settings = has_x64(), _load_of(leaves), True
    staged, results = _stage(function, (), tree, tuple(map(_type_of, leaves)), False, settings)
    return results.unflatten(map(np.asarray, staged(*leaves)))


def is_inside_jit() -> bool:
    """Whether results are traced even where no argument is."""
    return is_traced(jax.lax.stop_gradient(np.float32(0)))
