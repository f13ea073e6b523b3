"""The simulated reality."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from mpc_fenicsx.discretize.semidiscrete import model_of
from mpc_fenicsx.discretize.transfer import Transfer
from mpc_fenicsx.errors import finite_number, instance_of, tolerance
from mpc_fenicsx.linalg.layout import assign
from mpc_fenicsx.linalg.tensor import Tensor, Vectors
from mpc_fenicsx.loop.disturbance import Disturbance, Event
from mpc_fenicsx.loop.integrator import Integrator, Stride
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.optimize.common.settings import MEMORY_BUDGET, Settings
from mpc_fenicsx.optimize.linear import LinearSolver
from mpc_fenicsx.parallel import Array, collectively, single_threaded
from mpc_fenicsx.results.base import Course
from mpc_fenicsx.results.trajectory import Trajectory
from mpc_fenicsx.timegrid.panels import split_at
from mpc_fenicsx.timegrid.piecewise import Piecewise, slack
from mpc_fenicsx.timegrid.schemes import scheme_named

RTOL = 1e-7  # Tighter than the controller's: these errors add up from step to step.


@dataclass(frozen=True, eq=False)
class Passage:
    """What happened in one window."""

    course: Course
    cost: float
    state_cost: float
    violation: float


class Plant:
    """Follows the problem's dynamics under a controller's plans, and adds up its cost.

    Args:
        problem: It may differ from the controller's in its coefficients and its mesh.
        tol: The relative error of the time stepping. None takes one step for each window,
            which with `scheme="euler"` is the paper's plant.
        disturbances: `Disturbance`s, of which the controller learns only through the state.
        start: The time of the problem's initial state.

    The other arguments are those of `solve`.

    Attributes:
        time: How far the plant has come.
        cost: The time integral of its cost so far.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        tol: float | None = 1e-5,
        scheme: str = "dg1",
        disturbances: Iterable[Disturbance] = (),
        start: float = 0.0,
        solver: str = "auto",
        memory_budget: float = MEMORY_BUDGET,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        instance_of("problem", problem, Problem, "a Problem")
        with collectively(problem.space.mesh.comm):
            self._tol = None if tol is None else tolerance("tol", tol, smallest=1e-10)
            self._scheme, start = scheme_named(scheme), finite_number("start", start)
            instance_of("disturbances", disturbances, Iterable, "a list of Disturbances")
            disturbances = list(disturbances)
            for disturbance in disturbances:
                instance_of("Each of disturbances", disturbance, Disturbance, "a Disturbance")
            self._solver = LinearSolver(
                Settings(solver, RTOL, memory_budget, petsc_options, petsc_options_prefix)
            )
        self._problem, self._model = problem, model_of(problem)
        self._events = [Event(disturbance, problem, self._model) for disturbance in disturbances]
        self._uncompiled = list(self._events)
        self._integrator = Integrator(self._model, self._scheme, self._tol, self._solver)
        self._transfer: Transfer | None = None
        self._restart(start)

    def _restart(self, time: float, state: Array | None = None) -> None:
        """From the initial state, or from a stored `state` in the middle of a run."""
        self.time, self.cost, self._is_new = time, 0.0, state is None
        self._state = self._model.initial_state() if state is None else state

    @property
    def state(self) -> fem.Function:
        """The state at `time`, as a new Function."""
        return assign(fem.Function(self._problem.space, name="state"), self._state)

    def advance(self, plan: Trajectory, until: float | None = None) -> None:
        """Apply a plan from `time` to `until`, which by default is its `apply_until`."""
        self._advance(plan, until)

    @single_threaded
    def _advance(self, plan: Trajectory, until: float | None) -> Passage:
        instance_of("plan", plan, Trajectory, "a Trajectory")
        start, end = self.time, finite_number("until", plan.apply_until if until is None else until)
        margin = slack(plan.times) + 1e-8 * (plan.times[-1] - plan.times[0])
        if not plan.times[0] - margin <= start < end <= plan.times[-1] + margin:
            raise ValueError(
                f"The plant cannot go from t = {start:g} to until = {end:g} with a plan for "
                f"[{plan.times[0]:g}, {plan.times[-1]:g}]."
            )
        self._model.prepare(start, plan.times[-1] - plan.times[0])
        while self._uncompiled:
            self._uncompiled.pop().compile()
        kept, applied = self._control(plan, start, end)
        spans = [event.span(start, end, self._is_new) for event in self._events]
        stops = split_at(start, end, np.unique([time for span in spans for time in span[:2]]), 1e-9)
        self._integrator.begin_window(1e-3 * plan._details.state_size())
        state = self._state
        strides: list[Stride] = []
        for number, stop in enumerate(stops):
            if number:
                middle = (stops[number - 1] + stop) / 2
                sources = tuple(
                    event.source()
                    for event, span in zip(self._events, spans, strict=True)
                    if event.source and span[0] < middle < span[1]
                )
                strides += self._integrator.strides(
                    stops[number - 1], stop, state, applied, sources
                )
                state = strides[-1].final
            for event, (at, _, begins) in zip(self._events, spans, strict=True):
                if begins and np.argmin(np.abs(stops - at)) == number:
                    state = state + event.jump()
        times = np.concatenate([[start], *(stride.state.times[1:] for stride in strides)])
        states = Piecewise(
            times,
            strides[0].state.stages,
            Tensor.stacked([stride.state.values for stride in strides]),
        )
        state_cost = sum(stride.state_cost for stride in strides)
        cost = state_cost + sum(stride.control_cost for stride in strides)
        self.time, self.cost, self._state, self._is_new = end, self.cost + cost, state, False
        return Passage(
            Course(states, kept), cost, state_cost, max(stride.violation for stride in strides)
        )

    def _control(self, plan: Trajectory, start: float, end: float) -> tuple[Piecewise, Piecewise]:
        """The plan's control in the window: for the result, and in the plant's layout."""
        control, layout = plan._whole.control, self._model.spaces.control
        margin, size = 1e-9 * (end - start), len(control.stages)
        first = max(int(np.searchsorted(control.times, start + margin)) - 1, 0)
        last = min(int(np.searchsorted(control.times, end - margin)), len(control.times) - 1)
        values = control.values.rows(np.arange(first * size, last * size))
        theirs, ours = plan._control_space, self._problem.control_space
        if (theirs is None) != (ours is None) or (
            ours is None and values.layout.size != layout.global_size
        ):
            raise ValueError(
                "The plant's control must be of the same kind as the controller's: "
                "a field, or as many actuators."
            )
        block = values.dense()
        if theirs is not None and ours is not None and theirs is not ours:
            if self._transfer is None or self._transfer.source is not theirs:
                self._transfer = Transfer("the controller's control", theirs, ours)
            block = np.array([self._transfer(row) for row in block])
        times = control.times[first : last + 1]
        applied = Tensor.spanned(
            Vectors(layout, block[:, : layout.size].copy()), np.eye(len(block))
        )
        kept = values if ours is None or theirs is ours else Tensor.of(layout, block)
        return Piecewise(times, control.stages, kept), Piecewise(times, control.stages, applied)

    def close(self) -> None:
        """Free the cached solvers, on all ranks at once."""
        self._solver.close()
        self._model.close()
