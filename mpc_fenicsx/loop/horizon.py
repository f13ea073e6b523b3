"""horizon="auto": long enough that the applied control does not depend on it."""

from collections.abc import Callable

import numpy as np

from mpc_fenicsx.adapt.refinement import Adapted, Task
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.loop.window import Window
from mpc_fenicsx.optimize.common.residual import ratio
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.optimize.optimizer import Optimizer
from mpc_fenicsx.parallel import Array, anywhere

FIRST = 1.0
MOST_WINDOWS = 100  # In the first horizon.
DEFAULT_TOLERANCE = 1e-3
MOST_CHANGES = 20
TAIL = np.array([1.25, 1.5, 1.75, 2.0])


class AutomaticHorizon:
    """Compares the plan with that for twice, and for half, the horizon on the same nodes."""

    def __init__(self, optimizer: Optimizer, tol: float | None, window: Window) -> None:
        self._optimizer, self._tol = optimizer, tol or DEFAULT_TOLERANCE
        self._least, self.length = 2 * window.least_horizon, FIRST
        # A control at its bounds never shortens the horizon, so a fast plant must start short.
        while self.length > MOST_WINDOWS * (window.apply or window.longest or np.inf):
            self.length /= 2
        self.length = max(self.length, self._least)

    def plan(
        self, plan: Callable[[float], Adapted], task: Callable[[float], Task], first: bool
    ) -> Adapted:
        """The first step searches in both directions; a later one shortens only the next."""
        may_shorten = True
        for _ in range(MOST_CHANGES):
            horizon = self.length
            adapted = plan(horizon)
            change = self._change(
                adapted, task(horizon), np.concatenate([adapted.offsets, horizon * TAIL])
            )
            if change > self._tol / 2:
                self.length, may_shorten = 2 * horizon, False
                continue
            if (
                may_shorten
                and change < self._tol / 10
                and self._half_would_do(adapted, task(horizon))
            ):
                self.length = horizon / 2
                if first:
                    continue
            self._optimizer.latest = adapted.optimum
            return adapted
        if may_shorten:
            return adapted
        raise SolverError(
            f"The applied control still depends on the horizon at a length of {horizon:g}. The "
            "plant may not be stabilisable; give horizon a number."
        )

    def _half_would_do(self, adapted: Adapted, task: Task) -> bool:
        offsets, optimum = adapted.offsets, adapted.optimum
        half, stages = offsets[-1] / 2, _applied_stages(adapted, task)
        if half < self._least or optimum.grid.weights[:stages].sum() > 0.51 * half:
            return False
        # A control that is zero, or at its bounds, says nothing about the horizon.
        forces = optimum.solution.forces
        saturated = forces is not None and anywhere(
            optimum.system.states.matrix.comm, forces[1].rows(slice(stages)).dense() != 0
        )
        if saturated or not optimum.system.controls.squares(optimum.fields.u)[:stages].any():
            return False
        return (
            self._change(adapted, task, np.append(offsets[offsets < 0.99 * half], half))
            < self._tol / 5
        )

    def _change(self, adapted: Adapted, task: Task, offsets: Array) -> float:
        """The relative change of the applied control if the problem is solved on `offsets`."""
        optimum, optimizer = adapted.optimum, self._optimizer
        optimizer.latest = optimum
        other = optimizer.solve(
            task.transcribe(offsets), max(optimizer.settings.rtol, 1e-3 * self._tol)
        )
        stages = slice(_applied_stages(adapted, task))
        one, two = optimum.fields.u.rows(stages), other.fields.u.rows(stages)
        metric, weights = optimum.system.controls, optimum.grid.weights[stages]
        difference = weights @ metric.squares(one - two) / weights.sum()
        # Where the control passes through zero, its size over the horizon sets the scale.
        return float(
            np.sqrt(
                ratio(
                    difference,
                    max(weights @ metric.squares(two) / weights.sum(), 1e-2 * _mean_square(other)),
                )
            )
        )


def _mean_square(optimum: Optimum) -> float:
    return float(
        optimum.grid.weights
        @ optimum.system.controls.squares(optimum.fields.u)
        / optimum.grid.length
    )


def _applied_stages(adapted: Adapted, task: Task) -> int:
    assert task.window is not None
    intervals = np.sum(adapted.offsets < task.window(adapted.offsets) * (1 - 1e-9))
    return int(intervals) * adapted.optimum.grid.scheme.size
