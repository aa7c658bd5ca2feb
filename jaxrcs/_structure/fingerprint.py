"""Tell a problem from a nearby one. A match is a hint, for the caller to confirm."""

import enum
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.types import Scalar
from .objective import Objective
from .program import Program, apply
from .rules import PRODUCT
from .trace import freeze

# Odd numbers with well-mixed bits. Multiplying by one permutes the 32-bit integers.
_FOLD, _POSITION, _CHAIN = np.uint64(0x9E3779B1), np.uint32(0x2545F491), np.uint32(0x01000193)
_MIXERS = np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35)


def checksum(objective: Objective) -> Array:
    """Of the program and of every bit of its data. It depends on how JAX traces."""
    flow = objective.structure.flow
    total = jnp.uint32(zlib.crc32(repr(_outline(flow.program.original or flow.program)).encode()))
    on_disk = [
        apply(eqn, [jnp.sin(jnp.arange(1, aval.size + 1, dtype=aval.dtype))])[0]
        for eqn in flow.eqns
        if eqn.op == PRODUCT and len(eqn.ins) == 1 and (aval := flow.avals[eqn.ins[0]])
    ]
    for array in jax.tree.leaves((objective.data, on_disk, objective.is_declared_convex())):
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        for part in (array.real, array.imag) if jnp.iscomplexobj(array) else (array,):
            total = total * _CHAIN + _hash(part)
    return total


def probes(objective: Objective) -> Array:
    """The loss and the penalty at four fixed points, which no version of JAX changes.

    Checkpoints hold these numbers, so the points must stay as they are.
    """
    structure, layout = objective.structure, objective.layout
    wave = (jnp.arange(layout.size) % 17 - 7).astype(layout.dtype) / 8

    def values(scale: Scalar) -> Array:
        known = {structure.flow.x: scale * wave}
        return jnp.stack(
            structure.flow.evaluate(objective.data, [structure.loss, structure.penalty], known)
        )

    return jax.lax.map(values, jnp.array([0, 1 / 64, 1, -64], layout.dtype))


def _outline(value: Any) -> Any:
    """All of a program that prints alike in every process, nested programs included."""
    if isinstance(value, Program):
        eqns = [(eqn.op, eqn.ins, _outline(freeze(dict(eqn.params)))) for eqn in value.eqns]
        return eqns, value.avals, value.outs
    if isinstance(value, tuple | list):
        return [_outline(item) for item in value]
    plain = int | float | complex | str | bytes | enum.Enum | np.generic | np.dtype
    return value if isinstance(value, plain) else type(value).__name__


def _hash(array: Array) -> Array:
    array = array.astype(jnp.float32) if array.dtype.itemsize < 4 else array
    bits = jax.lax.bitcast_convert_type(array, np.dtype(f"u{array.dtype.itemsize}"))
    if array.dtype.itemsize == 8:
        bits = (bits ^ (bits >> 32) * _FOLD).astype(jnp.uint32)
    position = jnp.uint32(0)
    for axis, size in enumerate(bits.shape):
        index = jax.lax.broadcasted_iota(jnp.uint32, bits.shape, axis)
        position = position * np.uint32(size) + index
    bits += position * _POSITION
    # With one round, a flipped sign would add nearly the same to the sum wherever it stood.
    for mixer in _MIXERS:
        bits = (bits ^ (bits >> 15)) * mixer
    bits, zero = bits ^ (bits >> 16), np.uint32(0)

    def add(left: Any, right: Any) -> Any:
        return left[0] + right[0], left[1] ^ right[1]

    # XLA would store all the terms of a plain sum first. Those of a pair of reductions it does not.
    total, parity = jax.lax.reduce((bits, bits), (zero, zero), add, range(bits.ndim))
    return total ^ parity * _CHAIN
