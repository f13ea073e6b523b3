"""The optimum on one grid."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from mpc_fenicsx.discretize.system import Fields, System
from mpc_fenicsx.discretize.transcription import Transcription
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.common.solution import Solution
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.piecewise import Piecewise
from mpc_fenicsx.timegrid.schemes import Grid


@dataclass(frozen=True, eq=False)
class Optimum:
    """The optimal state, control and adjoint on one grid. It is also the next solve's warm start.

    `solution` solves `system`, which is the problem itself or its last linearisation. With another
    `status` it only holds the fields of a plan that is not optimal.
    """

    transcription: Transcription
    system: System
    solution: Solution
    newton_iterations: int = 0
    status: str = "optimal"
    # That of the safeguard, if it was cut short. The next solve goes on with it.
    damping: float | None = None

    @property
    def grid(self) -> Grid:
        return self.system.grid

    @functools.cached_property
    def fields(self) -> Fields:
        """With the whole state, and the control clipped by the last bits to its bounds."""
        y, u, p = self.solution.fields
        u = clipped(self.transcription, u)
        return Fields(self.system.whole_state(y, u), u, p)

    def moved_to(self, point: Fields, status: str) -> "Optimum":
        """`point` has the whole state."""
        fields = interior(self.transcription, point)
        solution = replace(self.solution, fields=fields, residual=np.nan, rough_adjoint=False)
        return replace(self, solution=solution, status=status)

    def on(self, grid: Grid) -> Fields:
        return self._at(self.fields, grid.stage_times)

    def interior_on(self, grid: Grid, stretched: bool = False) -> Fields:
        """If `stretched`, the end of this horizon stands for that of the other."""
        times, lag = grid.stage_times, (grid.times[-1] - self.grid.times[-1]) * stretched
        return self._at(self.solution.fields, times - lag * (times - grid.times[0]) / grid.length)

    def _at(self, fields: Fields, times: Array) -> Fields:
        return Fields(*(Piecewise.on(self.grid, field).at(times) for field in fields))


class Stalled(SolverError):
    """No optimum was found on the grid of `transcription`.

    `optimum` is the best simulated plan, if there is one.
    """

    def __init__(
        self, message: str, transcription: Transcription, optimum: Optimum | None, blames_grid: bool
    ) -> None:
        super().__init__(message)
        self.transcription, self.optimum, self.blames_grid = transcription, optimum, blames_grid


def interior(transcription: Transcription, point: Fields) -> Fields:
    return point._replace(y=point.y - transcription.boundary_part(point.u))


def with_control(transcription: Transcription, point: Fields, u: Tensor) -> Fields:
    """As plain arrays, and with the boundary values that go with that control."""
    y = np.where(
        transcription.model.lifting.free, point.y.dense(), transcription.boundary_part(u).dense()
    )
    return dense(Fields(Tensor.of(point.y.layout, y), u, point.p))


def dense(fields: Fields) -> Fields:
    return Fields(*(f if f.is_zero else Tensor.of(f.layout, f.dense()) for f in fields))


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
