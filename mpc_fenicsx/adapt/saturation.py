"""The error of a bounded control that hides between the ends of its intervals.

A control can sit on its bound on two grids alike, while the true one leaves it for a moment, as
it does at the horizon's end. The adjoint's jumps show that: they correct the control that would
be wanted without bounds, and that is clipped at many points of each interval.
"""

import numpy as np

from mpc_fenicsx.linalg.tensor import SLAB, Tensor
from mpc_fenicsx.optimize.nonlinear.optimum import Optimum
from mpc_fenicsx.parallel import Array

# The middles of pieces of an interval, which shrink toward its end. The jump is there.
EDGES = np.concatenate([np.arange(6) / 8, 1 - 4.0 ** -np.arange(1, 11), [1.0]])
POINTS, WIDTHS = (EDGES[:-1] + EDGES[1:]) / 2, np.diff(EDGES)


def clipping_errors(optimum: Optimum, adjoint_jumps: Tensor) -> Array:
    """The mean squared error on each interval, for each component."""
    system, grid, forces = optimum.system, optimum.grid, optimum.solution.forces
    limits, metric = system.control_limits, system.controls
    assert limits is not None and forces is not None
    on_state, on_control = forces
    if system.gain is not None:
        on_control = on_control - on_state.image(system.gain, transposed=True)
    penalties = np.abs(system.objective.R.diagonals(grid.count)) * metric.lumping
    compliances = metric.free / np.where(penalties > 0, penalties, np.inf)
    u, limits = optimum.fields.u.dense(), limits.expanded(grid.count)
    wanted = grid.at_ends(u + compliances * on_control.dense())
    size = grid.scheme.size
    last = slice(size - 1, None, size)
    jumps = (compliances * system.dynamics.B.apply(adjoint_jumps, transposed=True).dense())[last]
    far = np.abs(wanted).max(initial=0) + np.abs(jumps).max(initial=0) + np.abs(u).max(initial=0)
    lines = wanted, grid.at_ends(u), np.maximum(limits.lower, -far), np.minimum(limits.upper, far)
    squares = np.zeros_like(jumps)
    together = max(SLAB // (jumps.size or 1), 1)
    for first in range(0, len(POINTS), together):
        s, widths = POINTS[first : first + together, None, None], WIDTHS[first : first + together]
        free, found, lower, upper = ((1 - s) * ends[::size] + s * ends[last] for ends in lines)
        # Radau's polynomial, which is 1 at the jump.
        free += (s * (3 * s - 2) if size == 2 else s - 1 / 2) * jumps
        squares += np.tensordot(widths, (np.clip(free, lower, upper) - found) ** 2, 1)
    squares[: system.held // size] = 0
    volumes = metric.scale * metric.matrix.diagonal * metric.lumping * metric.free
    return metric.components.sums(squares * volumes)
