"""Run the solver's programs: on NumPy where the inputs are known and small, and else by XLA.

Either way they may compute in float64, whatever the caller's setting.

NumPy keeps denormal numbers where XLA flushes them, and adds in another order, so the two agree to
rounding only. What code for XLA must allow for:

- Compile time follows the number of fused kernels, scalar ones included.
- Reading `x[i]` and writing it in one iteration copies all of x. The block loop reads the next
  block after the write, and carries it.
- Under `vmap`, a batched predicate runs both sides of a `cond` and batches the block indices, hence
  `any_in_batch` and `keep`. In nested loops a batch waits for its slowest member at each level,
  hence `for_those`.
- A value may be computed twice, in kernels that round differently, so no result may rest on
  `t == t.max()`. JAX's own derivative of a maximum does, hence `_read.programs.winners`.
- The terms of a sum are stored before they are added, and a bare transpose takes up to three
  copies. Large matrices use kernels for both.
- Each call gets its working memory anew, so outside `jit` XLA is told to schedule for memory.
- A slice is copied before it is multiplied, so wide dense blocks go in strips.
- On JAX 0.10, the `xla_cpu_small_call` hint halves the cost of a coordinate step, but aborts the
  process on some programs, so it is not used.
"""

from .execution import Execution, is_inside_jit, known_now, known_once
from .packing import has_x64, pack, unpack

__all__ = ["Execution", "has_x64", "is_inside_jit", "known_now", "known_once", "pack", "unpack"]
