"""Nonconvex piecewise quadratic problems, as a sequence of convex ones.

Replacing the concave part of each term by its tangent gives a convex function that lies above f and
touches it. Each stage minimises that majorant, which lowers f. When a dual bound shows that the
majorant has nothing more to give, the point is stationary. A convex f is its own majorant.
"""

from collections.abc import Callable

import jax.numpy as jnp

from .._base.control import select
from .base import Context, Report
from .certificate import Candidate, duality_gap
from .form import UNJUDGED, Form, Iterate

Step = Callable[[Form, Iterate, Context], tuple[Iterate, Candidate]]

_SHARE = 0.01  # of a stage's possible gain that may be left over
_LONGEST_STAGE = 50


def majorised_epoch(
    step: Step, form: Form, state: Iterate, context: Context
) -> tuple[Iterate, Report]:
    upper = form.majorant(state)
    new, (x, s, y) = step(upper, state, context)
    value, noise, above = form.value(x, s), form.noise(x, s), upper.value(x, s)
    before = upper.value(*state.touch)
    enough = jnp.minimum(_SHARE * (before - above), 1e-3 * abs(above))
    wanted = jnp.where(
        form.convex,
        context.tol * abs(value),
        jnp.maximum(enough, _SHARE * context.tol * abs(value)),
    )
    gap = duality_gap(upper, x, s, y, jnp.maximum(wanted, noise))

    gain = before - above + gap  # the most that this stage can bring
    beyond_rounding = gain - 6 * noise
    residual = jnp.maximum(beyond_rounding / _SHARE, gain) / abs(value)
    residual = jnp.where((beyond_rounding <= 0) & (abs(value) <= 4 * noise), 0, residual)
    trusted = form.is_continuous() & ~form.convex & ~state.relaxed & ~jnp.isnan(residual)
    residual = jnp.where(trusted, jnp.maximum(residual, 0), jnp.inf)
    lower = jnp.where(form.convex & (gap < jnp.inf), value - gap - noise, -jnp.inf)
    report = Report.of(x, value, lower, noise, residual)

    solved = (gap <= jnp.maximum(enough, noise)) | (residual <= context.tol)
    solved |= (state.age >= _LONGEST_STAGE) & (above < before)
    following = new._replace(
        touch=(x, s),
        relaxed=jnp.array(False),
        age=jnp.int32(0),
        idle=jnp.where(before - above > 10 * noise, 0, new.idle),
        margin=jnp.full_like(new.margin, UNJUDGED),
    )
    return select(solved & ~form.convex, following, new._replace(age=state.age + 1)), report
