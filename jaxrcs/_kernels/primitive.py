"""One primitive for all loops. Only when it is lowered is it known which of two twins can run."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from . import library

Twin = Callable[..., Sequence[Array]]
Shapes = tuple[jax.ShapeDtypeStruct, ...]

_COMPILED_TYPES = np.float32, np.float64


def call(name: str, twin: Twin, args: Sequence[Any], results: Sequence[Any], option: int) -> Any:
    """`twin(shapes, option, *args)`, or the compiled loop of that `name`.

    `results` have the `shapes` of what it returns. The first argument has the type of all the real
    ones. `option` is a number of threads, or whatever else the loop says.
    """
    shapes = tuple(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in results)
    if args[0].dtype not in _COMPILED_TYPES or not all(each.size for each in (*args, *shapes)):
        return twin(shapes, option, *args)
    return kernel_p.bind(*args, name=name, twin=twin, shapes=shapes, option=option)


def _in_jax(*args: Array, name: str, twin: Twin, shapes: Shapes, option: int) -> list[Array]:
    return list(twin(shapes, option, *args))


def _compiled(*args: Array, name: str, twin: Twin, shapes: Shapes, option: int) -> list[Array]:
    return list(jax.ffi.ffi_call(library.target(name), shapes)(*args, option=np.int64(option)))


def _lower_for_cpu(context: Any, *args: Any, **params: Any) -> Any:
    """A custom call cannot be sharded or exported."""
    module = context.module_context
    whole = getattr(module.axis_context, "num_devices", None) == 1
    usable = whole and not module.lowering_parameters.for_export and library.obstacle() is None
    return mlir.lower_fun(_compiled if usable else _in_jax)(context, *args, **params)


def _bind(*args: Array, **params: Any) -> list[Array]:
    return kernel_p.bind(*args, **params)


def _of_some(function: Any, args: Any, chosen: Sequence[int], params: Any) -> Callable[..., Any]:
    """`function` of the `chosen` arguments, with the others as in `args`."""

    def restricted(*values: Array) -> list[Array]:
        given = dict(zip(chosen, values, strict=True))
        return function(*(given.get(i, arg) for i, arg in enumerate(args)), **params)

    return restricted


def _jvp(primals: Any, tangents: Any, **params: Any) -> tuple[list[Array], list[Any]]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    twin = _of_some(_in_jax, primals, moving, params)
    changes = jax.jvp(twin, [primals[i] for i in moving], [tangents[i] for i in moving])[1]
    return _bind(*primals, **params), [
        ad.Zero(jax.typeof(each)) if each.dtype == jax.dtypes.float0 else each for each in changes
    ]


def _transpose(cotangents: Any, *args: Any, **params: Any) -> list[Any]:
    linear = [i for i, arg in enumerate(args) if ad.is_undefined_primal(arg)]
    zeros = (jnp.zeros(args[i].aval.shape, args[i].aval.dtype) for i in linear)
    pull = jax.vjp(_of_some(_in_jax, args, linear, params), *zeros)[1]
    pulled = dict(zip(linear, pull(list(map(ad.instantiate_zeros, cotangents))), strict=True))
    return [pulled.get(i) for i in range(len(args))]


def _batch(args: Any, axes: Any, **params: Any) -> tuple[list[Array], list[int]]:
    """One problem after the other, so that a matrix which they share is not copied."""
    batched = [i for i, axis in enumerate(axes) if axis is not None]
    stacks = [jnp.moveaxis(args[i], axes[i], 0) for i in batched]
    if is_available():
        found = jax.lax.map(lambda own: _of_some(_bind, args, batched, params)(*own), stacks)
    else:
        found = jax.vmap(_of_some(_in_jax, args, batched, params))(*stacks)
    return found, [0] * len(found)


def is_available() -> bool:
    """Whether the compiled loops run on the default device."""
    return obstacle() is None


def obstacle() -> str | None:
    """Why they do not, or None."""
    backend = jax.default_backend()
    return library.obstacle() if backend == "cpu" else f"they are for the CPU, not the {backend}"


def _shapes(*args: Any, shapes: Shapes, **params: Any) -> list[Any]:
    return [jax.core.ShapedArray(each.shape, each.dtype) for each in shapes]


kernel_p = Primitive("jaxrcs_kernel")
kernel_p.multiple_results = True
_jitted = jax.jit(_bind, static_argnames=("name", "twin", "shapes", "option"))


@kernel_p.def_impl
def _eagerly(*args: Array, **params: Any) -> list[Array]:
    with jax.disable_jit(False):
        return _jitted(*args, **params)


kernel_p.def_abstract_eval(_shapes)
mlir.register_lowering(kernel_p, mlir.lower_fun(_in_jax))
mlir.register_lowering(kernel_p, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[kernel_p] = _jvp
ad.primitive_transposes[kernel_p] = _transpose
batching.primitive_batchers[kernel_p] = _batch
