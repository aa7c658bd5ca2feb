"""Tune one penalty weight per feature by gradient descent through `solve`.

The model is a Huber regression with a ridge penalty, on the diabetes data that ships with
scikit-learn (Efron, Hastie, Johnstone and Tibshirani, 2004). The weights are tuned on a validation
set, so its loss flatters them: the test set, which nothing is tuned on, is the fair comparison.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_diabetes

import jaxrcs
from jaxrcs import losses, penalties
from problems._gallery import Run, new_figure

Split = tuple[np.ndarray, np.ndarray]


def fit(log_weights: Array, train: Split) -> dict[str, Array]:
    A, b = train
    problem = jaxrcs.Composite(
        h=lambda residuals: losses.huber(residuals, 0.5).mean(),
        phi=lambda x: b - A @ x["slopes"] - x["intercept"],
        penalty=penalties.l2({"slopes": jnp.exp(log_weights), "intercept": 0.0}),
    )
    return jaxrcs.solve(problem, {"slopes": jnp.zeros(A.shape[1]), "intercept": 0.0}).x


def loss(x: dict[str, Array], split: Split) -> Array:
    A, b = split
    return losses.huber(b - A @ x["slopes"] - x["intercept"], 0.5).mean()


def standardised_thirds(A: np.ndarray, b: np.ndarray) -> list[Split]:
    """Training, validation and test sets, all scaled by the statistics of the first."""
    parts = np.array_split(np.random.default_rng(0).permutation(len(b)), 3)
    A, b = ((v - v[parts[0]].mean(0)) / v[parts[0]].std(0) for v in (A, b))
    return [(A[rows], b[rows]) for rows in parts]


def main() -> None:
    run = Run(__file__, __doc__)
    jax.config.update("jax_enable_x64", True)
    data = load_diabetes()
    train, validation, test = standardised_thirds(data.data, data.target)

    def held_out(log_weights: Array) -> tuple[Array, Array]:
        x = fit(log_weights, train)
        return loss(x, validation), loss(x, test)

    evaluate = jax.jit(jax.value_and_grad(held_out, has_aux=True))
    grid = [np.full(len(data.feature_names), value) for value in np.log(np.logspace(-4, 1, 26))]
    single = min(grid, key=lambda log_weights: evaluate(log_weights)[0][0])

    optimizer, log_weights, curves = optax.adam(0.1), jnp.asarray(single), []
    state = optimizer.init(log_weights)
    for _ in range(20 if run.small else 100):
        values, gradient = evaluate(log_weights)
        curves.append(values)
        update, state = optimizer.update(gradient, state)
        log_weights = optax.apply_updates(log_weights, update)
    curves = np.array([*curves, evaluate(log_weights)[0]])

    print(f"{'Huber loss':<28}{'validation':>12}{'test':>10}")
    for name, (tuned_on, fair) in [("best single weight", curves[0]), ("per feature", curves[-1])]:
        print(f"{name:<28}{tuned_on:>12.4f}{fair:>10.4f}")
    figure = new_figure(10, 3.6)
    left, right = figure.subplots(1, 2)
    left.plot(100 * (curves / curves[0] - 1), label=["validation (tuned on)", "test (held out)"])
    left.axhline(0, color="black", ls=":", label="best single weight")
    left.set(title="Loss against the best single weight", xlabel="Adam step", ylabel="change, %")
    right.semilogy(data.feature_names, np.exp(log_weights), "o", color="black")
    right.axhline(np.exp(single[0]), color="black", ls=":")
    right.set(title="Tuned penalty weights", xlabel="feature")
    figure.legend(loc="outside lower center", ncols=3)
    lower = curves[-1, 0] < curves[0, 0]
    run.finish(figure, {"the validation loss falls below the best single weight's": lower})


if __name__ == "__main__":
    main()
