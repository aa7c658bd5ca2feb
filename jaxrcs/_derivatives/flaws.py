"""Why a derivative is NaN."""

import enum


class Flaw(enum.IntEnum):
    UNASKED = 0  # no derivative was taken
    NONE = 1
    UNSOLVED = 2
    UNSETTLED = 3
    ROUGH_DATA = 4
    ILL_CONDITIONED = 5
    TIES = 6
    NOT_UNIQUE = 7
    EDGES = 8


_BOTH = "The derivatives of x and value are NaN, since "
_OF_X = "The derivative of x is NaN, since "

FLAWS = {
    Flaw.NONE: (
        "x and value have derivatives here. gap, last, average, multipliers and violation never "
        "do: put jax.lax.stop_gradient around those."
    ),
    Flaw.UNSOLVED: (
        f"{_BOTH}the solve did not converge, or going on led to another point. Follow "
        "solution.message; if it says converged, solve again with a smaller tol."
    ),
    Flaw.UNSETTLED: (
        f"{_BOTH}x has too few digits to tell which terms lie on their kinks. Use float64 "
        "(jax_enable_x64), centre and scale the data, or lower very large weights. Tied rows or an "
        "exact fit can do this too: add a little noise to them."
    ),
    Flaw.ROUGH_DATA: (
        f"{_BOTH}f itself has no finite derivative in the data here, as sqrt(w) has none at 0. "
        "Rewrite that part, such as w @ r**2 for weighted squares."
    ),
    Flaw.ILL_CONDITIONED: (
        f"{_BOTH}the problem is too ill-conditioned for its dtype. Use float64 (jax_enable_x64), "
        "centre and scale the data, or add a small penalties.l2."
    ),
    Flaw.TIES: (
        f"{_BOTH}more terms lie on their kinks than can stay there as the data move, as with tied "
        "rows, an exact fit or redundant constraints. Merge the ties or add a little noise to "
        "them, use losses.huber for the kink, or differentiate in fewer arrays."
    ),
    Flaw.NOT_UNIQUE: (
        f"{_OF_X}the minimiser is not unique, as for the median of an even count or with dependent "
        "columns; value keeps its own. Add a small penalties.l2, or a constraint that fixes the "
        "free direction."
    ),
    Flaw.EDGES: (
        f"{_OF_X}several terms are just about to leave their kinks, as in a fit to noiseless data; "
        "value keeps its own. Add a little noise to the data, or use losses.huber for the kink."
    ),
}
