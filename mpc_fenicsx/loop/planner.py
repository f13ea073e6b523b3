"""One horizon, from its grid to its optimum: lines 3 to 5 of the paper's Algorithm 1."""

from contextlib import closing
from typing import NamedTuple

import numpy as np

from mpc_fenicsx.adapt import jumps, marking
from mpc_fenicsx.adapt.estimators import takes_jumps
from mpc_fenicsx.adapt.grids import Adaptive, Uniform, node_cap
from mpc_fenicsx.adapt.refinement import Adapted, HorizonProblem, Refiner
from mpc_fenicsx.adapt.rescue import solve_with_help
from mpc_fenicsx.discretize.consistency import Consistency
from mpc_fenicsx.discretize.limits import Applied
from mpc_fenicsx.discretize.semidiscrete import Semidiscrete
from mpc_fenicsx.discretize.transcription import InitialState, Transcription
from mpc_fenicsx.loop.window import Window
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.settings import Settings
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.optimize.optimizer import Optimizer
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.panels import SAME_TIME
from mpc_fenicsx.timegrid.schemes import Grid, Scheme

NEAR = 1 / 4  # The share of the horizon whose cost is the goal, unless `apply` is given.
LEAST_STEPS = 100  # A horizon that holds fewer of the shortest steps cannot be refined.
# The share of the nodes that a warm start may place. The estimator places the rest.
INHERITED = 0.75


class PlanSettings(NamedTuple):
    """How each horizon is discretised. Without a `window` it is an open loop."""

    grid: Uniform | Adaptive | Array
    scheme: Scheme
    window: Window | None


class Previous(NamedTuple):
    """What a plan can start from: the last step's grid, and any recent optimum."""

    times: Array | None = None
    optimum: Optimum | None = None


class Planner:
    """Computes the grid and the optimum of any horizon. It must be closed, collectively."""

    def __init__(self, model: Semidiscrete, settings: PlanSettings, solver: Settings) -> None:
        self.model, self.settings, grid = model, settings, settings.grid
        # A fixed grid has indicators too.
        nodes = grid.nodes if isinstance(grid, Uniform | Adaptive) else len(grid)
        self.adaptive = grid if isinstance(grid, Adaptive) else Adaptive(nodes)
        self.consistency = Consistency(model)
        factors = Factors(solver, model.spaces.dimension)
        keeps_grid = settings.window is not None and not isinstance(grid, Adaptive)
        self.optimizer = Optimizer(
            solver, factors, self.adaptive.coarse, self.adaptive.tol, keeps_grid
        )
        self.refiner = Refiner(self.adaptive, self.optimizer, factors)

    def use_offsets(self, offsets: Array) -> PlanSettings:
        """In place of as many others."""
        self.settings = self.settings._replace(grid=offsets)
        return self.settings

    def problem(self, time: float, start: InitialState, horizon: float) -> HorizonProblem:
        model, (_, scheme, window) = self.model, self.settings

        def transcribe(offsets: Array) -> Transcription:
            applied = Applied(time + window.length(offsets), window.hold) if window else None
            return Transcription(model, Grid(time + offsets, scheme), start, applied)

        if window is None:
            return HorizonProblem(transcribe)
        return HorizonProblem(transcribe, window.length, window.apply or NEAR * horizon)

    def plan(self, time: float, start: InitialState, horizon: float, previous: Previous) -> Adapted:
        self.model.timeline.focus(time, horizon)
        (grid, scheme, _), problem = self.settings, self.problem(time, start, horizon)
        if LEAST_STEPS * Grid(np.array([time, time + horizon]), scheme).shortest_step > horizon:
            raise ValueError(
                f"horizon = {horizon:g} is lost in round-off beside t = {time:g}. "
                "Move the origin of time."
            )
        if not isinstance(grid, Adaptive):
            offsets = self._fixed_offsets(grid, horizon)
            optimum = solve_with_help(self.optimizer, problem.transcribe(offsets), previous.optimum)
            return Adapted(offsets, optimum)
        offsets, earlier = self._first_grid(time, horizon), previous.times
        warm = grid.warm_start and earlier is not None
        if takes_jumps(grid, self.model):
            earlier = earlier - earlier[0] if warm and earlier is not None else None
            return self.refiner.follow_jumps(problem, offsets, earlier, previous.optimum)
        if grid.warm_start and earlier is not None:
            most = int(INHERITED * node_cap(grid))
            offsets = marking.shifted_and_coarsened(offsets, earlier - time, most)
        return self.refiner.adapt(problem, offsets, warm, previous.optimum)

    def carried_over(
        self, time: float, start: InitialState, horizon: float, earlier: Optimum
    ) -> Optimum:
        """The rest of an earlier plan, on a grid like that which this step would have had."""
        grid = self.settings.grid
        if isinstance(grid, Adaptive):
            like, nodes = Adapted.of(earlier).offsets, len(earlier.grid.times)
            shares = like * (horizon / like[-1]), np.ones(nodes - 1)
            offsets = jumps.equidistributed(self._first_grid(time, horizon), *shares, nodes, 0.0)
        else:
            offsets = self._fixed_offsets(grid, horizon)
        transcription = self.problem(time, start, horizon).transcribe(offsets)
        return self.optimizer.carried_over(earlier, transcription)

    def indicators(self, adapted: Adapted) -> Array:
        """η_i of an earlier plan. A planner of its own finds them, so the next is not altered."""
        transcription, horizon = adapted.optimum.transcription, adapted.offsets[-1]
        problem = self.problem(float(transcription.grid.times[0]), transcription.start, horizon)
        other = Planner(self.model, self.settings, self.optimizer.settings)
        with closing(other.optimizer):
            return np.sqrt(other.refiner.indicators(problem, adapted))

    def _first_grid(self, time: float, horizon: float) -> Array:
        """With nodes at the window's end and at the data's first jumps."""
        most = node_cap(self.adaptive)
        breaks = self.model.timeline.jumps(time, time + horizon) - time
        breaks = breaks[(breaks > SAME_TIME * horizon) & (breaks < horizon)][: (most - 2) // 2]
        window = self.settings.window
        required = (
            list(breaks) if window is None or window.apply is None else [window.apply, *breaks]
        )
        longest = horizon if window is None or window.apply else window.limit(horizon)
        return marking.first_grid(horizon, np.array(required), longest, most)

    def _fixed_offsets(self, grid: Uniform | Array, horizon: float) -> Array:
        """With a node at the end of a window that is held."""
        offsets = np.linspace(0, horizon, grid.nodes) if isinstance(grid, Uniform) else grid
        window = self.settings.window
        if window is None or not window.hold:
            return offsets
        end = window.length(offsets)
        if np.abs(offsets - end).min() <= SAME_TIME * offsets[-1]:
            return offsets
        return np.sort(np.append(offsets, end))

    def close(self) -> None:
        self.optimizer.close()
        self.consistency.close()
        self.model.close()
