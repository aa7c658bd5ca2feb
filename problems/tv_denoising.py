"""Total-variation denoising with an ℓ1 fit, which removes salt-and-pepper noise and keeps edges."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxrcs
from problems import _data
from problems._gallery import Run, new_figure, show_image


def tv_denoising(noisy: np.ndarray, weight: float) -> jaxrcs.Composite:
    def phi(x: Array) -> tuple[Array, Array, Array]:
        return x - noisy, jnp.diff(x, axis=0), jnp.diff(x, axis=1)

    def h(y: tuple[Array, Array, Array]) -> Array:
        misfit, down, across = (jnp.abs(part).sum() for part in y)
        return misfit + weight * (down + across)

    return jaxrcs.Composite(h, phi)


def main() -> None:
    run = Run(__file__, __doc__)
    image, rng = _data.photograph(48 if run.small else 128), np.random.default_rng(0)
    noisy = np.where(rng.random(image.shape) < 0.2, rng.integers(2, size=image.shape), image)

    solution = jaxrcs.solve(tv_denoising(noisy, weight=0.6), noisy)

    before, after = (-10 * np.log10(np.mean((x - image) ** 2)) for x in (noisy, solution.x))
    print(f"{solution.method}. {solution.message}")
    print(f"Peak signal-to-noise ratio: {before:.1f} dB before, {after:.1f} dB after")
    figure = new_figure(9, 3.3)
    axes = figure.subplots(1, 3)
    show_image(axes[0], image, "original")
    show_image(axes[1], noisy, f"20% salt and pepper, {before:.1f} dB")
    show_image(axes[2], solution.x, f"denoised, {after:.1f} dB")
    checks = {"the image gains 10 dB": after > before + 10, "the run converges": solution.converged}
    run.finish(figure, checks)


if __name__ == "__main__":
    main()
