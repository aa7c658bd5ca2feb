"""An efficient frontier in one call: the least CVaR for each of many target returns, by `vmap`.

CVaR is the mean loss on the worst 5% of days. The weights are nonnegative and sum to one. The
multiplier of the target is the price of return in risk, and so the slope of the frontier.
"""

import jax
import numpy as np
from jax import Array
from scipy import sparse
from scipy.optimize import linprog

import jaxrcs
from problems._gallery import Run, new_figure


def least_cvar(returns: np.ndarray, target: Array) -> jaxrcs.Solution:
    problem = jaxrcs.Composite(
        h=lambda losses: jax.lax.top_k(losses, len(returns) // 20)[0].mean(),
        phi=lambda w: -returns @ w,
        constraints=lambda w: {
            "budget": w.sum() == 1,
            "long": w >= 0,
            "target": returns.mean(0) @ w >= target,
        },
    )
    return jaxrcs.solve(problem, np.zeros(returns.shape[1]))


def by_linprog(returns: np.ndarray, target: float) -> tuple[float, float]:
    """The least CVaR and its slope, with the weights, a threshold and the excesses as unknowns."""
    n, d = returns.shape
    cost = np.r_[np.zeros(d), 1, np.full(n, 1 / (n // 20))]
    rows = sparse.bmat([[returns, np.ones((n, 1)), sparse.eye(n)], [[returns.mean(0)], None, None]])
    budget, bounds = [np.arange(cost.size) < d], d * [(0, None)] + [(None, None)] + n * [(0, None)]
    result = linprog(cost, -rows, np.r_[np.zeros(n), -target], budget, [1], bounds)
    return result.fun, -result.ineqlin.marginals[-1]


def main() -> None:
    run = Run(__file__, __doc__)
    jax.config.update("jax_enable_x64", True)
    days, count = (300, 8) if run.small else (2000, 40)
    rng, risks = np.random.default_rng(0), np.linspace(0.5, 2, 6)
    shocks = risks * (rng.standard_t(4, (days, 6)) + 0.4 * rng.standard_t(4, (days, 1)))
    returns = shocks - shocks.mean(0) + 0.05 * risks  # in percent a day
    targets = np.linspace(0.04, 0.098, count)

    frontier = jax.vmap(lambda target: least_cvar(returns, target))(targets)
    risk, slopes = np.asarray(frontier.value), np.asarray(frontier.multipliers["target"])

    print(f"{frontier.method}. {frontier.message}")
    figure = new_figure(12, 3.8)
    left, middle, right = figure.subplots(1, 3, sharex=True)
    left.plot(targets, risk, ".-")
    middle.plot(targets, slopes, "o", mfc="none", label="multiplier of the target")
    middle.stairs(np.diff(risk) / np.diff(targets), targets, baseline=None, label="differences")
    right.stackplot(targets, frontier.x.T, labels=[f"asset {i + 1}" for i in range(6)])
    left.set(title="The frontier", ylabel="least CVaR, in percent", xmargin=0.02)
    middle.set(title="Its slope", xlabel="target return, in percent a day")
    right.set(title="The weights; asset 6 is the riskiest", ylim=(0, 1))
    middle.legend(loc="upper left")
    right.legend(loc="upper left", bbox_to_anchor=(1, 1), reverse=True)

    exact, exact_slopes = np.transpose([by_linprog(returns, target) for target in targets])
    checks = {
        "every portfolio converges": bool(frontier.converged.all()),
        "the risks are those of linprog": np.allclose(risk, exact, rtol=1e-5),
        "the multipliers are linprog's slopes": np.allclose(slopes, exact_slopes, rtol=1e-2),
    }
    run.finish(figure, checks)


if __name__ == "__main__":
    main()
