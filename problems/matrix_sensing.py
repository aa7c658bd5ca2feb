"""Low-rank matrix sensing: `U Uᵀ` from its inner products with random matrices, with outliers.

There are fewer measurements than the matrix has entries.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxrcs
from problems import _data
from problems._gallery import Run, new_figure


def measure(sensors: Array, U: Array) -> Array:
    return jnp.einsum("kij,ij->k", sensors, U @ U.T)


def matrix_sensing(sensors: Array, observed: Array) -> jaxrcs.Composite:
    return jaxrcs.Composite(
        h=lambda residuals: jnp.abs(residuals).mean(),
        phi=lambda U: measure(sensors, U) - observed,
    )


def main() -> None:
    run = Run(__file__, __doc__)
    side, rank = (20, 2) if run.small else (50, 3)
    rng, n = np.random.default_rng(0), 6 * side * rank
    sensors = jnp.asarray(rng.normal(size=(n, side, side)) / side)
    factor = np.cos(np.outer(np.linspace(0, 5, side), 1 + np.arange(rank)))
    observed = _data.corrupt(measure(sensors, factor), outliers=0.1)

    solution = jaxrcs.solve(matrix_sensing(sensors, observed), rng.normal(size=(side, rank)))

    planted, recovered = factor @ factor.T, solution.x @ solution.x.T
    error = np.linalg.norm(recovered - planted) / np.linalg.norm(planted)
    print(f"{solution.method}. {solution.message}")
    print(f"Relative error from {n} measurements of a {side} × {side} matrix: {error:.1e}")
    figure = new_figure(11, 3.4)
    axes = figure.subplots(1, 3)
    axes[0].plot(observed, ".", markersize=3)
    axes[0].set(title="The measurements, 10% outliers", xlabel="index")
    titles = f"Planted, rank {rank}", f"Recovered, relative error {error:.0e}"
    for ax, matrix, title in zip(axes[1:], (planted, recovered), titles, strict=True):
        shown = ax.imshow(matrix, cmap="RdBu_r", vmin=-rank, vmax=rank)
        ax.set_title(title)
    figure.colorbar(shown)
    run.finish(figure, {"it converged to within 1e-6": solution.converged and error < 1e-6})


if __name__ == "__main__":
    main()
