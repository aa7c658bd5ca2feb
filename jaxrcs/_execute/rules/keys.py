"""JAX's default random generator: Threefry-2x32 with 20 rounds (Salmon et al., 2011).

A key is held as one 64-bit integer, so that arrays of keys have their own shapes.
"""

import math
from typing import Any

import jax
import numpy as np
from jax.extend.random import threefry_prng_impl as threefry

from .table import Function, Nested, expanded, operand, result, rule

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_WORDS = jax.ShapeDtypeStruct((2,), np.uint32)


def is_threefry(dtype: Any) -> bool:
    return not isinstance(dtype, np.dtype) and str(dtype) == f"key<{threefry.tag}>"


def unwrap(keys: Any) -> Any:
    return _joined(np.asarray(jax.random.key_data(keys)))


def wrap(keys: Any) -> Any:
    return jax.random.wrap_key_data(_words(keys), impl=threefry.name)


def _joined(words: Any) -> Any:
    return np.ascontiguousarray(words).view(np.uint64)[..., 0]


def _words(keys: Any) -> Any:
    return np.ascontiguousarray(keys[..., None]).view(np.uint32)


@rule("random_wrap")
def _wrap(eqn: Any, nested: Nested) -> Function:
    return _joined


@rule("random_unwrap")
def _unwrap(eqn: Any, nested: Nested) -> Function:
    return _words


@rule("random_seed")
def _seed(eqn: Any, nested: Nested) -> Function | None:
    if operand(eqn).shape:
        return None
    seed = expanded(threefry.seed, [operand(eqn)], nested)
    return lambda number: _joined(seed(number))


@rule("random_fold_in")
def _fold_in(eqn: Any, nested: Nested) -> Function | None:
    if result(eqn).shape:
        return None
    fold_in = expanded(threefry.fold_in, [_WORDS, operand(eqn, 1)], nested)
    return lambda key, number: _joined(fold_in(_words(key), number))


@rule("random_split")
def _split(eqn: Any, nested: Nested) -> Function | None:
    if operand(eqn).shape:
        return None
    split = expanded(lambda key: threefry.split(key, eqn.params["shape"]), [_WORDS], nested)
    return lambda key: _joined(split(_words(key)))


@rule("random_bits")
def _bits(eqn: Any, nested: Nested) -> Function | None:
    width, shape = eqn.params["bit_width"], eqn.params["shape"]
    if operand(eqn).shape or eqn.params.get("num_streams", 1) != 1:
        return None
    draw = expanded(lambda key: threefry.random_bits(key, width, shape), [_WORDS], nested)
    if eqn.primitive.multiple_results:
        return lambda key: [draw(_words(key))]
    return lambda key: draw(_words(key))


@rule("iota_2x32_shape")
def _counters(eqn: Any, nested: Nested) -> Function:
    def halves() -> list[Any]:
        index = np.arange(math.prod(eqn.params["shape"])).reshape(eqn.params["shape"])
        return [(index >> 32).astype(np.uint32), index.astype(np.uint32)]

    return halves


@rule("threefry2x32")
def _encrypt(eqn: Any, nested: Nested) -> Function:
    def encrypt(first: Any, second: Any, left: Any, right: Any) -> list[Any]:
        key = first, second, first ^ second ^ _PARITY
        left, right = left + first, right + second
        for i in range(1, 6):
            for bits in _ROTATIONS[1 - i % 2]:
                left = left + right
                right = left ^ (right << bits | right >> 32 - bits)
            left, right = left + key[i % 3], right + key[(i + 1) % 3] + i
        return [left, right]

    return encrypt
