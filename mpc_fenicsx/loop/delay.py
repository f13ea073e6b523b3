"""The gap between a measurement and the start of its plan."""

from dataclasses import replace

import numpy as np

from mpc_fenicsx.discretize.consistency import Consistency
from mpc_fenicsx.discretize.semidiscrete import Semidiscrete
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.model.problem import Problem
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.settings import Settings
from mpc_fenicsx.optimize.integrator import RTOL, Integrator
from mpc_fenicsx.optimize.linear import LinearSolver
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.results.acting import applied_in, commitments
from mpc_fenicsx.results.committed import Committed, spliced
from mpc_fenicsx.results.trajectory import Trajectory
from mpc_fenicsx.timegrid.panels import SAME_TIME
from mpc_fenicsx.timegrid.piecewise import Piecewise, slack
from mpc_fenicsx.timegrid.schemes import SCHEMES, Grid

TOL, SCHEME = 1e-5, SCHEMES["dg1"]  # Those of a plant.


class Delay:
    """Remembers the plans that were sent, and predicts the state under them.

    It must be closed, collectively.
    """

    def __init__(self, problem: Problem, length: float, settings: Settings) -> None:
        self._length, self._model = length, Semidiscrete(problem)
        settings = replace(settings, rtol=RTOL)
        self._solver = LinearSolver(settings, Factors(settings, self._model.spaces.dimension))
        self._consistency = Consistency(self._model)
        self._integrator = Integrator(self._model, SCHEME, TOL, self._solver, self._consistency)
        self._sent: list[Committed] = []
        self._starts: list[float] = []  # Of the plans that may be still to begin.

    def committed(self, time: float, control: Array | None = None) -> Committed:
        """What acts in the gap after `time`: the user's `control`, or else what was sent."""
        end, spaces = time + self._length, self._model.spaces
        is_going_on = bool(self._sent) and time >= self._sent[0].start - self._margin(time)
        if is_going_on and control is None:
            return spliced(self._sent, time, end)
        if is_going_on and (waiting := self._waiting(time)):
            raise ValueError(
                f"control would act for all of the delay after t = {time:g}, but an earlier plan "
                f"begins at {waiting[0]:g}. Leave it out."
            )
        self._model.assembled.discretizer.watch.look()
        layout = Layout.local(spaces.actuators) if spaces.has_actuators else spaces.control
        values = self._model.initial_control() if control is None else control
        held = Tensor.of(layout, np.zeros((1, layout.size)) if values is None else values[None])
        rates = np.zeros((0, 2 + spaces.actuators))
        return Committed(Piecewise(np.array([time, end]), np.ones(1), held), rates)

    def _margin(self, time: float) -> float:
        return SAME_TIME * self._length + slack(np.array([time, time + self._length]))

    def _waiting(self, time: float) -> list[float]:
        """A plan for the same time is replaced, and so does not count."""
        first = time - self._margin(time)
        return [start for start in self._starts if first <= start < first + self._length]

    def predicted(self, state: Array, committed: Committed, horizon: float) -> Array:
        """The state at the gap's end."""
        model, (start, end) = self._model, committed.control.times[[0, -1]]
        if end - start <= max(
            SAME_TIME * horizon, Grid(np.array([start, end]), SCHEME).shortest_step
        ):
            return state
        model.move_to(start, max(horizon, self._length), state)
        nil = np.zeros(model.spaces.state.components.count)
        self._integrator.begin_window(nil, nil)
        control = applied_in(model.spaces.control, committed.control)
        try:
            for step in self._integrator.steps(start, end, state, control, ()):
                last = step
        except SolverError as error:
            raise SolverError(
                f"The model, run as a plant across the delay after t = {start:g}, failed. {error}"
            ) from None
        return last.final

    def send(self, plan: Trajectory) -> None:
        self._sent = commitments(plan)
        self._starts = [*self._waiting(self._sent[0].start), self._sent[-1].start]

    def restore(self, committed: Committed) -> None:
        self._sent, self._starts = [committed], []

    def close(self) -> None:
        self._solver.close()
        self._consistency.close()
        self._model.close()
