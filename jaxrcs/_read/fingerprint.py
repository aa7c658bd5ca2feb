"""Tell a problem from a nearby one. A match is a hint, for the caller to confirm."""

import enum
import zlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.types import PyTree, Scalar
from .objective import Objective
from .programs.program import Program, apply
from .programs.rules import PRODUCT
from .programs.trace import freeze

# Odd numbers with well-mixed bits. Multiplying by one permutes the 32-bit integers.
_FOLD, _POSITION, _CHAIN = np.uint64(0x9E3779B1), np.uint32(0x2545F491), np.uint32(0x01000193)
_MIXERS = np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35)
_CHUNK = 1 << 13  # entries that are widened at a time: too few for BLAS to start threads
_ROUNDED = 0.8  # as a power of eps: by how much what two processors compute may differ
_VIEWS = 4  # weighted sums of a start


def checksum(objective: Objective) -> Array:
    """Of the program and of every bit of its data. It depends on how JAX traces."""
    total = jnp.uint32(_crc(_outline(_written(objective))))
    for array in _real_parts((_data(objective), objective.is_declared_convex())):
        total = total * _CHAIN + _hash(array)
    return total


def digest(objective: Objective) -> np.ndarray:
    """Checksums of the operations and of the whole program; one sum over all data, whatever their
    scales; and how far rounding may move that. It depends on how JAX traces."""
    program, total, error = _written(objective), 0.0, 0.0
    for i, array in enumerate(map(np.asarray, _real_parts(_data(objective)))):
        signed, size, infinite = _weighted_sums(array, 0)
        total += (2 + np.sin(i)) * (infinite + (signed / size + np.log(size) if size else 0))
        error += _eps(array) ** _ROUNDED + np.spacing(abs(total))
    return np.array([_crc([eqn.op for eqn in program.eqns]), _crc(_outline(program)), total, error])


def sketch(x: PyTree) -> np.ndarray:
    """Weighted sums of each leaf, which may well be data, and how far rounding may move each."""
    leaves = list(map(np.asarray, _real_parts(x)))
    sums = np.array([[_weighted_sums(leaf, view) for view in range(_VIEWS)] for leaf in leaves])
    return np.stack([sums[..., 0], max(map(_eps, leaves)) ** _ROUNDED * sums[..., 1]])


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


def _written(objective: Objective) -> Program:
    program = objective.structure.flow.program
    return program.original or program


def _data(objective: Objective) -> PyTree:
    """A product stands for each matrix on disk."""
    flow = objective.structure.flow
    return objective.data, [
        apply(eqn, [jnp.sin(jnp.arange(1, aval.size + 1, dtype=aval.dtype))])[0]
        for eqn in flow.eqns
        if eqn.op == PRODUCT and len(eqn.ins) == 1 and (aval := flow.avals[eqn.ins[0]])
    ]


def _real_parts(tree: PyTree) -> Iterator[Any]:
    for array in jax.tree.leaves(tree):
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        yield from (array.real, array.imag) if jnp.iscomplexobj(array) else (array,)


def _weighted_sums(array: np.ndarray, view: int) -> np.ndarray:
    """Means of the finite entries, of their sizes, and of the signs of the others."""
    sums, flat = np.zeros(3), array.ravel() if array.flags.c_contiguous else array.flat
    weights = (2 + np.sin((view + np.arange(1, min(array.size, _CHUNK) + 1)) ** 1.5)) / 9
    for first in range(0, array.size, _CHUNK):
        chunk = flat[first : first + _CHUNK].astype(float)
        own = weights[: chunk.size] * ((2 + np.sin(first)) / array.size)
        if not (usual := np.isfinite(chunk)).all():
            sums[2] += own @ (np.isposinf(chunk) - 1.0 * np.isneginf(chunk))
            chunk[~usual] = 0
        sums[:2] += own @ chunk, own @ abs(chunk)
    return sums


def _eps(array: np.ndarray) -> float:
    return float(jnp.finfo(array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else "f8").eps)


def _crc(value: Any) -> int:
    return zlib.crc32(repr(value).encode())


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
