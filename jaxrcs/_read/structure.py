"""What the methods need to know about a program, each part worked out on first use."""

import functools
from collections.abc import Sequence, Set
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._base.control import is_traced
from .._base.limits import require_memory
from .._execute import known_now
from .foresight import Foresight
from .lifting.facts import Facts, NotConvex, all_hold, stand_ins
from .lifting.lifted import Form, Lifting
from .programs.flow import Flow, locate
from .programs.program import Eqn, Program, Var
from .programs.rules import CONE, PRODUCT
from .programs.widening import widened
from .rows.cache import Cut
from .rows.sparsity import Sparsity
from .smooth import is_around_smooth, smooth_parts
from .smooth_split import SmoothSplitting
from .split import Splitting
from .terms.comparisons import Comparison, Membership, read_constraint
from .terms.head import NoSplit

_TAKES_MARKS = "select_n", "scan", "while", "cond"  # a NaN that JAX itself fills in, as in median
_LIFTINGS = 4  # that a program remembers, for data of different signs


class Structure:
    """The program's outputs are `f`, `h(phi(x))`, the penalty, two functions whose gradients are
    the user's choice of subgradient, without and with the penalty, and the constraints; then all
    again as they were written. `eps` is the rounding of its arithmetic, `data_eps` of the data.
    """

    lifting: Lifting | None = None
    cones: Sequence[Membership] = ()

    def __init__(self, program: Program, smooth: Set[Var] | None = None) -> None:
        self._begin(program, smooth)
        self.source, flow = self, self.flow
        self._attempts: list[_Attempt] = []
        half = len(program.outs) // 2
        self.outputs, written = program.outs[:half], program.outs[half:]
        self.value, self.loss, self.penalty, self.loss_slope, self.value_slope = self.outputs[:5]
        self.verbatim = written[0]
        pairs = zip(self.outputs[5:], written[5:], strict=True)
        self.constraints = [(var, read_constraint(flow, var, twin)) for var, twin in pairs]
        self.comparisons = [each for _, found in self.constraints for each in found]
        self.eps, self.data_eps = (
            _eps(each, flow.varying) for each in (program, program.original or program)
        )

    def _begin(self, program: Program, smooth: Set[Var] | None) -> None:
        self.flow = flow = Flow(program, smooth or frozenset())
        self._form = Splitting if smooth is None else SmoothSplitting
        for eqn in flow.eqns:
            for aval in (flow.avals[var] for var in eqn.outs if flow.avals[var].size > 1 << 28):
                require_memory(
                    aval.size * aval.dtype.itemsize,
                    f"The result of {locate(eqn)}, of shape {aval.shape},",
                    "Write the product without forming the matrix, or use jaxrcs.operators.",
                )

    def _with_smooth(self, smooth: Set[Var]) -> "Structure":
        return Structure(self.flow.program, smooth)

    def lifted(self, data: Sequence[Any], form: Form) -> "LiftedStructure | str":
        """Or why the rules of composition do not show that the problem is convex."""
        found = next((each for each in self._attempts if each.fits(data, form)), None)
        if found is None:
            found = _Attempt(self, data, form)
            self._attempts = [found, *self._attempts[: _LIFTINGS - 1]]
        return found.result

    @property
    def has_own_subgradient(self) -> bool:
        return self.loss_slope != self.loss and self.loss_slope in self.flow.varying

    @property
    def is_single(self) -> bool:
        """Whether the user computes with less than float64."""
        return self.data_eps > float(np.finfo(float).eps)

    @functools.cached_property
    def widened(self) -> "Structure | None":
        """The same in float64, if it is not yet and can be."""
        program = widened(self.flow.program) if self.is_single else None
        return None if program is None else Structure(program)

    @functools.cached_property
    def largest_value(self) -> int:
        """The entries of the largest value that moves with `x`."""
        return max(self.flow.avals[var].size for var in self.flow.varying)

    @functools.cached_property
    def largest_array(self) -> int:
        """The same for data too, in memory or on disk."""
        avals = self.flow.avals
        files = (eqn for eqn in self.flow.eqns if eqn.op == PRODUCT and not eqn.ins[1:])
        on_disk = (avals[eqn.ins[0]].size * avals[eqn.outs[0]].size for eqn in files)
        return max([*(aval.size for aval in avals.values()), *on_disk])

    @functools.cached_property
    def splitting(self) -> Splitting | str:
        """The form that ADMM needs, or why the problem does not have it."""
        if self.has_own_subgradient:
            return "subgradient= was given; leave it out, and they find their own slopes"
        try:
            return self._form(self.flow, self.value, [*self.comparisons, *self.cones])
        except NoSplit as reason:
            return str(reason)

    @functools.cached_property
    def smoothed(self) -> "Structure":
        """The same program, with all that lies inside its outermost kinks counted as affine."""
        sides = [var for each in self.comparisons for var in each.targets]
        for smooth in smooth_parts(self.flow, self.value, sides):
            found = self._with_smooth(smooth)
            if isinstance(found.splitting, Splitting):
                break
        return found

    @property
    def smooth_splitting(self) -> SmoothSplitting:
        """Of a problem that is known to have one."""
        splitting = self.smoothed.splitting
        assert isinstance(splitting, SmoothSplitting)
        return splitting

    @functools.cached_property
    def sparsity(self) -> Sparsity:
        """Of a problem that is known to have a splitting."""
        assert isinstance(self.splitting, Splitting)
        return Sparsity(self.splitting)

    @functools.cached_property
    def foresight(self) -> Foresight:
        """Of a problem that is known to have a splitting."""
        assert isinstance(self.splitting, Splitting)
        return Foresight(self.splitting)

    @functools.cached_property
    def has_smooth_inside(self) -> bool:
        """Whether a term of the rows is a kink or a square around a function that is not piecewise
        quadratic."""
        assert isinstance(self.splitting, Splitting)
        return any(
            is_around_smooth(self.flow, end) for f, _ in self.splitting.rows for end in f.ends
        )

    @functools.cached_property
    def separable_penalty(self) -> Splitting | None:
        """The declared penalty, if it has a prox that acts on each entry alone."""
        try:
            splitting = Splitting(self.flow, self.penalty)
        except NoSplit:
            return None
        elementwise = splitting.separable and not (
            splitting.rows or splitting.readings or splitting.products
        )
        return splitting if elementwise else None

    @functools.cached_property
    def cut(self) -> Cut:
        """For RCS: the value and subgradient of all that takes no prox step."""
        if self.separable_penalty:
            return Cut(self.flow, [self.loss, self.loss_slope], sums=True)
        return Cut(self.flow, [self.value, self.value_slope], sums=True)

    @functools.cached_property
    def inputs(self) -> list[tuple[Var, Eqn]]:
        """The real data where it meets `x`, with the equation that reads it."""
        flow = self.flow
        return [
            (var, eqn)
            for eqn in flow.between([], self.outputs)
            for var in flow.data_of([eqn])
            if flow.avals[var].is_real
            if eqn.op not in _TAKES_MARKS or flow.avals[flow.unbroadcast(var)].shape
            if eqn.primitive is not None or var in eqn.ins[: len(eqn.params["function"].args)]
        ]


def _eps(program: Program, varying: Set[Var]) -> float:
    floats = (program.avals[var] for var in varying if program.avals[var].is_real)
    return max(float(jnp.finfo(aval.dtype).eps) for aval in floats)


class LiftedStructure(Structure):
    """That of a `lifting` of the `source`, whose results are all about the user's `x`."""

    lifting: Lifting

    def __init__(self, source: Structure, lifting: Lifting, smooth: Set[Var] | None = None) -> None:
        self.source, self.lifting = source, lifting
        self._begin(lifting.program, smooth)
        flow = self.flow
        self.value, *conditions = lifting.program.outs
        self.loss = self.loss_slope = self.value
        self.eps, self.data_eps = source.eps, source.data_eps
        eqns = [flow.producer[var] for var in conditions if var in flow.varying]
        self.cones = [Membership(flow, eqn) for eqn in eqns if eqn.op == CONE]
        self.comparisons = [Comparison(flow, eqn, [], eqn) for eqn in eqns if eqn.op != CONE]
        users = {part for route in lifting.routes.values() for part in route.parts}
        for each in self.comparisons:
            each.is_masked = each.leaf in lifting.masked
            # A tight point may break the user's limit on a new unknown, and none breaks a bound.
            read = {
                *each.targets,
                *(var for eqn in flow.between([], each.targets) for var in eqn.ins),
            }
            if each.leaf in users and not lifting.unknowns.isdisjoint(read):
                each.is_bound, each.coordinates = False, None

    def _with_smooth(self, smooth: Set[Var]) -> "Structure":
        return LiftedStructure(self.source, self.lifting, smooth)


class _Attempt:
    """A lifting, or why there is none; for the data of which the same `facts` hold."""

    def __init__(self, source: Structure, data: Sequence[Any], form: Form) -> None:
        facts = Facts(data)
        self.result: LiftedStructure | str
        try:
            lifting = Lifting(source.flow, source.value, source.comparisons, facts, form)
            self.result = LiftedStructure(source, lifting)
        except NotConvex as cause:
            self.result = str(cause)
        self._facts, self._key = facts.close(), (facts.traced, form)

    def fits(self, data: Sequence[Any], form: Form) -> bool:
        if self._key != ({i for i, array in enumerate(data) if is_traced(array)}, form):
            return False
        return not self._facts or bool(known_now(self._all_hold, stand_ins(data)))

    def _all_hold(self, data: Sequence[Any]) -> Any:
        return all_hold(self._facts, data)
