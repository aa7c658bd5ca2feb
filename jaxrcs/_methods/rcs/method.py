"""The randomized coordinate subgradient method: Algorithm 1 of the paper."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._base.blocks import Partition
from ..._base.checks import require_count, require_range
from ..._base.node import static
from ..._base.problem import as_pytree
from ..._base.types import Count, Scalar
from ..._read.objective import Objective
from ..._read.programs.flow import locate
from ..._read.programs.trace import Lifted, lift
from ..._read.terms.kinks import has_maximum
from ...schedules import Polyak
from ..base import NO_CONSTRAINTS, Method, Recipe
from .engine import RCSEngine

_NO_PROX = "subgradient step. For exact zeros it must act on single entries, with no optimizer="


class RCS(Method):
    """`x_i ← x_i − α_k ∇_iΦ(x)ᵀ ζ` for a random block `i` and a subgradient `ζ ∈ ∂h(Φ(x))`.

    Args:
        blocks: N, from 1 (the subgradient method) to the size of `x`. None picks it for speed.
        step_size: α, as a number or a function of the block step count k: see `schedules`. None
            finds the scale of each entry of `x` and of f by itself.
        sampling: "uniform" draws each block independently; "shuffled" visits each once an epoch.
        optimizer: an optax optimizer that acts entry by entry, with a state for each block. Its
            update replaces `−∇_iΦ(x)ᵀ ζ`, and `step_size` then defaults to 1.
        average: whether to keep `Σ α_k x^k / Σ α_k`, as `solution.average`.
    """

    blocks: int | None = eqx.field(static=True)
    step_size: Any
    sampling: str = eqx.field(static=True)
    optimizer: Any = eqx.field(static=True)
    average: bool = eqx.field(static=True)
    _default_epochs: ClassVar[int] = 1000

    def __init__(
        self,
        blocks: int | None = None,
        step_size: Any = None,
        sampling: str = "uniform",
        optimizer: Any = None,
        *,
        average: bool = False,
    ) -> None:
        if sampling not in ("uniform", "shuffled"):
            raise ValueError(f'sampling must be "uniform" or "shuffled", got {sampling!r}.')
        if optimizer is not None and not hasattr(optimizer, "update"):
            raise TypeError("optimizer must be an optax optimizer, such as optax.adam(0.01).")
        if optimizer is not None and isinstance(step_size, Polyak):
            raise ValueError("Polyak's step is for plain subgradients. Drop it, or optimizer=.")
        if callable(step_size):
            step_size = as_pytree("step_size", step_size)
        elif step_size is not None and not isinstance(step_size, Polyak):
            step_size = require_range("step_size", step_size, 0, open_below=True)
        self.blocks = None if blocks is None else require_count("blocks", blocks, 1)
        self.step_size, self.sampling, self.optimizer = step_size, sampling, optimizer
        self.average = bool(average)

    def _recipe(self, objective: Objective) -> "RCSRecipe":
        if objective.structure.comparisons:
            raise ValueError(f"{NO_CONSTRAINTS} Or use method=None.")
        cut, layout = objective.structure.cut, objective.layout
        if self.blocks is None:
            partition = Partition.for_backend(
                layout.size, cut.tail_cost, cut.source_cost, objective.devices
            )
        else:
            partition = Partition(layout.size, self.blocks)
        size, optimizer = self.step_size, None
        if self.optimizer is not None:
            block = jax.ShapeDtypeStruct((partition.width,), layout.dtype)
            state = jax.eval_shape(self.optimizer.init, block)
            optimizer = (
                lift(self.optimizer.init, block),
                lift(self.optimizer.update, block, state, block),
            )
            size = 1.0 if size is None else size
        if size is not None and not isinstance(size, Polyak):

            def schedule(k: Count, size: Any = size) -> Scalar:
                value = jnp.asarray(size(k) if callable(size) else size, layout.dtype)
                if value.shape:
                    raise ValueError(
                        f"step_size must be one number a step, got shape {value.shape}."
                    )
                return value

            size = lift(schedule, jax.ShapeDtypeStruct((), jnp.result_type(int)))
        by_level = partition.count == 1 or has_maximum(objective.structure.flow, cut.targets)
        return RCSRecipe(partition, self.sampling, self.average, by_level, size, optimizer)


class RCSRecipe(Recipe):
    partition: Partition = static()
    sampling: str = static()
    averages: bool = static()
    by_level: bool = static()  # which automatic step it takes, if it takes one
    step_size: Lifted | Polyak | None
    optimizer: tuple[Lifted, Lifted] | None

    def bind(self, objective: Objective) -> RCSEngine:
        structure, data = objective.structure, objective.data
        penalty = structure.separable_penalty
        g, constant = penalty.bind(data)[3:5] if penalty else (None, 0.0)
        cached = structure.cut.bind(data)
        declared, given = objective.is_declared_convex(), structure.loss_slope != structure.loss
        convex = jnp.array(False) if declared is None else declared
        return RCSEngine(
            None, structure.eps, structure.data_eps, self, cached, g, constant, convex, given
        )

    def describe(self, objective: Objective) -> dict[str, str]:
        structure, width = objective.structure, self.partition.width
        cut = structure.cut
        read = sum(
            min(plan.cost, plan.cost * width // plan.placement.size) for plan in cut.products
        )
        lines = {
            "blocks": f"{self.partition.count}, of size at most {width}; RCS(blocks=...) sets that",
            "block step": (
                f"cached path: about {read + cut.tail_cost:,} numbers, against "
                f"{cut.source_cost + cut.tail_cost:,} for a full evaluation"
            ),
        }
        if culprit := cut.bottleneck():
            lines["block step"] = (
                f"block-restricted vjp: each step evaluates f in full from {locate(culprit)} on. "
                "Fewer blocks, or products with the data first, make an epoch cheaper"
            )
        if structure.penalty in structure.flow.varying:
            prox = structure.separable_penalty and not self.optimizer
            lines["penalty"] = "prox step, so zeros and bounds are exact" if prox else _NO_PROX
        return lines

    def factors(self, objective: Objective) -> bool:
        return False

    def epoch_cost(self, objective: Objective) -> float:
        cut = objective.structure.cut
        return 4 * cut.source_cost + self.partition.count * (4 * cut.tail_cost + 2000)
