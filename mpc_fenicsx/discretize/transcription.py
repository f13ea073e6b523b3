"""A model on one time grid, from one initial state: its systems and its costs."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mpc_fenicsx.discretize.expansion import LinearDynamics, QuadraticCost
from mpc_fenicsx.discretize.levels import require_balance, require_free_levels
from mpc_fenicsx.discretize.limits import Applied, Limits
from mpc_fenicsx.discretize.masses import require_forward
from mpc_fenicsx.discretize.rows import Rows
from mpc_fenicsx.discretize.sampled_bounds import SampledBounds
from mpc_fenicsx.discretize.semidiscrete import Semidiscrete
from mpc_fenicsx.discretize.sources import Source
from mpc_fenicsx.discretize.system import System, homogeneous_cost, homogeneous_dynamics
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.linalg.vectors import Vectors
from mpc_fenicsx.parallel import Array, anywhere
from mpc_fenicsx.timegrid.schemes import Grid

# An offset this many times a field's spread leaves the expanded cost fewer than eight digits.
LARGE_OFFSET = 3e3
ONE = np.broadcast_to(1.0, (1, 1))

# The user's first state, if there is one, and control at the stages of any grid.
Guess = Callable[[Grid], tuple[Tensor | None, Tensor]]


class InitialState:
    """An initial state: `whole`, and `interior`, which is zero on the Dirichlet boundary.

    `control` has the actuators that act then, if their rates count. If `interior` is known in a
    basis, its products need no pass over the mesh.
    """

    def __init__(
        self,
        model: Semidiscrete,
        whole: Array,
        control: Array | None = None,
        guess: Guess | None = None,
        interior: Tensor | None = None,
    ) -> None:
        self.whole, self.control, self.guess = whole, control, guess
        # As Vectors, whose products are kept from grid to grid.
        layout, boundary = model.spaces.state, model.lifting.projector.lift(whole)
        self.interior = interior or _single(layout, whole - boundary)
        self._boundary = boundary
        # A multiplier has no history, and so no basis needs it.
        self.carried, algebraic = self.interior, model.states.algebraic
        if algebraic is not None and algebraic.multipliers.any():
            kept = ~algebraic.multipliers[layout.components.labels]
            self.carried = _single(layout, (whole - boundary) * kept)

    @functools.cached_property
    def boundary(self) -> Tensor:
        return _single(self.interior.layout, self._boundary)


def _single(layout: Layout, vector: Array) -> Tensor:
    return Tensor.spanned(Vectors(layout, vector[None]), ONE)


class CostIntegrals(NamedTuple):
    """The running cost over each interval, in the terms without and with the control."""

    state: Array
    control: Array
    terminal: float

    @property
    def total(self) -> float:
        return sum((self.state + self.control).tolist(), self.terminal)


class Transcription:
    """Computes the costs, the defect and the linearised `System` of a problem on one grid.

    Here y is the whole state. The systems are in its interior part.
    """

    def __init__(
        self,
        model: Semidiscrete,
        grid: Grid,
        start: InitialState,
        applied: Applied | None = None,
        sources: Sequence[Source] = (),
    ) -> None:
        self.model, self.grid, self.start, self.applied = model, grid, start, applied
        self.sampling = sampling = model.sampling(grid, sources)
        self.assembled = model.assembled
        self._terms = terms = model.terms(sampling, sources)
        self.fixed_dynamics, self.lift, self.gain = terms.dynamics, terms.lift, terms.gain
        mass = self.assembled.forms.mass
        self.reads_rate = mass is not None and mass.remainder is not None
        self.limits = Limits(self.assembled, sampling, start.whole, start.control, applied)

    def on(self, grid: Grid) -> "Transcription":
        return Transcription(self.model, grid, self.start, self.applied)

    @property
    def _running(self) -> QuadraticCost:
        return self._terms.running_cost

    @functools.cached_property
    def _terminal(self) -> QuadraticCost | None:
        terminal = self.assembled.terminal
        return terminal.terminal_cost(self.sampling) if terminal else None

    @property
    def has_bounded_field(self) -> bool:
        return self.assembled.has_bounds and not self.model.spaces.has_actuators

    def boundary_part(self, u: Tensor) -> Tensor:
        return self.lift if self.gain is None else self.lift + u.image(self.gain)

    def _change(self, values: Tensor, before: Tensor) -> Tensor:
        """The scheme's time derivative of what starts from `before`."""
        column, count = self.grid.inflow(), self.grid.count
        return values.in_time(self.grid.derivative, count) - before.in_time(
            lambda row: column * row, count
        )

    def rate(self, y: Tensor) -> Tensor | None:
        """y_t, if any terms that are assembled at each stage read it."""
        return (
            self._change(y, self.start.interior + self.start.boundary) if self.reads_rate else None
        )

    def dynamics(self, y: Tensor, u: Tensor) -> LinearDynamics:
        """The tangent at (y, u)."""
        if self.assembled.remainder.is_empty:
            return self.fixed_dynamics
        return self.fixed_dynamics + self.assembled.remainder.dynamics(
            self.sampling, y, u, self.rate(y)
        )

    def running_cost(self, y: Tensor, u: Tensor) -> QuadraticCost:
        """The Taylor polynomial at (y, u)."""
        if self.assembled.remainder.is_empty:
            return self._running
        return self._running + self.assembled.remainder.cost("cost", self.sampling, y, u)

    def cost(self, y: Tensor, u: Tensor) -> QuadraticCost:
        cost = self.running_cost(y, u)
        if self._terminal is None:
            return cost
        return (
            cost + self._terminal + self.assembled.remainder.cost("terminal", self.sampling, y, u)
        )

    @functools.cached_property
    def fixed_cost(self) -> QuadraticCost:
        """The terms that are the same at every point."""
        return self._running if self._terminal is None else self._running + self._terminal

    def system(
        self,
        dynamics: LinearDynamics,
        cost: QuadraticCost,
        rows: Sequence[Rows],
        added: QuadraticCost | None = None,
    ) -> System:
        """The optimal control problem; `added` is curvature beyond that of the cost."""
        controls = self.model.controls
        system = self._system(
            dynamics,
            controls if isinstance(controls, Metric) else self.model.states,
            cost=homogeneous_cost(cost if added is None else cost + added, self.lift, self.gain),
            control_limits=self.limits.of_control,
            state_limits=self._interior_limits,
            held=self.limits.held,
            rows=tuple(part.homogeneous(self.grid, self.lift, self.gain) for part in rows),
        )
        require_free_levels(system)
        return _with_held_limits(self.model.with_control_metric(system, cost.R, dynamics.B))

    def linear_system(self) -> System:
        """The same, if the model is linear-quadratic."""
        model, grid, known = self.model, self.grid, self._terms.systems.get(self.limits.held)
        if known is not None and known.controls is model.controls:
            return known.moved(grid, self.start.carried)
        y, u = (Tensor(layout, grid.count) for layout in model.spaces.layouts("yu"))
        system = self.system(self.dynamics(y, u), self.cost(y, u), self.limits.rows(y, u))
        # Any other reads the steps or the start.
        assembled = self.assembled
        is_limited = assembled.has_bounds or assembled.has_rows
        if system.is_plain and assembled.remainder.is_empty and not (is_limited or self._terminal):
            self._terms.systems[system.held] = system
        return system

    def state_equation(self, y: Tensor, u: Tensor) -> System:
        """The state equation for the control u, linearised at y."""
        return self.equation(self.dynamics(y, u)).driven_by(u)

    def equation(self, dynamics: LinearDynamics) -> System:
        return self._system(dynamics, self.model.states)

    def _system(self, dynamics: LinearDynamics, controls: Metric, **problem: Any) -> System:
        model = self.model
        system = System(
            self.grid,
            model.mass,
            model.states,
            controls,
            model.spaces.dimension,
            model.spaces.actuators,
            self.start.carried,
            homogeneous_dynamics(dynamics, self.lift, self.gain),
            lift=None if self.lift.is_zero else self.lift,
            gain=self.gain,
            is_plain=self.assembled.masses.are_plain,
            **problem,
        )
        if system.is_plain or model.lifting.projector.is_orthogonal:
            return system
        pushed = system.masses.apply(self.boundary_rate)
        return replace(system, dynamics=replace(system.dynamics, f=system.dynamics.f - pushed))

    @functools.cached_property
    def boundary_rate(self) -> Tensor:
        """Of the lift. Boundary values that stay as they were at the start have none."""
        first = self.lift.rows([0]) - self.start.boundary
        if self.model.lifting.values().is_constant and not anywhere(self.model.comm, first.dense()):
            return Tensor(self.lift.layout, self.grid.count)
        return self._change(self.lift, self.start.boundary)

    def forces(self, y: Tensor, u: Tensor) -> Tensor:
        """The form `dynamics` at each stage, and the terms of the mass that are assembled there."""
        return self.fixed_dynamics.apply(y, u) + self.assembled.remainder.dynamics_value(
            self.sampling, y, u, self.rate(y)
        )

    def defect(self, y: Tensor, u: Tensor) -> Tensor:
        """The residual of the nonlinear state equation."""
        rate = self._change(y, self.start.interior + self.start.boundary)
        return self.equation(self.fixed_dynamics).masses.apply(rate) + self.forces(y, u)

    def require_well_posed(self, system: System, y: Tensor, u: Tensor) -> None:
        """What only a solution can tell. `system` is the tangent there."""
        if system.dynamics.M is not None:
            require_forward(system.masses, system.states.free, self.grid.stage_times)
        if system.pivots:
            require_balance(system, y - self.boundary_part(u), u)

    def costs(self, y: Tensor, u: Tensor, with_terminal: bool = True) -> CostIntegrals:
        return self._costs(y, u, with_terminal)[0]

    def _costs(self, y: Tensor, u: Tensor, with_terminal: bool) -> tuple[CostIntegrals, float]:
        """With the size of their constant terms."""
        sampling, grid, assembled = self.sampling, self.grid, self.assembled

        def but_control_part(name: str, constant: Array, cost: QuadraticCost) -> Array:
            part = cost.state_part(y) + constant
            if assembled.remainder.is_empty:
                return part
            return part + assembled.remainder.cost_values(name, sampling, y, u)

        constant = self._terms.constant_cost
        state, size = (
            but_control_part("cost", constant, self._running),
            abs(grid.weights.dot(constant)),
        )
        control = self._running.control_part(y, u)
        if assembled.tracking is not None:
            constant = sampling.load(assembled.tracking.load("")).dense()[:, 0]
            tracking = but_control_part("tracking", constant, assembled.tracking.cost(sampling))
            state, control = tracking, control + state - tracking
        terminal = 0.0
        if with_terminal and assembled.terminal is not None and self._terminal is not None:
            last = sampling.at_stages(assembled.terminal.load("")).dense()[-1, 0]
            terminal = grid.weights[-1] * self._terminal.state_part(y)[-1] + last
            terminal += assembled.remainder.cost_values("terminal", sampling, y, u)[-1]
            size += abs(last)
        control = grid.integrals(control)
        if assembled.has_rows:
            control += self.limits.costs(y, u)
        return CostIntegrals(grid.integrals(state), control, float(terminal)), float(size)

    def reported_costs(self, y: Tensor, u: Tensor, with_terminal: bool = True) -> CostIntegrals:
        """The same, or if their terms cancel, the integrals of the cost as the user wrote it."""
        costs, constants = self._costs(y, u, with_terminal)
        if constants <= LARGE_OFFSET**2 * abs(costs.total):
            return costs
        state, control, terminal = self.assembled.whole_cost.integrals(
            self.sampling, y, u, with_terminal
        )
        return CostIntegrals(state, control + self.limits.costs(y, u, "rate_cost"), terminal)

    def violation_at_stages(self, y: Tensor, u: Tensor) -> float:
        """The largest, of the state's bounds and of the constraints on it that always hold."""
        band, worst = self.assembled.state_bounds, 0.0
        for quantity in self.assembled.quantities:
            if quantity.when == "always" and quantity.reads_state:
                rows = quantity.tangent(self.sampling, y, u, np.zeros(0)).rows
                worst = max(worst, rows.excess(self.limits.values(rows, y, u))[-1, 0])
        return float(max(worst, band.at_stages(self.sampling).violations(y).max() if band else 0.0))

    @functools.cached_property
    def _interior_limits(self) -> SampledBounds | None:
        limits, grid = self.limits.of_state_after_the_start, self.grid
        if limits is None:
            return None
        if not self.lift.is_zero:
            limits = limits.shifted(self.lift.in_time(grid.at_ends, grid.count).dense())
        movable = self.model.lifting.free
        if self.gain is not None:
            movable = movable | np.any(self.gain.apply(self.gain.columns.identity()) != 0, axis=0)
        return limits.only(movable) if anywhere(self.model.comm, ~movable) else limits


def _with_held_limits(system: System) -> System:
    """A held control must meet the bounds of all its stages."""
    limits, held = system.control_limits, system.held
    if limits is None or held < 2 or len(limits.lower) == 1:
        return system
    lower, upper = limits.lower.copy(), limits.upper.copy()
    lower[:held], upper[:held] = lower[:held].max(axis=0), upper[:held].min(axis=0)
    if anywhere(system.mass.comm, lower > upper):
        raise ValueError(
            "control_bounds leave no constant control for the whole window. "
            "Shorten it, or do not hold."
        )
    return replace(system, control_limits=SampledBounds(lower, upper, limits.crossing))
