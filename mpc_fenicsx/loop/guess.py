"""The user's first control, on any grid."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem

from mpc_fenicsx.discretize.given_control import ControlReader
from mpc_fenicsx.discretize.spaces import Spaces
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array, collectively
from mpc_fenicsx.results.trajectory import Trajectory
from mpc_fenicsx.timegrid.schemes import Grid

WANTED = "a number, an array, a Function, a callable of the time or a Trajectory"


class FirstGuess:
    """Computes the control of `guess=` at the stages, and a plan's state if its space is ours."""

    def __init__(self, given: Any, spaces: Spaces) -> None:
        self._spaces, self._plan = spaces, given if isinstance(given, Trajectory) else None
        self._values = ControlReader("guess", WANTED, spaces)
        self._at: Callable[[float], Array]
        if isinstance(given, Trajectory):
            start, end = given.times[[0, -1]]
            self._at = lambda t: self._values(given.control(float(np.clip(t, start, end))))
        elif callable(given) and not isinstance(given, fem.Function | fem.Constant):
            self._at = lambda t: self._values(self._called(given, t))
        else:
            values = self._values(given)
            self._at = lambda t: values

    def __call__(self, grid: Grid) -> tuple[Tensor | None, Tensor]:
        spaces, plan, y = self._spaces, self._plan, None
        u = np.array([self._at(float(time)) for time in grid.stage_times])
        if plan is not None and plan.state(plan.times[0]).function_space == spaces.space:
            y = Tensor.of(spaces.state, plan.details.segment.state.at(grid.stage_times).dense())
        return y, Tensor.of(spaces.control, u)

    def check(self, time: float) -> None:
        """A linear problem never asks for it."""
        self._at(time)

    def _called(self, function: Callable[[float], Any], time: float) -> Any:
        with collectively(self._spaces.comm):
            return function(time)
