"""Quantile regression with bootstrap intervals: every quantile of every resample, by `vmap`.

Splines are fitted to the 10%, 50% and 90% quantiles of skewed noise whose spread grows. A resample
is a count for each observation, so all the fits have one shape, and compile once.
"""

import jax
import numpy as np
from jax import Array
from scipy import stats
from sklearn.linear_model import QuantileRegressor
from sklearn.preprocessing import SplineTransformer

import jaxrcs
from jaxrcs import losses
from problems._gallery import Run, new_figure

LEVELS = np.array([0.1, 0.5, 0.9])
NOISE = stats.gamma(3)


def response(t: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * t) + (0.15 + 0.35 * t) * noise


def main() -> None:
    run = Run(__file__, __doc__)
    jax.config.update("jax_enable_x64", True)
    n, resamples = (300, 40) if run.small else (1000, 200)
    rng, t = np.random.default_rng(0), np.linspace(0, 1, n)
    y = response(t, NOISE.rvs(n, random_state=rng))
    A = SplineTransformer(n_knots=5).fit_transform(t[:, None])
    # The first row counts each observation once, and so gives the fit itself.
    counts = np.vstack([np.ones(n), rng.multinomial(n, np.full(n, 1 / n), resamples)])

    def fit(level: Array, count: Array) -> jaxrcs.Solution:
        return jaxrcs.solve(
            lambda x: (count * losses.quantile(y - A @ x, level)).mean(), np.zeros(A.shape[1])
        )

    fits = jax.vmap(jax.vmap(fit, (None, 0)), (0, None))(LEVELS, counts)
    curves = np.asarray(fits.x) @ A.T  # by level, resample and t
    low, high = np.quantile(curves[:, 1:], [0.025, 0.975], axis=1)

    planted = response(t, NOISE.ppf(LEVELS)[:, None])
    covered = np.mean((low <= planted) & (planted <= high))
    print(f"{fits.method}. {fits.message}")
    print(f"The 95% intervals cover {covered:.0%} of the planted curves")
    figure = new_figure(9, 4.2)
    ax = figure.subplots()
    ax.plot(t, y, ".", color="0.7", markersize=3, zorder=0)
    for i in reversed(range(len(LEVELS))):
        (line,) = ax.plot(t, curves[i, 0], label=f"{LEVELS[i]:.0%} quantile")
        ax.fill_between(t, low[i], high[i], color=line.get_color(), alpha=0.3, linewidth=0)
    ax.plot(t, planted.T, "--", color="black", linewidth=1)[0].set_label("planted")
    ax.set(title=f"Fitted quantiles, with 95% intervals from {resamples} resamples", xlabel="t")
    ax.legend(loc="upper left", ncols=2)

    def by_sklearn(level: float, count: np.ndarray) -> float:
        model = QuantileRegressor(quantile=level, alpha=0, fit_intercept=False).fit(A, y, count)
        return np.mean(count * losses.quantile(y - model.predict(A), level))

    exact = [[by_sklearn(level, count) for count in counts[:3]] for level in LEVELS]
    checks = {
        "every fit converges": bool(fits.converged.all()),
        "the losses are those of scikit-learn": np.allclose(fits.value[:, :3], exact, rtol=1e-5),
        "the intervals cover 80% of the planted curves": covered > 0.8,
    }
    run.finish(figure, checks)


if __name__ == "__main__":
    main()
