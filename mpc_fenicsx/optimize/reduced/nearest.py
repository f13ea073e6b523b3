"""The actuators' values within their own limits that are nearest to given ones."""

from dataclasses import replace

import numpy as np

from mpc_fenicsx.discretize.rows import Rows
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.errors import SolverError
from mpc_fenicsx.linalg.quadratic import Unsettled
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.optimize.limited.rounds import solve_limited
from mpc_fenicsx.optimize.reduced.condensing import LEAST_CONTROLS, Stretch, ties_and_prices, untied
from mpc_fenicsx.optimize.reduced.stretch_program import Point, ProjectedRows, StretchProgram


class _Distance(StretchProgram):
    """A program with no state, whose cost is the squared distance in the control's metric."""

    def __init__(self, system: System, u: Tensor) -> None:
        self._system, grid, width = system, system.grid, system.actuators
        tied, size, count = ties_and_prices(system, width)[0], grid.scheme.size, len(grid.steps)
        weights = np.outer(grid.spans, system.controls.volumes)
        pulls = weights * grid.at_ends(u.layout.with_ghosts(u.dense()).T)
        length = max(LEAST_CONTROLS // (size * width), system.held // size, 1)
        stretches: list[Stretch] = []
        for first in range(0, count, length):
            intervals = range(first, min(first + length, count))
            ends = slice(size * first, size * intervals.stop)
            owners, place = untied(tied[ends]), stretches[-1].unknowns.stop if stretches else 0
            units = np.bincount(owners, weights[ends].ravel()) ** -0.5
            identity = np.eye(len(units))
            stretches.append(Stretch(intervals, place, 0, owners, units, identity, identity[:0]))
        parts = np.split(pulls.ravel(), np.cumsum([len(s.owners) for s in stretches])[:-1])
        slopes = [stretch.gathered(-part) for stretch, part in zip(stretches, parts, strict=True)]
        super().__init__(system, stretches, width, np.concatenate(slopes))

    def _projected(self, rows: Rows) -> ProjectedRows:
        return ProjectedRows(self._by_unknown(rows.actuators), [], np.zeros(rows.count), None)

    def fields(self, point: Point) -> tuple[Tensor, Tensor]:
        return self._system.zeros().y, self._actuators(self._system, point.unknowns)


def nearest_actuators(system: System, u: Tensor) -> Tensor:
    """The system's rows must read the actuators alone. Raises what `raise_conflict` does."""
    system = replace(system, state_limits=None, strokes=None)
    program = _Distance(system, u)
    try:
        return solve_limited(system, program, program.origin, None).u
    except Unsettled:
        raise SolverError(
            f"The actuators' limits leave too little room at t = {system.grid.times[0]:.6g}."
        ) from None
