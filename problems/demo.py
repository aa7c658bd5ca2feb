"""Recover a 512 × 512 photograph from 1.6 million intensities, a tenth of them replaced by noise.

The signs of the measurements are lost. Nothing is tuned, and everything is in float32.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrcs
from problems import _data
from problems._gallery import Run, new_figure, show_image


def main() -> None:
    run = Run(__file__, __doc__)
    image = _data.photograph(64 if run.small else 512)
    A = jaxrcs.operators.Hadamard.random(jax.random.key(0), m=6, d=image.size)
    intensities = _data.corrupt((A @ jnp.ravel(image)) ** 2, outliers=0.1)
    print(f"{image.size:,} unknowns, {intensities.size:,} intensities", flush=True)

    solution = jaxrcs.solve(jaxrcs.models.phase_retrieval(A, intensities))

    error = _data.distance_up_to_sign(solution.x, image)
    print(solution.message)
    print(f"Relative error: {error:.1e}")
    figure = new_figure(9, 3.3)
    axes = figure.subplots(1, 3)
    measured = intensities[: image.size].reshape(image.shape)
    recovered = np.sign(solution.x.sum()) * solution.x.reshape(image.shape)
    show_image(axes[0], image, "original")
    show_image(axes[1], measured, "one of six intensity patterns, 10% outliers")
    show_image(axes[2], recovered, f"recovered, relative error {error:.0e}")
    checks = {"it converges": solution.converged, "the relative error is below 1e-3": error < 1e-3}
    run.finish(figure, checks)


if __name__ == "__main__":
    main()
