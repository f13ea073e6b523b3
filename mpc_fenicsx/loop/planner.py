"""One horizon, from its grid to its optimum: lines 3 to 5 of the paper's Algorithm 1."""

from contextlib import closing
from typing import NamedTuple

import numpy as np

from mpc_fenicsx.adapt import marking
from mpc_fenicsx.adapt.estimators import takes_jumps
from mpc_fenicsx.adapt.grids import Adaptive, Uniform, node_cap
from mpc_fenicsx.adapt.keeping import Keeper
from mpc_fenicsx.adapt.problem import HorizonProblem
from mpc_fenicsx.adapt.refinement import INHERITED, Adapted, Refiner
from mpc_fenicsx.adapt.rescue import solve_with_help
from mpc_fenicsx.adapt.window import Window
from mpc_fenicsx.discretize.consistency import Consistency
from mpc_fenicsx.discretize.semidiscrete import Semidiscrete
from mpc_fenicsx.discretize.transcription import InitialState
from mpc_fenicsx.optimize.common.factors import Factors
from mpc_fenicsx.optimize.common.settings import Settings
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.optimize.optimizer import Optimizer
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.panels import SAME_TIME
from mpc_fenicsx.timegrid.piecewise import slack
from mpc_fenicsx.timegrid.schemes import Scheme, shortest_step

NEAR = 1 / 4  # The share of the horizon whose cost is the goal, unless `apply` is given.
LEAST_STEPS = 100  # A horizon that holds fewer of the shortest steps cannot be refined.
# A jump of the data gets a node once it is within so many of the longest windows. Before that the
# grid would change in every step for its sake, and an estimate can still ask for one.
REACH = 2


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
        self.optimizer = Optimizer(solver, factors, self.adaptive.coarse, self.adaptive.tol)
        self.refiner = Refiner(self.adaptive, self.optimizer, factors)
        self._keeper = None
        if settings.window is not None and self.adaptive.tol is not None:
            self._keeper = Keeper(
                self.adaptive, self.optimizer, self.refiner, factors, settings.window
            )
        self._latest = np.zeros(0)  # The last offsets, which their sums with a time have rounded.

    def use_offsets(self, offsets: Array) -> PlanSettings:
        """In place of as many others."""
        self.settings, self._latest = self.settings._replace(grid=offsets), np.zeros(0)
        return self.settings

    def problem(self, time: float, start: InitialState, horizon: float) -> HorizonProblem:
        _, scheme, window = self.settings
        given = self.model, scheme, time, horizon, start
        if window is None:
            return HorizonProblem(*given)
        near, spared = (
            window.apply or NEAR * horizon,
            0.0 if window.apply else window.limit(horizon),
        )
        return HorizonProblem(*given, window.length, window.hold, near, spared)

    def problem_of(self, adapted: Adapted) -> HorizonProblem:
        time, start = float(adapted.optimum.grid.times[0]), adapted.optimum.transcription.start
        problem = self.problem(time, start, float(adapted.offsets[-1]))
        return problem if adapted.window is None else problem.applying(adapted.window)

    def plan(self, time: float, start: InitialState, horizon: float, previous: Previous) -> Adapted:
        self.model.timeline.focus(time, horizon)
        grid, problem = self.settings.grid, self.problem(time, start, horizon)
        if LEAST_STEPS * shortest_step(time, time + horizon) > horizon:
            raise ValueError(
                f"horizon = {horizon:g} is lost in round-off beside t = {time:g}. "
                "Move the origin of time."
            )
        if isinstance(grid, Adaptive):
            adapted = self._adapted(grid, problem, previous)
            self._latest = adapted.offsets
            return adapted
        if not len(self._latest) or self._latest[-1] != horizon:
            self._latest = self._fixed_offsets(grid, horizon)
        transcription = problem.transcribe(self._latest)
        return Adapted(
            self._latest, solve_with_help(self.optimizer, transcription, previous.optimum)
        )

    def _adapted(self, grid: Adaptive, problem: HorizonProblem, previous: Previous) -> Adapted:
        times, guess = previous.times if grid.warm_start else None, previous.optimum
        earlier = None if times is None else self._offsets_of(times, problem.horizon)
        if self._keeper is not None:
            return self._keeper.adapt(problem, earlier, guess)
        if takes_jumps(grid, self.model, problem.window is not None):
            first = self._first_grid(problem, self._near_breaks(problem))
            return self.refiner.follow_jumps(problem, first, earlier, guess)
        offsets = self._first_grid(problem, problem.breaks)
        if times is not None:
            most = int(INHERITED * node_cap(grid))
            offsets = marking.shifted_and_coarsened(offsets, times - problem.time, most)
        return self.refiner.adapt(problem, offsets, times is not None, guess)[0]

    def _offsets_of(self, times: Array, horizon: float) -> Array:
        if (times[0] + self._latest).tobytes() == times.tobytes():
            return self._latest
        offsets = times - times[0]
        if abs(offsets[-1] - horizon) <= slack(times):
            offsets[-1] = horizon
        return offsets

    def carried_over(
        self, time: float, start: InitialState, horizon: float, earlier: Optimum
    ) -> Optimum:
        """The rest of an earlier plan, on a grid like that which this step would have had."""
        grid, problem = self.settings.grid, self.problem(time, start, horizon)
        if isinstance(grid, Adaptive):
            first = self._first_grid(problem, self._near_breaks(problem))
            offsets = marking.like(first, Adapted.of(earlier).offsets, len(earlier.grid.times))
        else:
            offsets = self._fixed_offsets(grid, horizon)
        return self.optimizer.carried_over(earlier, problem.transcribe(offsets))

    def indicators(self, adapted: Adapted) -> Array:
        """η_i of an earlier plan. A planner of its own finds them, so the next is not altered."""
        other = Planner(self.model, self.settings, self.optimizer.settings)
        with closing(other.optimizer):
            return np.sqrt(other.refiner.indicators(self.problem_of(adapted), adapted))

    def _near_breaks(self, problem: HorizonProblem) -> Array:
        breaks, window = problem.breaks, self.settings.window
        if window is None or not len(breaks):
            return breaks
        return breaks[breaks < REACH * window.limit(problem.horizon) * (1 + SAME_TIME)]

    def _first_grid(self, problem: HorizonProblem, breaks: Array) -> Array:
        """With nodes at the window's end and at the first of the `breaks`."""
        most, window = node_cap(self.adaptive), self.settings.window
        required = breaks[: (most - 2) // 2].tolist()
        if window is not None and window.apply is not None:
            required.insert(0, window.apply)
        return marking.first_grid(
            problem.horizon, required, problem.spared or problem.horizon, most
        )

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
        self.refiner.release()
        if self._keeper is not None:
            self._keeper.release()
        self.optimizer.close()
        self.consistency.close()
        self.model.close()
