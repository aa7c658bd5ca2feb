"""Compare each form that the reader makes of a program with the program itself, as XLA runs it."""

import functools
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrcs._execute.execution import known_once
from jaxrcs._model.terms import Constraints
from jaxrcs._read.constraints import in_users_units
from jaxrcs._read.objective import Objective, trace
from jaxrcs._read.programs.calls import nested_ops
from jaxrcs._read.rows.dependence import NoPattern
from jaxrcs._read.split import Splitting

from . import family
from .stages import N

BATCH = 50  # programs, after which JAX's caches are cleared
_POINTS = 3
_STEP = 1e-6


class Result(NamedTuple):
    """`form` is the most special one that the program was read in, or why it has none."""

    seed: int
    text: str
    form: str
    faults: list[str]


class Seen(NamedTuple):
    """What a form says at `x`, which it has moved within its bounds."""

    x: Array
    value: Array
    gradient: Array
    slacks: Sequence[Array | None] = ()  # None for bounds
    forward: Array | None = None  # M, by its products
    backward: Array | None = None  # and by those of its transpose
    is_empty: Any = False  # whether the bounds cross


def try_run(seed: int) -> Result:
    if seed % BATCH == 0:
        jax.clear_caches()
    try:
        return run(seed)
    except Exception:
        return Result(seed, family.draw(seed).text, "a crash", [traceback.format_exc(-2)])


def run(seed: int) -> Result:
    written = family.draw(seed)
    points = np.random.default_rng([seed, 7]).normal(size=(_POINTS, N)).astype(written.dtype)

    def plain(x: Any) -> Any:
        return written.problem(jnp.asarray(x)), written.slacks(jnp.asarray(x))

    with jax.enable_x64(written.dtype == "float64"):
        exact = jax.jit(plain)
        try:
            values = [exact(x) for x in points]
        except (ValueError, NotImplementedError):  # as for a `while` in reverse
            return Result(seed, written.text, "not valid JAX", [])
        if not all(np.isfinite(a).all() for a in jax.tree.leaves(values)):
            return Result(seed, written.text, "not finite", [])
        try:
            objective = trace(written.problem, points[0], shared=False)
        except ValueError as error:
            if "constraint" not in str(error):
                raise
            return Result(seed, written.text, "declined", [])
    objective, form, faults = objective.widened() or objective, "declined", []
    is_double = objective.dtype == np.float64
    with jax.enable_x64(is_double):
        forms, given = dict(_forms(objective)), (objective, points.astype(objective.dtype))
    for form, look in forms.items():
        with jax.enable_x64(is_double):
            seen = known_once(functools.partial(_at_each, look), *given)
            faults += _pattern_faults(objective, form, seen)
        with jax.enable_x64(written.dtype == "float64"):
            # XLA now and then miscompiles an update in place, so op by op has the last word.
            if any(_faults(written, exact, points, seen)):
                faults += [f"{form}: {fault}" for fault in _faults(written, plain, points, seen)]
    return Result(seed, written.text, form, faults)


def _forms(objective: Objective) -> Iterator[tuple[str, Callable[..., Seen]]]:
    if not objective.structure.comparisons and _has_reverse(objective):
        yield "cached for RCS", _by_cache
    if isinstance(objective.splitting(), Splitting):
        yield "linear rows", _by_linear_rows
    elif isinstance(objective.smoothed().splitting(), Splitting):
        yield "smooth rows", _by_smooth_rows


def _has_reverse(objective: Objective) -> bool:
    return "while" not in nested_ops(objective.structure.flow.program)


def _at_each(look: Callable[..., Seen], objective: Objective, points: Array) -> tuple[Seen, Array]:
    """And whether a solve would take the data."""
    return jax.lax.map(functools.partial(look, objective), points), objective.valid_inputs(True)


def _by_cache(objective: Objective, x: Array) -> Seen:
    cached = objective.structure.cut.bind(objective.data)
    value, zeta = jax.value_and_grad(lambda cache: cached.tail(cache)[0])(cached.read(x))
    return Seen(x, value, cached.pull_all(x, zeta))


def _by_linear_rows(objective: Objective, x: Array) -> Seen:
    splitting = objective.structure.splitting
    M, c, H, g, constant, P = splitting.bind(objective.data)
    x = g.project(x)
    matrices = (
        jax.vmap(product)(jnp.eye(size, dtype=x.dtype))
        for product, size in zip((M._rmv, M._mv), M.shape, strict=True)
    )
    seen = _seen(objective, splitting, (H, g, constant), x, M._mv(x) + c, *matrices)
    if P is None:
        return seen
    return seen._replace(value=seen.value + P.value(x), gradient=seen.gradient + P.slope(x))


def _by_smooth_rows(objective: Objective, x: Array) -> Seen:
    splitting = objective.structure.smooth_splitting
    phi, *terms = splitting.bind_smooth(objective.data)
    x = terms[1].project(x)
    forward = jax.jacfwd(phi)(x)
    backward = jax.jacrev(phi)(x) if phi.plan.reverse else forward
    return _seen(objective.smoothed(), splitting, terms, x, phi(x), backward, forward.T)


def _seen(
    objective: Objective, splitting: Splitting, terms: Any, x: Array, s: Array, *matrices: Array
) -> Seen:
    (H, g, constant), (backward, columns) = terms, matrices
    rows = in_users_units(splitting, H, s)
    slacks = [rows.get(each) for each in objective.structure.comparisons]
    value, gradient = H.value(s).sum() + g.value(x).sum() + constant, H.slope(s) @ backward
    units = jnp.ones_like(s)  # a constraint's row of mere rounding errors is scaled up with them
    for constraints, placement in H.find(Constraints):
        units = placement.put(units, constraints.unit)
    matrices = units[:, None] * columns.T, units[:, None] * backward
    return Seen(x, value, gradient + g.slope(x), slacks, *matrices, g.domain_parts() == 0)


def _faults(written: family.Written, exact: Any, points: np.ndarray, found: Any) -> Iterator[str]:
    seen, valid = found
    eps = np.finfo("float32" if "single" in written.text else written.dtype).eps

    def differs(ours: Any, theirs: Any, share: float = eps**0.5) -> bool:
        return not np.all(abs(ours - theirs) <= share * (1 + np.abs(theirs).max()))

    if not valid.all():
        yield "finite data are refused"
    for i, start in enumerate(points):
        at = jax.tree.map(lambda a, i=i: a[i], seen)
        if at.is_empty:
            continue
        x, moved = at.x.astype(start.dtype), differs(at.x, start, 0)
        value, slacks = jax.tree.map(np.asarray, exact(x))
        if differs(at.value, value):
            yield f"the value is {at.value}, not {value}"
        # JAX's own rule for `.at[].max` gives NaN for an index out of range.
        has_slopes = at.forward is not None and np.isfinite([at.forward, at.backward]).all()
        if has_slopes and differs(at.backward, at.forward):
            yield "Mᵀ is not the adjoint of M"
        if any(a is not None and differs(a, b) for a, b in zip(at.slacks, slacks, strict=True)):
            yield "a constraint has other values"
        bounds = [b for a, b in zip(at.slacks, slacks, strict=True) if a is None]
        tightest = max((each.max() for each in bounds), default=-np.inf)
        if tightest > 10 * eps**0.5 or (moved and tightest < -10 * eps**0.5):
            yield "the bounds are elsewhere"
        if eps < 1e-10 and not bounds and not _is_slope(exact, x, at.gradient):
            yield f"the gradient is not {at.gradient}"


def _is_slope(exact: Any, x: np.ndarray, gradient: np.ndarray) -> bool:
    """Or autodiff has none to give, as for a norm of zeros."""
    ahead, behind = (np.array([exact(x + h * e)[0] for e in np.eye(N)]) for h in (_STEP, -_STEP))
    slopes = (ahead - behind) / (2 * _STEP)
    allowed = 1e-4 * (1 + abs(slopes).max() + abs(ahead).max())
    return bool(not np.isfinite(gradient).all() or (abs(gradient - slopes) <= allowed).all())


def _pattern_faults(objective: Objective, form: str, found: Any) -> Iterator[str]:
    if (matrices := found[0].forward) is None:
        return
    structure = objective.structure.smoothed if form == "smooth rows" else objective.structure
    try:
        pattern = structure.sparsity.find(objective.data).matrix.toarray()
    except NoPattern:
        return
    if (abs(matrices[:, ~pattern.astype(bool)]) > 0).any():
        yield f"{form}: the pattern misses an entry"
