"""A minimax low-pass filter: the symmetric taps whose gain is nowhere far from the ideal.

The gain is a sum of cosines, linear in the taps, and the objective is its largest error on a grid
over both bands. The best filter has ripples of one height, and is the one that the Remez exchange
finds. Least squares is better on average, and worse at the edges of the bands.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import signal

import jaxrcs
from problems._gallery import Run, new_figure

PASS, STOP = 0.2, 0.25  # the edges of the bands, in cycles a sample


def cosines(frequencies: np.ndarray, half: int) -> np.ndarray:
    """The matrix that takes the middle tap and the `half` after it to the gain."""
    lags = np.arange(half + 1)
    return np.where(lags == 0, 1, 2 * np.cos(2 * np.pi * np.outer(frequencies, lags)))


def main() -> None:
    run = Run(__file__, __doc__)
    jax.config.update("jax_enable_x64", True)
    half = 12 if run.small else 22
    grid = np.r_[np.linspace(0, PASS, 20 * half), np.linspace(STOP, 0.5, 25 * half)]
    A, ideal = cosines(grid, half), 1.0 * (grid <= PASS)

    solution = jaxrcs.solve(lambda taps: jnp.abs(A @ taps - ideal).max(), np.zeros(half + 1))
    squares = np.linalg.lstsq(A, ideal)[0]
    remez = signal.remez(2 * half + 1, [0, PASS, STOP, 0.5], [1, 0], grid_density=64)[half:]

    print(f"{solution.method}. {solution.message}")
    figure, everywhere = new_figure(12, 3.8), np.linspace(0, 0.5, 2000)
    left, right = figure.subplots(1, 2)
    for name, taps in [("minimax", solution.x), ("least squares", squares)]:
        error = A @ taps - ideal
        print(f"Largest error, {name}: {np.abs(error).max():.5f}")
        left.plot(everywhere, 20 * np.log10(np.abs(cosines(everywhere, half) @ taps)), label=name)
        right.plot(*np.insert([grid, error], (grid <= PASS).sum(), np.nan, axis=1))
    for ax in (left, right):
        ax.axvspan(PASS, STOP, color="0.92", label="no demand")
        ax.set(xlabel="frequency, in cycles a sample", xlim=(0, 0.5))
    right.hlines([-solution.value, solution.value], 0, 0.5, "black", "--", linewidth=0.8)
    left.set(title=f"Gain of {2 * half + 1} taps", ylabel="dB", ylim=(-80, 5))
    right.set(title="Error in the two bands")
    left.legend()

    error = np.asarray(A @ solution.x - ideal)
    peaks = np.sign(error[np.abs(error) > 0.999 * solution.value])
    checks = {
        "the design converges": bool(solution.converged),
        "the taps are those of scipy's remez": np.allclose(solution.x, remez, rtol=0, atol=1e-4),
        "the peaks alternate as Chebyshev's theorem asks": (np.diff(peaks) != 0).sum() > half,
        "least squares errs twice as much": np.abs(A @ squares - ideal).max() > 2 * solution.value,
    }
    run.finish(figure, checks)


if __name__ == "__main__":
    main()
