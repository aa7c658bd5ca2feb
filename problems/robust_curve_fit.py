"""A robust curve fit: a damped oscillation, with a quarter of its readings hit by spikes.

The sum of absolute residuals has a kink for each reading, around a model that is not linear in its
five parameters. Least squares, from the same start, is pulled towards the spikes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.optimize import least_squares

import jaxrcs
from problems._gallery import Run, new_figure

NAMES = ["amplitude", "decay", "frequency", "phase", "level"]


def oscillation(parameters: np.ndarray | Array, t: ArrayLike) -> Array:
    amplitude, decay, frequency, phase, level = parameters
    return amplitude * jnp.exp(-decay * t) * jnp.cos(frequency * t + phase) + level


def main() -> None:
    run = Run(__file__, __doc__)
    jax.config.update("jax_enable_x64", True)
    rng, t = np.random.default_rng(0), np.linspace(0, 8, 150 if run.small else 400)
    truth, start = np.array([3.0, 0.35, 4.0, 0.8, 1.0]), np.array([1.0, 1.0, 3.5, 0.0, 0.0])
    spiked = rng.random(t.size) < 0.25
    noise = 0.05 * rng.normal(size=t.size) + spiked * rng.uniform(1, 7, t.size)
    readings = np.asarray(oscillation(truth, t)) + noise

    def residuals(parameters: Array) -> Array:
        return oscillation(parameters, t) - readings

    solution = jaxrcs.solve(lambda parameters: jnp.abs(residuals(parameters)).sum(), start)
    squares = least_squares(residuals, start).x

    print(f"{solution.method}. {solution.message}")
    figure, errors = new_figure(12, 3.8), []
    left, right = figure.subplots(1, 2, width_ratios=[2, 1])
    left.plot(t, readings, ".", color="0.65", markersize=4, label="readings")
    for side, name, x in [(-1, "absolute loss", solution.x), (1, "least squares", squares)]:
        relative = np.abs(x / truth - 1)
        errors.append(relative.max())
        print(f"Largest relative error of a parameter, {name}: {errors[-1]:.3f}")
        left.plot(t, oscillation(x, t), linewidth=2, label=name)
        bars = right.barh(np.arange(5) + 0.2 * side, 100 * relative, 0.4)
        right.bar_label(bars, fmt="%.1f", padding=2, fontsize=8)
    left.plot(t, oscillation(truth, t), "--", color="black", linewidth=1, label="planted")
    left.set(title=f"{spiked.sum()} of {t.size} readings are spikes", xlabel="time")
    left.legend(loc="lower right", ncols=4)
    right.set(title="Error of each parameter", xlabel="percent", xmargin=0.15)
    right.set_yticks(range(5), NAMES)
    right.invert_yaxis()
    checks = {
        "the fit converges": bool(solution.converged),
        "it is no worse than the planted curve": bool(solution.value <= np.abs(noise).sum()),
        "each parameter is within 5%": errors[0] < 0.05,
        "least squares errs ten times as much": errors[1] > 10 * errors[0],
    }
    run.finish(figure, checks)


if __name__ == "__main__":
    main()
