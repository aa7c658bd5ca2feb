"""The paper's robust phase retrieval: an image after 5, 10, 15 and 20 epochs.

The design is six signed Hadamard transforms, and a tenth of the intensities are replaced by noise.
RCS with N = d and the subgradient method are tuned over the same step sizes, by their final value.
"""

from functools import partial

import jax
import numpy as np

import jaxrcs
from jaxrcs import schedules
from problems import _data
from problems._gallery import Run, new_figure, show_image

SNAPSHOTS = (5, 10, 15, 20)
# The first step size over d, and the factor by which it falls in an epoch.
STEPS = [(first, decay) for first in (0.25, 0.5, 1.0, 2.0) for decay in (0.7, 0.8, 0.9)]


def tuned_snapshots(problem: jaxrcs.Composite, x0: np.ndarray, blocks: int) -> list[jax.Array]:
    def snapshots(first: float, decay: float) -> list[jax.Array]:
        method = jaxrcs.RCS(blocks, schedules.geometric(first * x0.size, decay, every=blocks))
        solve, state, points = partial(jaxrcs.solve, problem, x0, method, tol=0), None, []
        for epochs in np.diff(SNAPSHOTS, prepend=0).tolist():
            solution = solve(max_epochs=epochs, state=state)
            state = solution.state
            points.append(solution.last)
        return points

    return min((snapshots(*step) for step in STEPS), key=lambda points: problem(points[-1]))


def main() -> None:
    run = Run(__file__, __doc__)
    image = _data.photograph(32 if run.small else 64)
    A = jaxrcs.operators.Hadamard.random(jax.random.key(0), m=6, d=image.size)
    intensities = _data.corrupt((A @ jax.numpy.ravel(image)) ** 2, outliers=0.1)
    problem = jaxrcs.models.phase_retrieval(A, intensities)
    x0 = np.random.default_rng(1).uniform(size=image.size).astype(np.float32)

    figure, checks = new_figure(11, 4.9), {}
    axes = figure.subplots(2, 1 + len(SNAPSHOTS))
    show_image(axes[0, 0], image, "original\n")
    start = f"start\nerror {_data.distance_up_to_sign(x0, image):.2g}"
    show_image(axes[1, 0], x0.reshape(image.shape), start)
    print(f"{'relative error at epoch':<24}", *(f"{epoch:>8}" for epoch in SNAPSHOTS))
    for row, (name, blocks) in zip(axes, [("RCS", image.size), ("subgradient", 1)], strict=True):
        points = tuned_snapshots(problem, x0, blocks)
        errors = [_data.distance_up_to_sign(x, image) for x in points]
        print(f"{name:<24}", *(f"{error:>8.3f}" for error in errors))
        for ax, epoch, x, error in zip(row[1:], SNAPSHOTS, points, errors, strict=True):
            picture = np.sign(x.sum()) * x.reshape(image.shape)
            show_image(ax, picture, f"{name}, {epoch} epochs\nerror {error:.2g}")
        checks[f"{name} ends within 10% of the image"] = errors[-1] < 0.1
    run.finish(figure, checks)


if __name__ == "__main__":
    main()
