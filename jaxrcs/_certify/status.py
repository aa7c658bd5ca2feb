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


# A run that nothing has stopped yet ends on its budget.
RUNNING = Status.MAX_EPOCHS

MESSAGES = {
    Status.CONVERGED: "Converged after {epochs} epochs: {evidence}.",
    Status.MAX_EPOCHS: (
        "The budget ran out after {epochs} epochs. Raise max_epochs, or continue with "
        "state=solution.state."
    ),
    Status.PRECISION_LIMIT: (
        "Stopped after {epochs} epochs: tol is beyond what {dtype} can resolve here. Loosen tol, "
        "centre data that has a large offset, or use float64 (jax_enable_x64)."
    ),
    Status.STALLED: (
        "Stopped after {epochs} epochs: the value no longer falls, but no test shows that x is a "
        "minimiser. If x is still x0, which may be a saddle or a plateau, start elsewhere."
    ),
    Status.DIVERGED: (
        "The iterates blew up or left the domain of f after {epochs} epochs; x is the best finite "
        "point. Check that f is bounded below where the constraints hold, and with RCS use a "
        "smaller step_size or none."
    ),
    Status.NAN_SUBGRADIENT: (
        "Autodiff gave a NaN or infinite subgradient after {epochs} epochs, as jnp.linalg.norm and "
        "jnp.sqrt do at 0; x is the best finite point. Start away from that point, use "
        "optax.safe_norm, or pass subgradient=."
    ),
    Status.INVALID_INPUT: (
        "The data, x0 or f(x0) holds NaN or inf, a parameter is out of range (a traced weight of a "
        "maximum or a norm may be negative only with method=RCS()), or f is finite on separate "
        "pieces. Solve this problem outside jit and vmap for an error that says which."
    ),
    Status.INTERRUPTED: (
        "Interrupted after {epochs} epochs; x is the best point so far. Continue with "
        "state=solution.state."
    ),
    Status.INFEASIBLE: (
        "No x meets all the constraints, as shown after {epochs} epochs. Loosen or drop one, or "
        "move it into h as a weighted hinge."
    ),
}
