"""The paper's sparse M-estimator, with an ℓ1 and an MCP loss, for several numbers of blocks N.

N = 1 is the subgradient method. Every N is tuned over the same step sizes, by its final value.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.axes import Axes

import jaxrcs
from jaxrcs import losses, schedules
from problems import _data
from problems._gallery import Run, new_figure

Loss = Callable[[Array], Array]

EPOCHS, PENALTY = 200, 0.05
CASES: dict[str, tuple[Loss, float]] = {  # the loss, and the share of outliers
    "ℓ1": (losses.absolute, 0.2),
    "MCP": (partial(losses.mcp, gamma=10.0), 0.25),
}
# The first step size, and the factor by which it falls in an epoch.
STEPS = [(first, decay) for first in (0.3, 1.0, 3.0) for decay in (0.95, 0.97, 0.98)]


def paper_form(product: Callable[[Array], Array], b: Array, loss: Loss) -> jaxrcs.Composite:
    """The penalty is inside `h`, so it takes subgradient steps as in the paper."""
    return jaxrcs.Composite(
        h=lambda y: loss(y[0]).mean() + PENALTY * losses.absolute(y[1]).sum(),
        phi=lambda x: (product(x) - b, x),
    )


def tuned_path(problem: jaxrcs.Composite, x0: np.ndarray, blocks: int) -> np.ndarray:
    """The iterate of every epoch, for the step sizes that end lowest."""
    methods = [jaxrcs.RCS(blocks, schedules.geometric(*step, every=blocks)) for step in STEPS]
    solve = partial(jaxrcs.solve, problem, x0, tol=0)
    best = min(methods, key=lambda method: problem(solve(method, max_epochs=EPOCHS).last))
    path, state = [x0], None
    for _ in range(EPOCHS):
        solution = solve(best, max_epochs=1, state=state)
        state = solution.state
        path.append(solution.last)
    return np.array(path)


def workspace(A: Array, b: Array, loss: Loss, blocks: int) -> float:
    """The megabytes that XLA reserves for a whole solve beyond its arguments.

    The argument is Aᵀ: a matrix stored by rows would first be copied, to make columns contiguous.
    """

    def solve(columns: Array, b: Array, x0: Array) -> Array:
        problem = paper_form(lambda x: x @ columns, b, loss)
        return jaxrcs.solve(problem, x0, jaxrcs.RCS(blocks, 0.1), tol=0, max_epochs=2).x

    compiled = jax.jit(solve).lower(A.T, b, jnp.zeros(A.shape[1])).compile()
    return compiled.memory_analysis().temp_size_in_bytes / 1e6


def experiment(name: str, small: bool, axes: list[Axes]) -> dict[str, bool]:
    loss, outliers = CASES[name]
    n, d, nonzeros = (200, 300, 5) if small else (500, 1000, 20)
    A, b, truth = map(jnp.asarray, _data.m_estimator(n, d, nonzeros, outliers))
    problem = paper_form(lambda x: A @ x, b, loss)
    # With MCP, which is not convex, this is the stationary point that the default method finds.
    optimum = jaxrcs.solve(problem, np.zeros(d), tol=1e-9).value
    checks = {}

    print(f"{name} loss, {n} × {d}, {outliers:.0%} outliers; A takes {A.nbytes / 1e6:.2f} MB")
    print(f"{'N':>6}{'gap at 10':>12}{f'gap at {EPOCHS}':>12}{'distance':>12}{'MB':>8}")
    for blocks in (1, d) if small else (1, 10, 100, d):
        path = tuned_path(problem, np.zeros(d), blocks)
        gap = jax.vmap(problem)(path) - optimum
        distance = np.linalg.norm(path - np.asarray(truth), axis=1)
        memory = workspace(A, b, loss, blocks)
        print(f"{blocks:>6}{gap[10]:>12.2f}{gap[-1]:>12.1e}{distance[-1]:>12.1e}{memory:>8.3f}")
        label = "N = 1 (subgradient)" if blocks == 1 else f"N = {blocks}"
        axes[0].semilogy(gap, label=label)
        axes[1].semilogy(distance, label=label)
        axes[3].bar_label(axes[3].bar(str(blocks), memory), fmt="%.3f")
        recovered = distance[-1] < 0.01 * np.linalg.norm(truth)
        checks[f"{label} recovers x to 1% with the {name} loss"] = recovered

    support = np.flatnonzero(truth)
    axes[2].plot(support, truth[support], "o", mfc="none", color="black", label="planted")
    axes[2].plot(path[-1], ".", color=axes[0].lines[-1].get_color(), label=f"RCS, {label}")
    axes[3].axhline(A.nbytes / 1e6, color="black", ls=":", label="the size of A")
    axes[0].set(title=f"{name} loss: gap", xlabel="epoch", ylabel="f(x) − f*")
    axes[1].set(title="Distance to the planted x", xlabel="epoch", ylabel="‖x − x*‖")
    axes[2].set(title="Coefficients", xlabel="index")
    axes[3].set(title="Workspace of a solve", xlabel="N", ylabel="MB")
    for ax in (axes[0], axes[2], axes[3]):
        ax.legend(fontsize=8)
    return checks


def main() -> None:
    run = Run(__file__, __doc__)
    jax.config.update("jax_enable_x64", True)
    figure, checks = new_figure(14, 6.5), {}
    for name, axes in zip(CASES, figure.subplots(len(CASES), 4), strict=True):
        checks |= experiment(name, run.small, axes)
    run.finish(figure, checks)


if __name__ == "__main__":
    main()
