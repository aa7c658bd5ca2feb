"""What is read as a maximum, a norm or a convex function, and what must not be."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

from jaxrcs import RCS, Composite, ProxLinear, losses, penalties, solve
from jaxrcs._linalg import choose_solver
from jaxrcs._model.terms import Constraints, Largest, Norms, Nuclear
from jaxrcs._read.binding import bind_model
from jaxrcs._read.objective import trace
from jaxrcs._run.choice import choose

from . import oracles

A, B = oracles.regression_data(12, 6)
W, LABELS = np.linspace(0.5, 2, 12), np.arange(12) ** 2 % 5
X0 = np.zeros(6)


def of_residuals(h):
    return Composite(h, lambda x: A @ x - B)


def read(problem):
    """The kinds of joint terms, whether f is known to be convex, and the model's values."""
    points = np.random.default_rng(0).normal(size=(4, 6)) * [[0], [0.1], [1], [10]]

    @jax.jit
    def look(objective):
        model = bind_model(objective, choose_solver((12, 6), 72, True))
        values = jax.vmap(lambda x: model.value(x, model.rows(x)))(points)
        return model.joints, model.convex, values, jax.vmap(problem)(points)

    objective = trace(problem, X0)
    assert not isinstance(objective.splitting(), str), objective.splitting()
    joints, convex, values, expected = look(objective)
    np.testing.assert_allclose(values, expected, rtol=1e-12, atol=1e-12)
    return {type(joint).__name__ for joint in joints}, convex


def grid(r):
    return r.reshape(4, 3)


MAXIMA = {
    "max": jnp.max,
    "-min": lambda r: -r.min(),
    "range": jnp.ptp,
    "infinity norm": lambda r: jnp.linalg.norm(r, jnp.inf),
    "weighted": lambda r: (W * abs(r)).max(),
    "masked": lambda r: jnp.where(W > 1, abs(r), -jnp.inf).max(),
    "where=": lambda r: jnp.max(r, where=W > 1, initial=0.0),
    "along an axis": lambda r: W[:3] @ losses.quantile(grid(r), 0.3).max(0),
    "two images": lambda r: jnp.maximum(r[:6], 2 * r[6:]).mean(),
    "by where": lambda r: (lambda a, b: jnp.where(a < b, b, a).sum())(r[:6], r[6:]),
    "nested": lambda r: jnp.maximum(abs(r[:6]).max(), r[6:].max() + 1),
    "hinge of a maximum": lambda r: jax.nn.relu(1 + grid(r)[:, 1:].max(1) - grid(r)[:, 0]).sum(),
    "multiclass hinge": lambda r: optax.losses.multiclass_hinge_loss(grid(r), LABELS[:4] % 3).sum(),
    "top_k": lambda r: lax.top_k(r, 3)[0].mean(),
    "top_k of rows": lambda r: lax.top_k(abs(grid(r)), 2)[0].sum(),
    "sort": lambda r: jnp.sort(r)[-4:].sum(),
    "sort, descending": lambda r: jnp.sort(r, descending=True)[:4].mean(),
    "the smallest": lambda r: -jnp.sort(r)[:4].mean(),
    "two tails": lambda r: jnp.sort(r)[-2:].mean() + jnp.sort(r)[-5:].mean(),
}
NORMS = {
    "norm": jnp.linalg.norm,
    "along an axis": lambda r: jnp.linalg.norm(grid(r), axis=0).sum(),
    "1-norm of norms": lambda r: jnp.linalg.norm(jnp.linalg.norm(grid(r), axis=1), 1),
    "Frobenius": lambda r: jnp.linalg.norm(grid(r)),
    "dot": lambda r: jnp.sqrt(r @ r),
    "einsum": lambda r: jnp.sqrt(jnp.einsum("ij,ij->i", grid(r), grid(r))).mean(),
    "root mean square": lambda r: jnp.mean(W * r**2) ** 0.5,
    "added squares": lambda r: jnp.sqrt(r[:6] ** 2 + 3 * jnp.square(r[6:])).sum(),
    "smoothed": lambda r: jnp.sqrt((grid(r) ** 2).sum(1) + 0.01).sum(),
    "segments": lambda r: jnp.sqrt(jax.ops.segment_sum(r**2, LABELS, 5)).sum(),
    "indicators": lambda r: jnp.sqrt(np.eye(2)[LABELS % 2].T @ r**2).sum(),
    "standard deviation": jnp.std,
    "hypot": lambda r: jnp.hypot(r[:6], r[6:]).sum(),
    "modulus": lambda r: abs(r[:6] + 1j * r[6:]).sum(),
    "spectrum": lambda r: abs(jnp.fft.rfft(r)).sum(),
    "safe_norm": lambda r: optax.safe_norm(grid(r), 0.0, axis=1).sum(),
    "vmap": lambda r: jax.vmap(jnp.linalg.norm)(grid(r)).sum(),
    "group_l2": lambda r: penalties.group_l2(W[:5], LABELS)(r),
}
NUCLEAR = {
    "nuc": lambda r: jnp.linalg.norm(grid(r), "nuc"),
    "svd": lambda r: jnp.linalg.svd(grid(r), compute_uv=False).sum(),
    "penalty": lambda r: penalties.nuclear(2.0)(r.reshape(2, 3, 2)),
}
CONVEX = {
    "logaddexp": lambda r: jnp.logaddexp(0, r).sum(),
    "log1p of exp": lambda r: jnp.log1p(jnp.exp(r)).sum(),
    "log_sigmoid": lambda r: -jax.nn.log_sigmoid(r).mean(),
    "cross entropy": lambda r: optax.sigmoid_binary_cross_entropy(r, LABELS % 2).mean(),
    "cross entropy by hand": lambda r: -jnp.log(1 - jax.nn.sigmoid(r / 20)).sum(),
    "Poisson": lambda r: -jax.scipy.stats.poisson.logpmf(LABELS, jnp.exp(r / 20)).sum(),
    "cosh": lambda r: jnp.cosh(r / 10).sum(),
    "fourth power": lambda r: (W * r**4).sum(),
}
SPELLINGS = {
    f"{kind}: {name}": (h, {kind} - {"elementwise"})
    for kind, table in zip(
        ("Largest", "Norms", "Nuclear", "elementwise"),
        (MAXIMA, NORMS, NUCLEAR, CONVEX),
        strict=True,
    )
    for name, h in table.items()
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(name):
    h, kinds = SPELLINGS[name]
    assert read(of_residuals(h)) == (kinds, True)


@pytest.mark.parametrize(
    "h",
    [
        lambda r, a: (1 - a) * r.mean() + a * lax.top_k(r, 3)[0].mean(),
        lambda r, a: (jnp.sort(r)[-7:].mean() + a * jnp.sort(r)[-3:].mean()) / (1 + a),
    ],
)
def test_rounding_in_the_weights_does_not_hide_a_sum_of_the_largest(h):
    def sound_and_error(a):
        problem = of_residuals(lambda r: h(r, a))
        model = bind_model(trace(problem, X0), choose_solver((12, 6), 72, True))
        return model.joints[0].sound, model.value(X0, model.c) - problem(X0)

    one_by_one = [jax.jit(sound_and_error)(a) for a in np.linspace(0, 1, 50)]
    assert all(sound and abs(error) < 1e-13 for sound, error in one_by_one)


NOT_CONVEX = {
    "min": jnp.min,
    "min by where": lambda r: (lambda a, b: jnp.where(a < b, a, b).sum())(r[:6], r[6:]),
    "-max": lambda r: -r.max(),
    "least absolute value": lambda r: abs(r).min(),
    "maximum of a concave value": lambda r: (-abs(r)).max(),
    "maximum of a clipped value": lambda r: r.clip(-1, 1).max(),
    "weights of both signs": lambda r: (W[:4] - 0.7) @ grid(r).max(1),
    "median": jnp.median,
    "trimmed mean": lambda r: jnp.sort(abs(r))[:8].mean(),
    "second largest": lambda r: lax.top_k(r, 2)[0][1],
    "-norm": lambda r: abs(r).sum() - jnp.linalg.norm(r),
    "difference of squares": lambda r: jnp.sqrt(r[:6] @ r[:6] - 1e-3 * r[6:] @ r[6:]),
    "root of a norm": lambda r: jnp.sqrt(jnp.linalg.norm(r)),
    "least singular value": lambda r: jnp.linalg.svdvals(grid(r))[-1],
}


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_what_only_looks_convex_goes_to_rcs(name):
    """Unless it is smooth."""
    expected = ProxLinear if name == "difference of squares" else RCS
    assert isinstance(choose(trace(of_residuals(NOT_CONVEX[name]), X0), None).method, expected)


@pytest.mark.parametrize(
    "h",
    [
        lambda r: ((W - 1) * jnp.exp(r / 10)).sum(),
        lambda r: jnp.exp(-(r**2)).sum(),
        lambda r: jnp.log1p(r**2).sum(),
        lambda r: (jax.nn.softplus(r) - jax.nn.softplus(r - 1)).sum(),
        lambda r: ((jax.nn.softplus(r) - 1) ** 2).sum(),
        lambda r: (r**3).sum(),
        lambda r: -jnp.log(2 - jax.nn.sigmoid(r)).sum(),
    ],
)
def test_smooth_terms_that_are_not_convex_are_not_called_so(h):
    assert read(of_residuals(h)) == (set(), False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("h", "used"),
    [(lambda r: 0.0, set()), (jnp.max, {"Largest"}), (jnp.linalg.norm, {"Norms"})],
)
def test_a_program_holds_only_the_terms_that_it_uses_and_lowers_for_cuda(h, used, monkeypatch):
    seen = set()
    for kind in (Largest, Norms, Nuclear, Constraints):

        def gap(self, t, y, gap=kind.gap):
            seen.add(type(self).__name__)
            return gap(self, t, y)

        monkeypatch.setattr(kind, "gap", gap)
    jax.clear_caches()
    fit = jax.jit(
        lambda b: solve(Composite(lambda r: h(r) + abs(r).sum(), lambda x: A @ x - b), X0)
    )
    fit.trace(B).lower(lowering_platforms=("cuda",))
    assert seen == used
