"""Each atom as a JAX user and as a cvxpy user would write it. All take and give vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, nn
from jax.scipy import special

from jaxrcs import losses

la = jnp.linalg


class Atom(NamedTuple):
    """`monotone` is 1 or −1; 2 if it rises with the size of its argument; and 0 if it does neither.

    The `domain` is "positive" if it is NaN outside, and "stated" if that takes a constraint.
    """

    ours: Callable[[Any], Any]
    theirs: Callable[[Any], Any]
    curvature: int
    monotone: int
    domain: str = ""
    size: int = 0  # of its argument, if that is fixed


def _pairs(v: Any) -> Any:
    return v.reshape((2, v.size // 2), order="C")


def _weights(v: Any) -> np.ndarray:
    return np.arange(1, v.size + 1) / 4


def _labels(v: Any) -> np.ndarray:
    return np.arange(v.size) % 2


def _symmetric(v: Any) -> Any:
    X = v.reshape((3, 3), order="C")
    return X + X.T


_F = np.random.default_rng(0).integers(-4, 5, (4, 6)) / 4  # its products are exact in float32

ATOMS = {
    "abs": Atom(abs, cp.abs, 1, 2),
    "relu": Atom(nn.relu, cp.pos, 1, 1),
    "square": Atom(jnp.square, cp.square, 1, 2),
    "huber": Atom(lambda v: 2 * losses.huber(v), cp.huber, 1, 2),
    "quantile": Atom(
        lambda v: losses.quantile(v, 0.75), lambda v: 0.75 * cp.pos(v) + 0.25 * cp.neg(v), 1, 0
    ),
    "power": Atom(lambda v: abs(v) ** 1.5, lambda v: cp.abs(v) ** 1.5, 1, 2),
    "exp": Atom(jnp.exp, cp.exp, 1, 1),
    "softplus": Atom(nn.softplus, cp.logistic, 1, 1),
    "maximum": Atom(
        lambda v: jnp.maximum(v, v[::-1] - 0.5), lambda v: cp.maximum(v, v[::-1] - 0.5), 1, 1
    ),
    "minimum": Atom(lambda v: jnp.minimum(v, 0.5), lambda v: cp.minimum(v, 0.5), -1, 1),
    "cummax": Atom(lax.cummax, cp.cummax, 1, 1),
    "drawdown": Atom(lambda v: lax.cummax(v) - v, lambda v: cp.cummax(v) - v, 1, 0),
    "segment_max": Atom(
        lambda v: jax.ops.segment_max(v, _labels(v), 2),
        lambda v: cp.hstack([cp.max(v[_labels(v) == k]) for k in range(2)]),
        1,
        1,
    ),
    "hypot": Atom(lambda v: jnp.hypot(*_pairs(v)), lambda v: cp.norm(_pairs(v), axis=0), 1, 2),
    "row norms": Atom(
        lambda v: la.norm(_pairs(v), axis=1), lambda v: cp.norm(_pairs(v), axis=1), 1, 2
    ),
    "moduli": Atom(
        lambda v: abs(_pairs(v)[0] + 1j * _pairs(v)[1]), lambda v: cp.norm(_pairs(v), axis=0), 1, 0
    ),
    "sqrt": Atom(jnp.sqrt, cp.sqrt, -1, 1, "positive"),
    "log": Atom(jnp.log, cp.log, -1, 1, "positive"),
    "root": Atom(lambda v: v**0.25, lambda v: v**0.25, -1, 1, "positive"),
    "entr": Atom(special.entr, cp.entr, -1, 0, "positive"),
    "kl_div": Atom(
        lambda v: special.kl_div(*_pairs(v)),
        lambda v: cp.kl_div(_pairs(v)[0], _pairs(v)[1]),
        1,
        0,
        "positive",
    ),
    "inverse": Atom(lambda v: 1 / v, cp.inv_pos, 1, -1, "stated"),
    "max": Atom(jnp.max, cp.max, 1, 1),
    "min": Atom(jnp.min, cp.min, -1, 1),
    "ptp": Atom(jnp.ptp, cp.ptp, 1, 0),
    "top_k": Atom(lambda v: lax.top_k(v, 2)[0].sum(), lambda v: cp.sum_largest(v, 2), 1, 1),
    "smallest": Atom(lambda v: jnp.sort(v)[:2].sum(), lambda v: cp.sum_smallest(v, 2), -1, 1),
    "sorted": Atom(lambda v: jnp.sort(v) @ _weights(v), lambda v: cp.dotsort(v, _weights(v)), 1, 1),
    "norm1": Atom(lambda v: la.norm(v, 1), cp.norm1, 1, 2),
    "norm2": Atom(la.norm, cp.norm, 1, 2),
    "norm3": Atom(lambda v: la.norm(v, 3), lambda v: cp.pnorm(v, 3), 1, 2),
    "norm_inf": Atom(lambda v: la.norm(v, np.inf), cp.norm_inf, 1, 2),
    "squares": Atom(lambda v: v @ v, cp.sum_squares, 1, 2),
    "std": Atom(jnp.std, cp.std, 1, 0),
    "logsumexp": Atom(nn.logsumexp, cp.log_sum_exp, 1, 1),
    "geo_mean": Atom(lambda v: jnp.exp(jnp.log(v).mean()), cp.geo_mean, -1, 1, "positive"),
    "quad_over_lin": Atom(
        lambda v: v[1:] @ v[1:] / v[0], lambda v: cp.quad_over_lin(v[1:], v[0]), 1, 0, "stated"
    ),
    "form": Atom(lambda v: v @ (_F.T @ _F) @ v, lambda v: cp.sum_squares(_F @ v), 1, 0, size=6),
    "volatility": Atom(
        lambda v: jnp.sqrt(v @ (_F.T @ _F) @ v), lambda v: cp.norm(_F @ v), 1, 0, size=6
    ),
    "lambda_max": Atom(
        lambda v: la.eigvalsh(_symmetric(v))[-1],
        lambda v: cp.lambda_max(_symmetric(v)),
        1,
        0,
        size=9,
    ),
    "lambda_min": Atom(
        lambda v: la.eigvalsh(_symmetric(v)).min(),
        lambda v: cp.lambda_min(_symmetric(v)),
        -1,
        0,
        size=9,
    ),
    "spectral": Atom(lambda v: la.norm(_pairs(v), 2), lambda v: cp.sigma_max(_pairs(v)), 1, 0),
    "nuclear": Atom(lambda v: la.norm(_pairs(v), "nuc"), lambda v: cp.normNuc(_pairs(v)), 1, 0),
}

# Functions that are neither convex nor concave, though they are spelt much like the above.
LOOK_ALIKES: dict[str, Callable[[Any], Any]] = {
    "indefinite form": lambda v: v @ (_F.T @ _F - np.eye(6) / 8) @ v,
    "rooted indefinite form": lambda v: jnp.sqrt(v @ (_F.T @ _F - np.eye(6) / 8) @ v + 1e3),
    "median": lambda v: jnp.sort(v)[3],
    "falling weights": lambda v: jnp.sort(abs(v)) @ _weights(v)[::-1],
    "second largest": lambda v: lax.top_k(v, 2)[0][1],
    "weights of both signs": lambda v: jnp.array([1, 1, -1, 1, 1, 1]) @ jnp.maximum(v, v[::-1] - 1),
    "half norm": lambda v: jnp.sqrt(abs(v)).sum() ** 2,
    "root of a norm": lambda v: jnp.sqrt(la.norm(v)),
    "norm of a shifted size": lambda v: la.norm(abs(v) - 1),
    "squared logsumexp": lambda v: (nn.logsumexp(v) - 3) ** 2,
    "log of squares": lambda v: jnp.log(1 + v @ v),
    "largest cube": lambda v: (v**3).max(),
    "ratio": lambda v: abs(v).sum() / (1 + abs(v).max()),
    "middle eigenvalue": lambda v: la.eigvalsh(_symmetric(jnp.append(v, v[:3])))[1],
    "least singular value": lambda v: la.svdvals(_pairs(v))[-1],
    "free determinant": lambda v: -la.slogdet(_symmetric(jnp.append(v, v[:3])))[1],
    "clipped maximum": lambda v: jnp.clip(v, -1, 1).max(),
}
