"""How a solve ended."""

import enum


class Status(enum.IntEnum):
    """Under `jit` or `vmap` a status is an integer array, which compares equal to these members."""

    CONVERGED = 0
    MAX_EPOCHS = 1
    PRECISION_LIMIT = 2
    STALLED = 3
    DIVERGED = 4
    NAN_SUBGRADIENT = 5
    INVALID_INPUT = 6
    INTERRUPTED = 7
    INFEASIBLE = 8
    TIME_LIMIT = 9


# A run that nothing has stopped yet ends on its budget.
RUNNING = Status.MAX_EPOCHS
