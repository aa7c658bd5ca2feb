"""One opaque primitive for all of the solver's programs.

A bare `jax.enable_x64` around a trace is lost when JAX transforms or lowers it later. So each rule
here enters that context again.

The last `linear` operands are tangents, in which the program is linear. It has no other derivative.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .mappings import MAPPINGS
from .staged import Staged

program_p = Primitive("jaxrcs_program")
program_p.multiple_results = True


def as_jax(results: Sequence[Any], operands: Sequence[Any]) -> list[Any]:
    """On the device to which an operand is committed, if one is."""
    homes = (a.sharding for a in operands if isinstance(a, jax.Array) and a.committed)
    home = next((each for each in homes if each.num_devices == 1), None)
    device = home and next(iter(home.device_set))
    return [a if isinstance(a, jax.Array) else jax.device_put(a, device) for a in results]


@program_p.def_impl
def _run(*args: Any, staged: Staged, linear: int) -> list[Any]:
    return as_jax(staged(*args), args)


@program_p.def_effectful_abstract_eval
def _avals(*args: Any, staged: Staged, linear: int) -> tuple[list[Any], Any]:
    return staged.avals, staged.effects


def _lower(context: Any, *args: Any, staged: Staged, linear: int) -> Any:
    MAPPINGS.expect_more()
    with staged.context():
        return mlir.lower_fun(staged.inline)(context, *args)


def _variant(
    staged: Staged, key: Hashable, function: Callable[..., Any], args: Sequence[Any], times: int = 1
) -> Staged:
    """`function` of such `args`, which does so many `times` the work of `staged`."""
    avals = tuple(map(jax.typeof, args))
    if (key, avals) not in staged.variants:
        function.__name__ = staged.name
        found = Staged(function, avals, staged.x64, times * staged.load, staged.tuned)
        staged.variants[key, avals] = found
    return staged.variants[key, avals]


def _batch(axis: Any, args: Any, axes: Any, *, staged: Staged, linear: int) -> tuple[Any, Any]:
    """A result that all problems share, such as their matrix, is not repeated for each."""
    key = "vmap", axis.name, axis.size, *axes
    if all(each is None for each in axes) and not staged.effects:
        return program_p.bind(*args, staged=staged, linear=linear), [None] * len(staged.avals)

    def parted(*args: Any) -> tuple[dict[int, Any], ...]:
        results = staged.inline(*args)
        flags = staged.variants[key] = _are_batched(results)
        return tuple({i: a for i, a in enumerate(results) if flags[i] == own} for own in (1, 0))

    def mapped(*args: Any) -> list[Any]:
        own, shared = jax.vmap(parted, tuple(axes), (0, None), axis.name, axis.size)(*args)
        return [a for _, a in sorted((own | shared).items())]

    batched = _variant(staged, key, mapped, args, axis.size)
    found = program_p.bind(*args, staged=batched, linear=linear)
    return found, [0 if flag else None for flag in staged.variants[key]]


def _are_batched(values: list[Any]) -> list[bool]:
    """Which of them differ within the innermost `vmap`."""
    flags = [False] * len(values)
    probe = jax.custom_batching.custom_vmap(lambda values: values)

    @probe.def_vmap
    def note(size: int, batched: list[list[bool]], values: list[Any]) -> tuple[Any, Any]:
        flags[:] = batched[0]
        return values, batched[0]

    probe(values)
    return flags


def _jvp(primals: Any, tangents: Any, *, staged: Staged, linear: int) -> tuple[Any, Any]:
    fixed = len(primals) - linear
    if not all(isinstance(tangent, ad.Zero) for tangent in tangents[:fixed]):
        raise TypeError(
            "Second derivatives of a solve are not supported. Take finite differences of its first "
            "derivative, or put jax.lax.stop_gradient around the inner one."
        )
    moved = *primals[:fixed], *map(ad.instantiate_zeros, tangents[fixed:])
    value, tangent = (program_p.bind(*a, staged=staged, linear=linear) for a in (primals, moved))
    return value, tangent


def _transpose(cotangents: Any, *args: Any, staged: Staged, linear: int) -> list[Any]:
    """A result with no cotangent is left out, since its derivative may be NaN."""
    unknown = tuple(i for i, arg in enumerate(args) if ad.is_undefined_primal(arg))
    known = [i for i in range(len(args)) if i not in unknown]
    avals = [args[i].aval for i in unknown]  # `transposed` is kept, so it must hold no operand
    used = tuple(i for i, each in enumerate(cotangents) if not isinstance(each, ad.Zero))

    def transposed(*given: Any) -> list[Any]:
        def forward(*tangents: Any) -> list[Any]:
            values = dict(zip((*known, *unknown), (*given[: len(known)], *tangents), strict=True))
            results = staged.inline(*(values[i] for i in sorted(values)))
            return [results[i] for i in used]

        zeros = (jnp.zeros(aval.shape, aval.dtype) for aval in avals)
        return list(jax.linear_transpose(forward, *zeros)(list(given[len(known) :])))

    if not used:
        return [None] * len(args)
    given = [*(args[i] for i in known), *(cotangents[i] for i in used)]
    variant = _variant(staged, ("transpose", unknown, used), transposed, given)
    found = program_p.bind(*given, staged=variant, linear=len(used))
    pulled = dict(zip(unknown, found, strict=True))
    return [pulled.get(i) for i in range(len(args))]


mlir.register_lowering(program_p, _lower)
batching.fancy_primitive_batchers[program_p] = _batch
ad.primitive_jvps[program_p] = _jvp
ad.primitive_transposes[program_p] = _transpose
