"""Who races on what, and the tolerances that each may choose from."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

from . import joint_peers, peers, quantreg, sparse_peers
from .workloads import GEOMETRY, JOINT, NESTED, SPARSE, Data


class Solver(NamedTuple):
    """`ladder` runs from loose to tight. `compiles` is per shape of the data, once, or never."""

    prepare: Callable[[Data], peers.Run]
    ladder: tuple[float, ...]
    compiles: Literal["per shape", "once", "never"] = "never"
    environment: tuple[tuple[str, str], ...] = ()


def _decades(loosest: int, tightest: int) -> tuple[float, ...]:
    return tuple(float(f"1e{power}") for power in range(loosest, tightest - 1, -1))


def _in_jax(name: str, data: Data) -> peers.Run:
    from . import jax_solvers

    return getattr(jax_solvers, name)(data)


def _highs(method: str, data: Data) -> peers.Run:
    if data.kind in NESTED:
        return joint_peers.conic("HIGHS", data, algorithm=method)
    family = joint_peers if data.kind in JOINT else sparse_peers if data.kind in SPARSE else peers
    return family.highs(method, data)


def _clarabel(data: Data) -> peers.Run:
    is_conic = data.kind in JOINT + SPARSE + NESTED
    return joint_peers.conic("CLARABEL", data) if is_conic else peers.clarabel(data)


_NO_TOLERANCE = (0.0,)
_PURE_JAX = (("JAXRCS_KERNELS", "0"),)

SOLVERS = {
    "jaxrcs": Solver(partial(_in_jax, "jaxrcs"), _decades(-1, -8), "per shape"),
    "optax": Solver(partial(_in_jax, "subgradient"), _NO_TOLERANCE, "per shape", _PURE_JAX),
    "HiGHS simplex": Solver(partial(_highs, "simplex"), _NO_TOLERANCE),
    "HiGHS IPM": Solver(partial(_highs, "ipm"), (1e-2, 1e-4, 1e-6, 1e-8)),
    "Clarabel": Solver(_clarabel, (1e-4, 1e-6, 1e-8)),
    "SCS": Solver(partial(joint_peers.conic, "SCS"), _decades(-2, -9)),
    "skglm": Solver(peers.skglm, _decades(-1, -10), "once"),
    "statsmodels": Solver(peers.statsmodels, _decades(0, -9)),
    "quantreg": Solver(quantreg.quantreg, _decades(-1, -8)),
    "liblinear": Solver(peers.liblinear, _decades(0, -10)),
    "ReHLine": Solver(peers.rehline, _decades(-1, -10)),
    "Clarabel QDLDL": Solver(
        partial(joint_peers.conic, "CLARABEL", factoriser="qdldl"), _decades(-4, -10)
    ),
    "least_squares": Solver(sparse_peers.least_squares, (1e-4, 1e-6, 1e-8, 1e-12)),
}

# The likely winner comes first, since those after it are stopped once they are far behind.
PEERS = {
    "absolute": ("HiGHS IPM", "HiGHS simplex", "skglm", "Clarabel"),
    "quantile": ("quantreg", "ReHLine", "statsmodels", "HiGHS IPM", "HiGHS simplex"),
    "svm": ("liblinear", "ReHLine"),
    "phase": ("optax",),
    "minimax": ("HiGHS simplex", "HiGHS IPM", "Clarabel", "SCS"),
    "cvar": ("HiGHS simplex", "HiGHS IPM", "Clarabel", "SCS"),
    "group": ("SCS", "Clarabel"),
    "pca": ("SCS",),  # Clarabel would factor a dense matrix with a row for each entry of the cone
    "trend": ("Clarabel QDLDL", "Clarabel"),
    "monotone": ("Clarabel QDLDL", "Clarabel", "HiGHS IPM", "HiGHS simplex"),
    "effects": ("HiGHS IPM", "Clarabel QDLDL", "Clarabel", "HiGHS simplex"),
    "image": ("Clarabel", "Clarabel QDLDL"),
    "portfolio": ("HiGHS simplex", "HiGHS IPM", "Clarabel", "SCS"),
    "drawdown": ("HiGHS simplex", "HiGHS IPM", "Clarabel", "Clarabel QDLDL", "SCS"),
    "control": ("Clarabel QDLDL", "Clarabel", "SCS"),
    "filter": ("Clarabel", "Clarabel QDLDL", "SCS"),
    "eigenvalue": ("SCS", "Clarabel"),
    **dict.fromkeys(GEOMETRY, ("least_squares",)),
}


def installed_peers(kind: str) -> tuple[str, ...]:
    return tuple(name for name in PEERS[kind] if name != "quantreg" or quantreg.version())
