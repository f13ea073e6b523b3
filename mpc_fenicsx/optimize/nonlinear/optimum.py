"""The optimum on one grid."""

import functools
from dataclasses import dataclass

import numpy as np

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.solution import Solution
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.piecewise import Piecewise
from mpc_fenicsx.timegrid.schemes import Grid


@dataclass(frozen=True, eq=False)
class Optimum:
    """The optimal state, control and adjoint on one grid. It is also the next solve's warm start.

    `solution` solves `system`, which is the problem itself or its last linearisation.
    """

    transcription: Transcription
    system: System
    solution: Solution
    newton_iterations: int = 0

    @property
    def grid(self) -> Grid:
        return self.system.grid

    @functools.cached_property
    def fields(self) -> Fields:
        """With the whole state, and the control clipped by the last bits to its bounds."""
        y, u, p = self.solution.fields
        u = clipped(self.transcription, u)
        return Fields(self.system.whole_state(y, u), u, p)

    def on(self, grid: Grid) -> Fields:
        return self._at(self.fields, grid.stage_times)

    def interior_on(self, grid: Grid, stretched: bool = False) -> Fields:
        """If `stretched`, the end of this horizon stands for that of the other."""
        times, lag = grid.stage_times, (grid.times[-1] - self.grid.times[-1]) * stretched
        return self._at(self.solution.fields, times - lag * (times - grid.times[0]) / grid.length)

    def _at(self, fields: Fields, times: Array) -> Fields:
        return Fields(*(Piecewise.on(self.grid, field).at(times) for field in fields))


def clipped(transcription: Transcription, u: Tensor) -> Tensor:
    limits, grid = transcription.limits.of_control, transcription.grid
    if limits is None:
        return u
    ends = np.clip(grid.at_ends(u.dense()), limits.lower, limits.upper)
    held = transcription.limits.held
    if held > 1:
        ends[:held] = np.clip(
            ends[0], limits.lower[:held].max(axis=0), limits.upper[:held].min(axis=0)
        )
    return Tensor.of(u.layout, grid.each_interval(grid.scheme.from_ends, ends))
