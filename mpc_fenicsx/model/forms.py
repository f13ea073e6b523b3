"""The operators, data and derivatives of a problem, as UFL forms.

With (y_t, v) + F(t, y, u; v) = 0 and the running cost l, the parts of low degree are

    F = A y - B u - f,    l = y.Q y / 2 + y.S u + u.R u / 2 - q.y - r.u + c,

each a sum of signals times fixed forms. All else is the remainder, which is assembled anew
at each time. A mass that varies is split alike, and its remainder joins that of F, with a
symbol w for y_t. The adjoint equation needs no forms of its own: it uses the transposes.
"""

from typing import Any, NamedTuple

import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from mpc_fenicsx.model.actuator_terms import AbsoluteTerms, absolute_terms
from mpc_fenicsx.model.expressions import Expr, contains, scalar_form_of, split_by
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.model.quadrature import Rules, shared_rules
from mpc_fenicsx.model.separation import Kind, Separator
from mpc_fenicsx.model.signals import Clock

Form = Any


class Term(NamedTuple):
    """The product of some signals and a form, which depends on time too if it is `moving`."""

    signals: tuple[int, ...]
    moving: bool
    form: Form


class Parts(NamedTuple):
    """A form, sorted by its degree in (y, u)."""

    by_degree: dict[tuple[int, int], list[Term]]
    remainder: Form | None
    nonlinear: bool


class FormSplitter:
    """Splits forms into signals times fixed forms, and takes their derivatives.

    It works in private copies of y and u, so that the user's keep their values.
    """

    def __init__(self, problem: Problem, rules: Rules = shared_rules) -> None:
        self.space, self.rules = problem.space, rules
        self.domain = self.space.mesh
        self.state, self.adjoint = fem.Function(self.space), fem.Function(self.space)
        self.rate = fem.Function(self.space)
        self.control_space = problem.control_space
        self.control: Any
        # A derivative by actuators has no argument: it is taken in a direction that is set
        # to each unit vector in turn.
        self.directions: list[fem.Constant] = []
        if self.control_space is None:
            zeros = np.zeros(problem.control.ufl_shape)
            self.control, *self.directions = (
                fem.Constant(self.domain, zeros.copy()) for _ in range(3)
            )
        else:
            self.control = fem.Function(self.control_space)
        self.clock = Clock(self.domain, problem.time)
        self.separate = Separator(
            self.clock, (problem.state, problem.control), (self.state, self.control)
        )

    def owns(self, leaf: Expr) -> bool:
        own = self.state, self.rate, self.adjoint, self.control, *self.directions
        return self.clock.owns(leaf) or any(leaf is symbol for symbol in own)

    def derivative(self, form: Form, variables: str, first_slot: int = 0) -> Form | None:
        """The derivative by each letter of `variables`, "y", "w" or "u"; None if it vanishes."""
        for slot, variable in enumerate(variables, first_slot):
            if variable != "u":
                symbol = self.state if variable == "y" else self.rate
                form = ufl.derivative(form, symbol, ufl.Argument(self.space, slot))
            elif self.control_space is not None:
                form = ufl.derivative(form, self.control, ufl.Argument(self.control_space, slot))
            else:
                length = ufl.variable(fem.Constant(self.domain, 0.0))
                moved = {self.control: self.control + length * self.directions[slot]}
                form = ufl.diff(ufl.replace(form, moved), length)
            form = expand_derivatives(form)
            if form.empty():
                return None
        return form

    def tested_with_adjoint(self, form: Form) -> Form:
        return ufl.replace(form, {form.arguments()[0]: self.adjoint})

    def with_rules(self, form: Form) -> Form:
        return ufl.Form([integral for integral, _ in self.rules(form, self.space)])

    def sort(self, form: Form | None, highest: int) -> Parts:
        gathered: dict[Kind, list[Any]] = {}
        remainder = []
        nonlinear = False
        for integral, metadata in self.rules(form, self.space) if form is not None else ():
            for kind, term in self.separate(integral.integrand()).items():
                degree = kind.state + kind.control
                # In the dynamics the test function takes one of a matrix's two slots.
                is_matrix = degree == highest
                nonlinear |= degree > highest
                if degree > highest or (is_matrix and kind.moving):
                    remainder.append(integral.reconstruct(self.separate.rejoin(kind, term)))
                else:
                    gathered.setdefault(kind, []).append(
                        integral.reconstruct(term, metadata=metadata(term))
                    )
        by_degree: dict[tuple[int, int], list[Term]] = {}
        for kind, integrals in gathered.items():
            entry = Term(kind.signals, kind.moving, ufl.Form(integrals))
            by_degree.setdefault((kind.state, kind.control), []).append(entry)
        return Parts(by_degree, ufl.Form(remainder) if remainder else None, nonlinear)


class Forms(NamedTuple):
    """A problem's forms, split.

    `tracking` holds the cost's terms without the control. It is None if those are just the
    parts of degree 0 in u. They are not beside (u - 20)^2, whose expansion holds a constant.
    """

    dynamics: Parts
    cost: Parts
    terminal: Parts
    tracking: Parts | None
    absolute: AbsoluteTerms
    # None if it is constant. Its terms are bilinear, and its remainder is in the symbol w.
    mass: Parts | None

    @classmethod
    def of(cls, problem: Problem, splitter: FormSplitter) -> "Forms":
        absolute = absolute_terms(problem.cost, problem.state, problem.control, problem.time)
        dynamics, mass = splitter.sort(problem.dynamics, highest=1), _mass(problem, splitter)
        if mass is not None and mass.remainder is not None:
            both = [form for form in (dynamics.remainder, mass.remainder) if form is not None]
            remainder = ufl.Form([integral for form in both for integral in form.integrals()])
            dynamics = Parts(dynamics.by_degree, remainder, dynamics.nonlinear or mass.nonlinear)
        return cls(
            dynamics,
            splitter.sort(absolute.smooth, highest=2),
            splitter.sort(problem.terminal_cost, highest=2),
            absolute.smooth and _tracking(absolute.smooth, problem.control, splitter),
            absolute,
            mass,
        )

    @property
    def is_nonlinear(self) -> bool:
        return self.dynamics.nonlinear or self.cost.nonlinear or self.terminal.nonlinear


def _mass(problem: Problem, splitter: FormSplitter) -> Parts | None:
    if not (contains(problem.mass, problem.state) or contains(problem.mass, problem.time)):
        return None
    parts = splitter.sort(problem.mass, highest=0)
    if parts.remainder is None:
        return parts
    trial = parts.remainder.arguments()[1]
    return parts._replace(remainder=ufl.replace(parts.remainder, {trial: splitter.rate}))


def split_by_control(cost: Form, control: Expr) -> tuple[Form | None, Form | None]:
    """The terms without the control, and those with it."""
    free: list[Any] = []
    held: list[Any] = []
    for integral in expand_derivatives(cost).integrals():
        terms = split_by(scalar_form_of(integral.integrand()), control)
        for side, term in zip((free, held), terms, strict=True):
            if not isinstance(term, nodes.Zero):
                side.append(integral.reconstruct(term))
    return ufl.Form(free) if free else None, ufl.Form(held) if held else None


def _tracking(cost: Form, control: Expr, splitter: FormSplitter) -> Parts | None:
    # Left to themselves the two sides would each get a rule, as they did in format 1.
    cost = splitter.with_rules(cost) if splitter.rules is shared_rules else cost
    free, held = split_by_control(cost, control)
    parts = splitter.sort(held, highest=2)
    if parts.remainder is None and all(in_u for _, in_u in parts.by_degree):
        return None
    return splitter.sort(free, highest=2)
