"""A pose graph: a robot's path in the plane, from odometry and loop closures, some of them false.

Each edge measures one pose (x, y, heading) as seen from another. The Cauchy loss of the errors
lets the false closures go, where least squares folds the map to honour them. Both start from the
odometry. An edge touches two poses, and that sparsity is read from the function.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxrcs
from problems._gallery import Run, new_figure

NOISE = np.array([0.03, 0.03, 0.015])  # of a measurement: metres ahead, metres aside, radians


def relative(poses: np.ndarray | Array, edges: np.ndarray) -> Array:
    """The second pose of each edge, in the frame of the first."""
    dx, dy, turn = (poses[edges[:, 1]] - poses[edges[:, 0]]).T
    cos, sin = jnp.cos(poses[edges[:, 0], 2]), jnp.sin(poses[edges[:, 0], 2])
    return jnp.stack([cos * dx + sin * dy, cos * dy - sin * dx, turn], axis=1)


def main() -> None:
    run = Run(__file__, __doc__)
    jax.config.update("jax_enable_x64", True)
    lap, false = (30, 5) if run.small else (100, 20)
    rng, angle = np.random.default_rng(0), 2 * np.pi * np.arange(3 * lap) / lap
    path = (8 + 0.15 * angle + 1.5 * np.cos(4 * angle)) * np.exp(1j * angle)  # three laps
    truth = np.column_stack([path.real, path.imag, np.unwrap(np.angle(np.gradient(path)))])
    n = len(truth)
    steps = np.arange(n - 1)[:, None] + [0, 1]
    closures = np.arange(0, n - lap, 2)[:, None] + [0, lap]
    edges = np.r_[steps, closures, rng.choice(n, (false, 2), replace=False)]
    measured = np.asarray(relative(truth, edges)) + NOISE * rng.normal(size=(len(edges), 3))
    measured[-false:, :2] = rng.normal(size=(false, 2))  # two far places are taken to be near
    heading = truth[0, 2] + np.r_[0, measured[: n - 1, 2].cumsum()]
    moves = measured[: n - 1, :2] @ [1, 1j] * np.exp(1j * heading[:-1])
    reckoned = path[0] + np.r_[0, moves.cumsum()]
    odometry = np.column_stack([reckoned.real, reckoned.imag, heading])

    def anchored(poses: Array) -> Array:
        return jnp.concatenate([truth[:1], poses])

    def squares(poses: Array) -> Array:
        return ((relative(anchored(poses), edges) - measured) / NOISE) ** 2

    def fit(scale: float) -> jaxrcs.Solution:
        return jaxrcs.solve(lambda x: scale * jnp.log1p(squares(x) / scale).sum(), odometry[1:])

    robust, plain = fit(9.0), fit(1e12)  # far below its scale, the loss is the square itself

    print(f"{robust.method}. {robust.message}")
    figure, errors = new_figure(12, 4.8), []
    maps = {"Odometry": odometry[1:], "Least squares": plain.x, "Cauchy loss": robust.x}
    axes = figure.subplots(1, 3, sharex=True, sharey=True)
    for ax, (name, x) in zip(axes, maps.items(), strict=True):
        places = np.asarray(anchored(x))[:, :2]
        errors.append(np.linalg.norm(places - truth[:, :2], axis=1).mean())
        print(f"{name}: mean error {errors[-1]:.2f} m")
        lines = ax.plot(*truth.T[:2], color="0.8", linewidth=3) + ax.plot(*places.T, linewidth=1.2)
        lines += ax.plot(*places[edges[-false:]].T, color="tab:red", linewidth=0.6, alpha=0.6)
        ax.set(title=f"{name}: mean error {errors[-1]:.2f} m", aspect="equal")
    labels = ["true path", "estimate", "false closures"]
    figure.legend(lines[:3], labels, loc="outside lower center", ncols=3, frameon=False)
    rejected = np.flatnonzero(squares(robust.x).sum(1) > 100).tolist()
    checks = {
        "both fits converge": bool(robust.converged & plain.converged),
        "just the false closures are rejected": rejected == list(range(len(edges))[-false:]),
        "the error of the odometry is halved": errors[2] < errors[0] / 2,
        "least squares errs ten times as much": errors[1] > 10 * errors[2],
    }
    run.finish(figure, checks)


if __name__ == "__main__":
    main()
