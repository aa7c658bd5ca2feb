"""Censored quantile regression: responses below zero are recorded as zero.

The quantiles of `max(0, y)` are those of `y` cut off at zero, so the prediction is cut off too.
That makes the objective nonconvex. The fit that ignores the censoring is biased, but a good start.
"""

from statistics import NormalDist

import jax.numpy as jnp
import numpy as np

import jaxrcs
from jaxrcs import losses
from problems._gallery import Run, new_figure


def censored_quantile(A: np.ndarray, b: np.ndarray, q: float) -> jaxrcs.Composite:
    return jaxrcs.Composite(
        h=lambda scores: losses.quantile(b - jnp.maximum(scores, 0), q).mean(),
        phi=lambda x: A @ x,
    )


def main() -> None:
    run = Run(__file__, __doc__)
    n, d = (1000, 3) if run.small else (5000, 10)
    rng, q = np.random.default_rng(0), 0.75
    A = np.column_stack([np.ones(n), rng.normal(size=(n, d - 1))])
    truth = np.r_[0.0, rng.choice([-1, 1], d - 1) * rng.uniform(0.5, 2, d - 1)]
    noise = rng.normal(size=n) - NormalDist().inv_cdf(q)  # its q-quantile is zero
    b = np.maximum(A @ truth + noise, 0)

    naive = jaxrcs.solve(jaxrcs.models.robust_regression(A, b, lambda r: losses.quantile(r, q)))
    solution = jaxrcs.solve(censored_quantile(A, b, q), naive.x)

    print(f"{solution.method}. {solution.message}")
    print(f"{np.mean(b == 0):.0%} of the responses are censored")
    figure, errors = new_figure(12, 3.8), []
    left, right = figure.subplots(1, 2)
    left.plot(A @ truth, b, ".", color="0.7", markersize=2, label="responses")
    right.plot(truth, "o", mfc="none", color="black", markersize=10, label="planted")
    for name, x in [("censored fit", solution.x), ("ignoring the censoring", naive.x)]:
        errors.append(np.linalg.norm(x - truth) / np.linalg.norm(truth))
        print(f"Relative error, {name}: {errors[-1]:.3f}")
        left.plot(A @ truth, np.maximum(A @ x, 0), ".", markersize=2, label=name)
        right.plot(x, "o", label=name)
    left.set(title=f"Predicted {q}-quantiles", xlabel="planted score aᵀx")
    right.set(title="Coefficients", xlabel="index (0 is the intercept)", xticks=range(d))
    left.legend(markerscale=5)
    right.legend(loc="upper left", bbox_to_anchor=(1, 1))
    run.finish(figure, {"the relative error is below 0.1": errors[0] < 0.1})


if __name__ == "__main__":
    main()
