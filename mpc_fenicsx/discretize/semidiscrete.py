"""A problem discretised in space, as one controller or one plant sees it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpc_fenicsx.discretize.assembled import AssembledProblem
from mpc_fenicsx.discretize.economics import Economics
from mpc_fenicsx.discretize.lifting import Lifting
from mpc_fenicsx.discretize.metrics import control_metric, state_metric
from mpc_fenicsx.discretize.sampling import Sampling
from mpc_fenicsx.discretize.sources import Source
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.discretize.watch import Cached
from mpc_fenicsx.linalg.metric import Metric
from mpc_fenicsx.linalg.operator import Operator
from mpc_fenicsx.model.problem import Problem, derived
from mpc_fenicsx.parallel import Array, anywhere
from mpc_fenicsx.timegrid.panels import split_at
from mpc_fenicsx.timegrid.schemes import Grid
from mpc_fenicsx.timegrid.timeline import Timeline


class Semidiscrete:
    """The problem's matrices and vectors, with all that depends on who uses them and when.

    That is the timeline around the present horizon, the lifting with its PETSc solver, and
    the metrics. It must be closed, collectively.

    Attributes:
        version: Counts the changes of the user's coefficients. None before the first horizon.
    """

    def __init__(self, problem: Problem, assembled: AssembledProblem | None = None) -> None:
        self.assembled = assembled = assembled or derived(problem, AssembledProblem)
        self.spaces, self.comm = assembled.spaces, assembled.spaces.comm
        self.timeline = Timeline(
            assembled.discretizer.splitter, problem.breakpoints, assembled.probe_points
        )
        self.lifting = Lifting(self.spaces, assembled.mass, assembled.boundary)
        self.version: int | None = None
        self._states = Cached(
            assembled.mass.inputs, lambda: state_metric(assembled.mass(), assembled.boundary.free)
        )
        self.controls: Metric | Economics | None = None

    def move_to(self, start: float, horizon: float) -> None:
        """Turn to the times that come next, and take up whatever the user has changed."""
        self.timeline.focus(start, horizon)
        version = self.assembled.discretizer.watch.look()
        if version != self.version:
            self.timeline.reset()
            self.controls = None
            self.assembled.check(start)
            self.version = version

    def initial_state(self) -> Array:
        values = self.assembled.initial()
        if anywhere(self.comm, ~np.isfinite(values)):
            raise ValueError("initial is not finite everywhere.")
        return values

    def edges(self, start: float, end: float, sources: Sequence[Source] = ()) -> Array | None:
        """Times between which all data are polynomials; None if they are constant."""
        assembled, edges = self.assembled, self.timeline.edges(start, end)
        for series in (*assembled.dynamics.loads(), *assembled.cost.loads(), self.lifting.values()):
            edges += series.edges(self.timeline, start, end)
        if assembled.absolute:
            edges += assembled.absolute.weights().edges(self.timeline, start, end)
        for source in sources:
            edges += source.edges(start, end)
        return split_at(start, end, np.unique(np.concatenate(edges))) if edges else None

    def sampling(self, grid: Grid, sources: Sequence[Source] = ()) -> Sampling:
        return Sampling(grid, self.timeline, self.edges(grid.times[0], grid.times[-1], sources))

    @property
    def states(self) -> Metric:
        return self._states()

    def with_control_metric(self, system: System, R: Operator, B: Operator) -> System:
        """From the first R that is seen, so that a basis can outlast a horizon."""
        spaces, weights = self.spaces, system.grid.weights
        if self.controls is None and R.local and self.assembled.forms.cost.nonlinear:
            # The curvature of a barely smooth term is huge at one point, and no measure for others.
            fixed = replace(R, local=())
            own, whole = (part.diagonals(len(weights)).max(axis=0) for part in (fixed, R))
            R = R if anywhere(self.comm, (own <= 0) & (whole != 0)) else fixed
        if self.controls is None and spaces.has_actuators:
            penalties = spaces.control.components.sums(
                (weights[:, None] * R.diagonals(len(weights))).sum(axis=0)
            )
            penalties = np.abs(penalties) if R.local else penalties
            if penalties.min() == 0:
                self.controls = Economics(penalties / weights.sum(), spaces.control)
        if self.controls is None:
            self.controls = control_metric(R, B, weights, self.lifting.free, spaces.has_actuators)
        if isinstance(self.controls, Economics):
            return self.controls.completed(system, self.assembled.rates.weights())
        limits = system.control_limits
        return replace(
            system,
            controls=self.controls,
            control_limits=limits and limits.only(self.controls.free),
        )

    def close(self) -> None:
        self.lifting.projector.close()
