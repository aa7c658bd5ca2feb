"""Random maps between vectors of one length, and random ways to end them in a number."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import sparse
from jax.scipy.special import logsumexp

from jaxrcs import losses

N = 6
Stage = Callable[[Array], Array]


class Draws:
    """The data of one stage. Indices repeat, and some are out of range on either side."""

    def __init__(self, rng: np.random.Generator, dtype: str) -> None:
        self.a, self.A = rng.normal(size=N).astype(dtype), rng.normal(size=(N, N)).astype(dtype)
        self.i = rng.integers(-N - 2, N + 2, N) if rng.random() < 0.7 else rng.permutation(N)
        self.mask = rng.permutation(N) < rng.integers(1, N)
        self.start, self.axis = int(rng.integers(-2, N)), int(rng.integers(2))
        self.fill = float(rng.choice([0.0, 1.5, -2.0]))
        self.mode = rng.choice([None, "clip", "fill", "promise_in_bounds"])
        self.padding = str(rng.choice(["constant", "edge", "reflect", "wrap"]))
        self.minus_inf = np.where(self.mask, 0, -np.inf).astype(dtype)


def _with_rule(function: Stage) -> Stage:
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return wrapped


def _two(v: Array, d: Draws) -> Array:
    return jnp.stack([v, v[::-1] * d.a], d.axis)


def _resized(v: Array) -> Array:
    return jnp.resize(v, N)


LINEAR: dict[str, Callable[[Array, Draws], Array]] = {
    "index": lambda v, d: v[d.i],
    "get": lambda v, d: v.at[d.i].get(mode=d.mode, fill_value=d.fill),
    "take": lambda v, d: jnp.take(v, d.i, mode="wrap"),
    "take along": lambda v, d: jnp.take_along_axis(
        v.reshape(2, 3), d.i.reshape(2, 3) // 2, d.axis, d.mode, d.fill
    ).ravel(),
    "index pairs": lambda v, d: v.reshape(2, 3)[d.i // 3, d.i[::-1] // 2],
    "index rows": lambda v, d: v.reshape(3, 2).at[d.i[:3]].get(mode=d.mode, fill_value=0).ravel(),
    "index by mask": lambda v, d: _resized(v[d.mask]),
    "window": lambda v, d: jnp.tile(lax.dynamic_slice(v, (d.start,), (3,)), 2),
    "strides": lambda v, d: jnp.concatenate([v[::-2], v[:3]]),
    "roll": lambda v, d: jnp.roll(v, d.start),
    "pad": lambda v, d: jnp.pad(v[1:-1], 1, d.padding),
    "crop": lambda v, d: lax.pad(v, v.dtype.type(d.fill), [(-2, -3, 1)]),
    "columns": lambda v, d: v.reshape((2, 3), order="F").ravel(),
    "repeat": lambda v, d: jnp.repeat(v[:3], 2),
    "join": lambda v, d: jnp.concatenate([d.a[:2], v[2:]]),
    "set": lambda v, d: jnp.asarray(d.a).at[d.i].set(v, mode=d.mode),
    "overwrite": lambda v, d: v.at[d.i[:2]].set(d.fill, mode=d.mode),
    "add at": lambda v, d: v.at[d.i].add(v[::-1], mode=d.mode),
    "subtract at": lambda v, d: v.at[d.i].subtract(d.a * v, mode=d.mode),
    "segments": lambda v, d: jax.ops.segment_sum(v, d.i, N, mode=d.mode),
    "paste": lambda v, d: lax.dynamic_update_slice(v, 2 * v[:3], (d.start,)),
    "where": lambda v, d: jnp.where(d.mask, v, d.fill),
    "where both": lambda v, d: jnp.where(d.mask, v, -v[::-1]),
    "times mask": lambda v, d: v * d.mask,
    "masked sum": lambda v, d: (d.A * v[None]).sum(d.axis, where=d.A > 0),
    "masked NaN": lambda v, d: jnp.where(abs(d.i) < N, jnp.take(v, d.i), 0),
    "triangle": lambda v, d: jnp.triu(jnp.tile(v, (N, 1))).sum(d.axis),
    "shift": lambda v, d: v - d.a,
    "scale": lambda v, d: v / d.a + d.fill,
    "centre": lambda v, d: v - v.mean(),
    "product": lambda v, d: d.A @ v - d.a,
    "from the left": lambda v, d: v @ d.A,
    "row sums": lambda v, d: (d.A * jnp.expand_dims(v, d.axis)).sum(1),
    "einsum": lambda v, d: jnp.einsum("ij,kj->ki", v.reshape(2, 3), d.A[:3, :3]).ravel(),
    "sparse": lambda v, d: sparse.BCOO((d.a, np.stack([abs(d.i), d.i % N], 1)), shape=(N, N)) @ v,
    "convolve": lambda v, d: jnp.convolve(v, d.a[:3], "same"),
    "running sum": lambda v, d: lax.cumsum(v, reverse=bool(d.axis)),
    "differences": lambda v, d: jnp.diff(v, prepend=d.a[:1]),
    "fft": lambda v, d: jnp.fft.fft(v).imag,
    "single": lambda v, d: v.astype(jnp.float32).astype(v.dtype),
    "complex": lambda v, d: (v * (1 + 2j) + 1j * v[::-1]).conj().imag,
    "to real": lambda v, d: (v + 1j).real,
}

NONLINEAR: dict[str, Callable[[Array, Draws], Array]] = {
    "abs": lambda v, d: abs(v - d.a),
    "relu": lambda v, d: jax.nn.relu(v + d.a),
    "clip": lambda v, d: jnp.clip(v, -0.7, 0.6),
    "larger": lambda v, d: jnp.where(v > v[::-1], v, v[::-1]),
    "square": lambda v, d: v**2.0,
    "tanh": lambda v, d: jnp.tanh(v),
    "softplus": lambda v, d: jax.nn.softplus(v),
    "hypot": lambda v, d: jnp.hypot(v, d.a),
    "hypot of two": lambda v, d: jnp.hypot(v[:3, None], v[None, 4:] + 0.3).ravel(),
    "mapped hypot": lambda v, d: _resized(
        jax.vmap(jnp.hypot, (d.axis, 0))(v[:4].reshape(2, 2), d.a[:2])
    ),
    "inner product": lambda v, d: d.a * jnp.dot(v, v, preferred_element_type=float).astype(v.dtype),
    "softmax": lambda v, d: jax.nn.softmax(v + d.minus_inf),
    "weighted logsumexp": lambda v, d: logsumexp(v[None], 1, abs(d.A) * (d.A > -1)),
    "times at": lambda v, d: v.at[d.start].multiply(v[0]),
    "largest at": lambda v, d: jnp.asarray(d.a).at[d.i].max(v, mode=d.mode),
    "sort": lambda v, d: jnp.sort(v.reshape(2, 3), d.axis).ravel(),
    "sort by": lambda v, d: v[jnp.argsort(v * d.a)],
    "running maximum": lambda v, d: lax.cummax(v),
    "median": lambda v, d: v - jnp.median(v),
    "indicator": lambda v, d: v * (v > 0).astype(v.dtype),
    "integers": lambda v, d: v + (v + 0.5).astype(jnp.int32),
}

# Each wraps another stage.
TRANSFORMS: dict[str, Callable[[Stage, Array, Draws], Array]] = {
    "vmap": lambda f, v, d: jax.vmap(f, d.axis, 1 - d.axis)(_two(v, d)).sum(1 - d.axis),
    "jvp along": lambda f, v, d: jax.jvp(f, (jnp.asarray(d.a, v.dtype),), (v,))[1],
    "jvp at": lambda f, v, d: jax.jvp(f, (v,), (jnp.asarray(d.a, v.dtype),))[1],
    "vjp": lambda f, v, d: jax.vjp(f, jnp.asarray(d.a, v.dtype))[1](v)[0],
    "grad": lambda f, v, d: jax.grad(lambda v: f(v) @ d.a)(v),
    "jit": lambda f, v, d: jax.jit(f)(v),
    "remat": lambda f, v, d: jax.checkpoint(f)(v),
    "custom rule": lambda f, v, d: _with_rule(f)(v),
    "cond": lambda f, v, d: lax.cond(d.mask[0], f, jnp.negative, v),
    "cond on x": lambda f, v, d: lax.cond(v[0] > 0.1, f, jnp.negative, v),
    "scan": lambda f, v, d: lax.scan(lambda u, a: (f(u) + a, u[0]), v, d.a[:2])[0],
    "while": lambda f, v, d: lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, f(c[1])), (0, v)
    )[1],
}

ENDS: dict[str, Callable[[Array, Draws], Any]] = {
    "absolute": lambda v, d: abs(v).sum(),
    "squares": lambda v, d: v @ v,
    "huber": lambda v, d: losses.huber(v, 0.5).mean(),
    "linear": lambda v, d: d.a @ v,
    "picked losses": lambda v, d: abs(v).at[d.i].get(mode=d.mode, fill_value=d.fill).sum(),
    "scattered losses": lambda v, d: jnp.zeros(N).at[d.i].set(abs(v), mode=d.mode).sum(),
    "maximum": lambda v, d: abs(v).max(),
    "row maxima": lambda v, d: v.reshape(2, 3).max(d.axis).sum(),
    "masked maximum": lambda v, d: (abs(v) + d.minus_inf).max(),
    "ragged maxima": lambda v, d: jnp.maximum(
        jnp.take(abs(v) - 1, d.i.reshape(2, 3), fill_value=d.fill or -np.inf).max(1), v[:2]
    ).sum(),
    "picked maximum": lambda v, d: abs(v).at[d.i].get(mode=d.mode, fill_value=d.fill).max(),
    "scattered maximum": lambda v, d: jnp.asarray(d.a).at[d.i].set(abs(v), mode=d.mode).max(),
    "padded maximum": lambda v, d: jnp.pad(abs(v), 1, constant_values=-np.inf).max(),
    "largest": lambda v, d: lax.top_k(abs(v), 2)[0].sum(),
    "sorted tail": lambda v, d: jnp.sort(v)[3:].mean(),
    "picked ranks": lambda v, d: jnp.sort(v)[d.i[:2]].sum(),
    "least": lambda v, d: v.min(),
    "norm": lambda v, d: jnp.linalg.norm(v + d.a),
    "row norms": lambda v, d: jnp.linalg.norm((v + d.a).reshape(2, 3), axis=d.axis).sum(),
    "group norms": lambda v, d: jnp.sqrt(jax.ops.segment_sum(v**2, d.i // 3, 2) + 1).sum(),
    "picked norm": lambda v, d: jnp.sqrt((v**2)[d.i].sum() + 1),
    "logsumexp": lambda v, d: logsumexp(v + d.minus_inf),
}


def draw_stage(rng: np.random.Generator, dtype: str, nonlinear: float) -> tuple[str, Stage]:
    """Its name, and the map. `nonlinear` is the chance of that."""
    d = Draws(rng, dtype)
    if rng.random() < 0.2:
        (name, inner), outer = draw_stage(rng, dtype, nonlinear), str(rng.choice(list(TRANSFORMS)))
        return f"{outer}({name})", lambda v: TRANSFORMS[outer](inner, v, d).astype(v.dtype)
    table = NONLINEAR if rng.random() < nonlinear else LINEAR
    name = str(rng.choice(list(table)))
    return name, lambda v: table[name](v, d).astype(v.dtype)
