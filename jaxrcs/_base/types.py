"""Names for the shapes that recur: `d` variables, `n` rows, blocks of `b` variables."""

from typing import Any

from jaxtyping import Array, Bool, Float, Int

PyTree = Any
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]
Point = Float[Array, " d"]
Rows = Float[Array, " n"]
Block = Float[Array, " b"]
