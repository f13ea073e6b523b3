"""What follows from a problem's forms alone, and so is the same for all who solve it."""

import functools
from typing import Any

from mpc_fenicsx import compat
from mpc_fenicsx.discretize.absolute_values import AbsoluteValues
from mpc_fenicsx.discretize.assembly import Interpolator, needed_at
from mpc_fenicsx.discretize.bound_series import BoundSeries
from mpc_fenicsx.discretize.boundary_values import BoundaryValues
from mpc_fenicsx.discretize.discretizer import Discretizer
from mpc_fenicsx.discretize.expansion import FixedTerms
from mpc_fenicsx.discretize.masses import Masses
from mpc_fenicsx.discretize.quantities import quantity_of
from mpc_fenicsx.discretize.rate_rows import Rates
from mpc_fenicsx.discretize.remainder import Remainder
from mpc_fenicsx.discretize.spaces import Spaces
from mpc_fenicsx.discretize.whole_cost import WholeCost
from mpc_fenicsx.model.diffusion import Diffusion
from mpc_fenicsx.model.forms import Forms
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.model.quadrature import Rules, shared_rules
from mpc_fenicsx.timegrid.timeline import probe_points

FEW_ACTUATORS = 8  # The responses to more would fill the solver's recycled basis.


class AssembledProblem:
    """A problem's compiled forms, and their matrices and vectors.

    These depend on the present values of the user's coefficients and on nothing else: not on
    the time, a grid or an earlier solve. So the problem keeps them, for all its users.
    """

    def __init__(self, problem: Problem, rules: Rules = shared_rules) -> None:
        compat.collect_forms_if_due()
        self.spaces = spaces = Spaces(problem)
        self.discretizer = discretizer = Discretizer(problem, spaces, rules)
        self.forms = forms = Forms.of(problem, discretizer.splitter)
        self.masses = Masses(problem, discretizer, forms.mass)
        self.mass = self.masses.constant
        terms = functools.partial(FixedTerms, discretizer, self.mass)
        self.dynamics = terms(forms.dynamics, is_dynamics=True)
        self.cost = terms(forms.cost, is_dynamics=False)
        has_terminal = problem.terminal_cost is not None
        self.terminal = terms(forms.terminal, is_dynamics=False) if has_terminal else None
        self.tracking = terms(forms.tracking, is_dynamics=False) if forms.tracking else None
        self.remainder = Remainder.of(discretizer, forms)
        self.whole_cost = WholeCost(problem, discretizer)
        self.boundary = BoundaryValues(discretizer, problem.bcs)
        self.control_bounds, self.state_bounds = (
            None if bounds is None else BoundSeries(name, discretizer, bounds, layout, space)
            for name, bounds, layout, space in (
                ("control_bounds", problem.control_bounds, spaces.control, spaces.control_space),
                ("state_bounds", problem.state_bounds, spaces.state, spaces.space),
            )
        )
        self.quantities = [
            quantity_of(given, discretizer, problem) for given in problem.constraints
        ]
        self.absolute = None
        if forms.absolute.arguments:
            self.absolute = AbsoluteValues(forms.absolute, discretizer, problem)
        self.rates = Rates(problem, discretizer)
        self.has_bounds = bool(self.control_bounds or self.state_bounds)
        self.has_rows = bool(self.quantities or self.absolute or self.rates.exist)
        self.is_nonlinear = forms.is_nonlinear or any(q.is_nonlinear for q in self.quantities)
        self.initial = Interpolator.of(problem.initial, spaces.state, spaces.space)
        self.probe_points = probe_points(spaces.space.mesh)
        self._diffusion = Diffusion(problem)
        discretizer.watch.inputs_of(discretizer.clock.signals)

    @property
    def has_many_limited_actuators(self) -> bool:
        return (self.has_bounds or self.has_rows) and self.spaces.actuators > FEW_ACTUATORS

    def check(self, time: float) -> None:
        """Assemble what is out of date, and refuse coefficients that no solver could use."""
        if self._diffusion.is_negative(time):
            raise ValueError(
                "dynamics has a negative diffusion coefficient (nu < 0), so the equation is ill "
                "posed. Its sign follows (y_t, v) + dynamics = 0: "
                "write + nu * inner(grad(y), grad(v))."
            )
        forms = self.dynamics, self.cost, self.terminal, self.tracking
        owners: list[Any] = [
            part for part in (*forms, self.control_bounds, self.state_bounds) if part
        ]
        owners += [*self.quantities, self.rates]
        with needed_at(time):
            self.mass()
            self.boundary.values()
            if self.absolute:
                self.absolute.weights()
            for owner in owners:
                for value in owner.cached_values():
                    value()
