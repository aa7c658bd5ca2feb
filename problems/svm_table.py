"""The paper's SVM table: 200 epochs of Algorithm 1 with N = d, and of the subgradient method.

`JAXRCS_DATA` names a folder with the LIBSVM files. Without it, the breast-cancer data that ships
with scikit-learn (Wolberg, Street and Mangasarian; UCI) stands in.
"""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import jaxrcs
from jaxrcs import losses, schedules
from problems import _data
from problems._gallery import Run, new_figure

EPOCHS = 200
# Both methods try every pair on every set: α_k = κ N / (k + delay × N). The subgradient method
# needs the long delays, and looks much worse on a grid without them.
STEPS = [(kappa, delay) for kappa in (0.03, 0.1, 0.3, 1.0, 3.0) for delay in (1, 10, 100)]


def paper_form(A: np.ndarray, labels: np.ndarray) -> jaxrcs.Composite:
    """The ridge term is inside `h`, so it takes subgradient steps as in the paper. p is 1."""
    signed = jnp.asarray(labels[:, None] * A)
    return jaxrcs.Composite(
        h=lambda y: losses.hinge(y[0]).mean() + (y[1] ** 2).sum() / 2,
        phi=lambda x: (1 - signed @ x, x),
    )


def tuned(problem: jaxrcs.Composite, d: int, blocks: int) -> jaxrcs.Solution:
    """The run whose last iterate is lowest, since the paper's table gives the last iterate."""

    def run(kappa: float, delay: int) -> jaxrcs.Solution:
        method = jaxrcs.RCS(blocks, schedules.quadratic_growth(kappa, blocks, delay * blocks))
        return jaxrcs.solve(problem, np.zeros(d), method, tol=0, max_epochs=EPOCHS)

    return min((run(*step) for step in STEPS), key=lambda solution: problem(solution.last))


def data_sets(small: bool) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    if _data.folder() is None:
        print(f"{_data.NO_DATA}: using scikit-learn's breast-cancer data instead.")
        A, benign = load_breast_cancer(return_X_y=True)
        return {"breast-cancer": (scale(A), 2.0 * benign - 1)}
    names = ["colon-cancer"] if small else _data.PAPER_SVM
    return {name: _data.classification(name) for name in names}


def main() -> None:
    run = Run(__file__, __doc__)
    jax.config.update("jax_enable_x64", True)
    sets = data_sets(run.small)
    columns = min(len(sets), 4)
    rows = -(-len(sets) // columns)
    figure, checks = new_figure(max(3.2 * columns, 5), 3.2 * rows), {}

    header = ["RCS", "(paper)", "subgradient", "(paper)", "optimum"]
    print(f"{'data set':<14}{'n × d':>12}", *(f"{title:>11}" for title in header))
    for index, (name, (A, labels)) in enumerate(sets.items(), 1):
        (n, d), problem = A.shape, paper_form(A, labels)
        runs = {"RCS, N = d": tuned(problem, d, d), "subgradient method": tuned(problem, d, 1)}
        rcs, subgradient = (float(problem(solution.last)) for solution in runs.values())
        optimum = float(jaxrcs.solve(jaxrcs.models.svm(A, labels, 1.0), tol=1e-9).value)
        paper = _data.PAPER_SVM.get(name, (None, None))
        cells = (rcs, paper[0], subgradient, paper[1], optimum)
        shown = (f"{'-' if cell is None else format(cell, '.4f'):>11}" for cell in cells)
        print(f"{name:<14}{f'{n} × {d}':>12}", *shown, flush=True)

        ax = figure.add_subplot(rows, columns, index)
        for label, solution in runs.items():
            ax.semilogy(solution.history.epoch, solution.history.value - optimum, label=label, lw=1)
        ax.set(title=f"{name}, {n} × {d}", xlabel="epoch", ylabel="f(x) − f*")
        if paper[0] is None:
            checks[f"RCS ends within 0.1% of the optimum on {name}"] = rcs <= 1.001 * optimum
        else:
            ceiling = paper[0] + 5e-5 - optimum
            ax.axhline(ceiling, color="black", ls=":", label="the paper's RCS, rounded up")
            checks[f"RCS meets the paper's {paper[0]} on {name}"] = round(rcs, 4) <= paper[0]
    figure.axes[0].legend(fontsize=8)
    run.finish(figure, checks)


if __name__ == "__main__":
    main()
