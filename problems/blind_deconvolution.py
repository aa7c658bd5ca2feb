"""Blind deconvolution: two unknown signals from their convolution, with outliers.

Each signal lies in a known subspace: the kernel is short, and the message is coded by a random
matrix. The two are determined up to a factor that one gains and the other loses.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxrcs
from problems import _data
from problems._gallery import Run, new_figure


def convolve(code: Array, x: dict[str, Array]) -> Array:
    return jnp.convolve(code @ x["message"], x["kernel"], mode="valid")


def blind_deconvolution(code: Array, observed: Array) -> jaxrcs.Composite:
    return jaxrcs.Composite(
        h=lambda residuals: jnp.abs(residuals).mean(),
        phi=lambda x: convolve(code, x) - observed,
    )


def main() -> None:
    run = Run(__file__, __doc__)
    n, length, taps = (300, 15, 10) if run.small else (1000, 50, 30)
    rng, time = np.random.default_rng(0), np.linspace(0, 1, taps)
    code = jnp.asarray(rng.normal(size=(n, length)) / length**0.5)
    truth = {"kernel": np.exp(-3 * time) * np.cos(12 * time), "message": rng.normal(size=length)}
    observed = _data.corrupt(convolve(code, truth), outliers=0.1)
    x0 = {"kernel": rng.normal(size=taps) / taps**0.5, "message": rng.normal(size=length)}

    solution = jaxrcs.solve(blind_deconvolution(code, observed), x0)

    product, planted = (np.outer(x["kernel"], x["message"]) for x in (solution.x, truth))
    error = np.linalg.norm(product - planted) / np.linalg.norm(planted)
    print(f"{solution.method}. {solution.message}")
    print(f"Relative error of kernel × message: {error:.1e}")
    factor = solution.x["kernel"] @ truth["kernel"] / (truth["kernel"] ** 2).sum()
    figure = new_figure(12, 3.3)
    left, *others = figure.subplots(1, 3)
    left.plot(observed, ".", markersize=3)
    left.set(title="The convolution, 10% outliers", xlabel="sample")
    for ax, name, rescale in zip(others, truth, (1 / factor, factor), strict=True):
        ax.plot(truth[name], "o", mfc="none", color="black", label="planted")
        ax.plot(rescale * solution.x[name], ".-", lw=0.7, label="recovered, rescaled")
        ax.set(title=f"The {name}", xlabel="index")
    others[0].legend()
    run.finish(figure, {"it converged to within 1e-6": solution.converged and error < 1e-6})


if __name__ == "__main__":
    main()
