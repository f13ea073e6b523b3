"""One horizon, from its grid to its optimum: lines 3 to 5 of the paper's Algorithm 1."""

import logging
import warnings

import numpy as np

from mpc_fenicsx.adapt import marking
from mpc_fenicsx.adapt.grids import Adaptive, Uniform
from mpc_fenicsx.adapt.refinement import Adapted, Refiner, Task, shortest_step
from mpc_fenicsx.discretize.semidiscrete import Model
from mpc_fenicsx.discretize.transcription import Start, Transcription
from mpc_fenicsx.linalg.layout import Layout
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.loop.window import Window
from mpc_fenicsx.optimize.common.settings import BOUND_TOLERANCE, Settings
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.optimize.optimizer import Optimizer
from mpc_fenicsx.parallel import Array, single_threaded
from mpc_fenicsx.results.base import Course
from mpc_fenicsx.results.trajectory import Details, Statistics, Trajectory
from mpc_fenicsx.timegrid.piecewise import Piecewise
from mpc_fenicsx.timegrid.schemes import Grid, Scheme

log = logging.getLogger("mpc_fenicsx")
NEAR = 1 / 4  # The share of the horizon whose cost is the goal, unless `apply` is given.


class Planner:
    """Without a `window` it plans for an open loop."""

    def __init__(
        self,
        model: Model,
        grid: Uniform | Adaptive | Array,
        scheme: Scheme,
        window: Window | None,
        settings: Settings,
    ) -> None:
        self.model, self.grid, self.scheme, self.window = model, grid, scheme, window
        self.optimizer = Optimizer(settings)
        nodes = grid.nodes if isinstance(grid, Uniform | Adaptive) else len(grid)
        self._refiner = Refiner(
            grid if isinstance(grid, Adaptive) else Adaptive(nodes), self.optimizer
        )
        self.previous_times: Array | None = None

    def task(self, time: float, start: Start, horizon: float) -> Task:
        window = self.window

        def transcribe(offsets: Array) -> Transcription:
            hold_until = time + window.length(offsets) if window and window.hold else None
            return Transcription(self.model, Grid(time + offsets, self.scheme), start, hold_until)

        if window is None:
            return Task(transcribe)
        return Task(transcribe, window.length, window.apply or NEAR * horizon)

    def plan(self, time: float, start: Start, horizon: float) -> Adapted:
        self.model.timeline.focus(time, horizon)
        grid, task = self.grid, self.task(time, start, horizon)
        if 100 * shortest_step(Grid(np.array([time, time + horizon]), self.scheme)) > horizon:
            raise ValueError(
                f"horizon = {horizon:g} is lost in round-off beside t = {time:g}. "
                "Move the origin of time."
            )
        if not isinstance(grid, Adaptive):
            offsets = self._with_held_node(
                np.linspace(0, horizon, grid.nodes) if isinstance(grid, Uniform) else grid
            )
            return Adapted(offsets, self.optimizer.solve(task.transcribe(offsets)))
        offsets = self._first_grid(time, horizon)
        warm = grid.warm_start and self.previous_times is not None
        if grid.warm_start and self.previous_times is not None:
            offsets = marking.shifted_and_coarsened(
                offsets, self.previous_times - time, int(0.75 * self._refiner.most)
            )
        return self._refiner.adapt(task, offsets, warm)

    def _first_grid(self, time: float, horizon: float) -> Array:
        """With nodes at the window's end and at the data's first jumps."""
        most, jumps = self._refiner.most, self.model.timeline.jumps - time
        jumps = jumps[(jumps > 1e-9 * horizon) & (jumps < horizon)][: (most - 2) // 2]
        window = self.window
        required = list(jumps) if window is None or window.apply is None else [window.apply, *jumps]
        longest = horizon if window is None or window.apply else window.limit(horizon)
        return marking.first_grid(horizon, np.array(required), longest, most)

    def _with_held_node(self, offsets: Array) -> Array:
        if self.window is None or not self.window.hold:
            return offsets
        end = self.window.length(offsets)
        return (
            offsets
            if np.abs(offsets - end).min() <= 1e-9 * offsets[-1]
            else np.sort(np.append(offsets, end))
        )

    def trajectory(self, adapted: Adapted) -> Trajectory:
        optimum, offsets, forms = adapted.optimum, adapted.offsets, self.model.spaces.forms
        transcription, grid, (y, u, _) = optimum.transcription, optimum.grid, optimum.fields
        time, version = float(grid.times[0]), self.model.version
        self.previous_times = grid.times
        self._check(adapted)
        costs = transcription.costs(y, u)
        if self.model.spaces.has_actuators:
            values = u.layout.with_ghosts(u.dense()).T
            u = Tensor.of(Layout.local(values.shape[1]), values)

        @single_threaded
        def indicators() -> Array:
            self.model.prepare(time, offsets[-1])
            if self.model.version != version:
                raise ValueError(
                    "indicators must be read before a coefficient of the problem is changed."
                )
            # A solver of its own, so that looking at a plan does not alter the next one.
            optimizer = Optimizer(self.optimizer.settings)
            refiner = Refiner(self._refiner.settings, optimizer)
            try:
                return np.sqrt(
                    refiner.indicators(
                        self.task(time, transcription.start, offsets[-1]), offsets, optimum
                    )
                )
            finally:
                optimizer.close()

        return Trajectory(
            (forms.space, forms.control_space),
            transcription.start.whole,
            Course(Piecewise.on(grid, y), Piecewise.on(grid, u)),
            costs.total,
            float(time + (offsets[-1] if self.window is None else self.window.length(offsets))),
            self._statistics(adapted),
            Details(
                lambda: Piecewise.on(grid, self.optimizer.adjoint(optimum)),
                indicators,
                lambda: float(np.sqrt(optimum.system.states.squares(y).max())),
                costs.state,
                _bounds(optimum),
            ),
        )

    def _check(self, adapted: Adapted) -> None:
        time, limits = adapted.optimum.grid.times[0], adapted.optimum.system.control_limits
        if limits is not None and limits.unresolved:
            raise ValueError(
                f"control_bounds move too fast for the grid after t = {time:g}: "
                "no control stays between them. Use more nodes."
            )
        if adapted.capped:
            warnings.warn(
                f"tol = {self._refiner.settings.tol:g} was not met within the cap of "
                f"{self._refiner.most} "
                "nodes. The result reports the estimated error.",
                RuntimeWarning,
                stacklevel=5,
            )

    def _statistics(self, adapted: Adapted) -> Statistics:
        optimum, solution = adapted.optimum, adapted.optimum.solution
        violation, limits = (
            optimum.transcription.violation(optimum.fields.y),
            optimum.transcription.state_limits,
        )
        if limits is not None and violation > BOUND_TOLERANCE * limits.size(
            self.model.spaces.state
        ):
            log.warning(
                "The plan at t = %g passes its state bounds by %.3g.",
                optimum.grid.times[0],
                violation,
            )
        return Statistics(
            solver=solution.method,
            residual=solution.residual,
            iterations=solution.iterations,
            newton_iterations=optimum.newton_iterations,
            active_set_iterations=solution.active_set_iterations,
            rank=len(self.optimizer.linear.subspace.basis or ()),
            estimate=adapted.estimate,
            capped=bool(adapted.capped),
            violation=violation,
        )

    def close(self) -> None:
        self.optimizer.close()
        self.model.close()


def _bounds(optimum: Optimum) -> Array:
    """The control's bounds on each interval; for a field, their envelope."""
    system, grid = optimum.system, optimum.grid
    limits, layout = system.control_limits, system.controls.matrix.rows
    if limits is None:
        return np.zeros((len(grid.steps), 2, 0))
    if system.has_actuators:
        sides = [layout.with_ghosts(side).T for side in (limits.lower, limits.upper)]
    else:
        free = system.controls.free
        sides = [
            sign
            * np.max(
                layout.comm.allgather(np.max(sign * side[:, free], axis=1, initial=-np.inf)), axis=0
            )[:, None]
            for sign, side in ((-1, limits.lower), (1, limits.upper))
        ]
    return np.stack(
        [np.broadcast_to(side, (grid.count, side.shape[1]))[:: grid.scheme.size] for side in sides],
        axis=1,
    )
