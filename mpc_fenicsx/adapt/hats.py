"""Continuous, piecewise linear functions of time, beside data that are sampled accurately."""

import numpy as np

from mpc_fenicsx.discretize.sampling import Sampling
from mpc_fenicsx.discretize.semidiscrete import Semidiscrete
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.panels import SAME_TIME
from mpc_fenicsx.timegrid.schemes import SCHEMES, Grid, lagrange

# Where f jumps, f_t is not square integrable. A jump j in the middle of an interval leaves the
# oscillation τ j² / 4, and for a linear f the term τ² ∫ f_t² is 12 times its oscillation.
JUMP_WEIGHT = 12 / 4


class Hats:
    """Computes loads, derivatives and norms for the nodal basis in time.

    Values have one row for each point of the sampling.
    """

    def __init__(self, sampling: Sampling) -> None:
        self.sampling, self.steps = sampling, sampling.grid.steps
        self._rising = sampling.positions[:, None]
        # What changes within round-off of a node is a jump there, and does no harm.
        self._lasting = sampling.widths > SAME_TIME * self.steps.sum()

    def values(self, nodal: Array) -> Array:
        intervals = self.sampling.intervals
        return nodal[intervals] + self._rising * (nodal[intervals + 1] - nodal[intervals])

    def load(self, density: Array, flux: Array) -> Array:
        """∫ density v + flux v_t, for each hat function v."""
        integrals = self.sampling.integrals
        change = integrals(flux) / self.steps[:, None]
        rising = integrals(self._rising * density)
        load = np.zeros((len(self.steps) + 1, density.shape[1]))
        load[1:] += rising + change
        load[:-1] += integrals(density) - rising - change
        return load

    def squares(self, values: Array) -> Array:
        """The squared L2 norm over each interval."""
        return self.sampling.integrals(np.einsum("pm,pm->p", values, values))

    def deviation(self, values: Array, linear: bool = False) -> Array:
        """The values less their mean, or less the best line, on each interval."""
        sampling = self.sampling
        for shape in [1.0, np.sqrt(3) * (2 * self._rising - 1)][: 1 + linear]:
            moments = sampling.integrals(shape * values) / self.steps[:, None]
            values = values - shape * moments[sampling.intervals]
        return values

    def oscillation(self, values: Array, linear: bool = False) -> Array:
        return self.squares(self.deviation(values, linear))

    def _by_piece(self, values: Array) -> Array:
        return values.reshape(len(self.sampling.widths), -1, values.shape[1])

    def derivative(self, values: Array) -> Array:
        """Of data, which are polynomials on each piece of the sampling."""
        points, pieces = self.sampling.rule[0], self._by_piece(values)
        rates = (self._lasting / self.sampling.widths)[:, None, None]
        slopes = lagrange(points, points, True) @ (pieces - pieces[:, :1]) * rates
        return slopes.reshape(values.shape)

    def jumps(self, values: Array) -> Array:
        """Of data, from each piece of the sampling to the next. The first row is zero."""
        to_ends = lagrange(self.sampling.rule[0], np.array([0.0, 1.0]))
        ends = to_ends @ self._by_piece(values)[self._lasting]
        return ends[:, 0] - np.vstack([ends[:1, 0], ends[:-1, 1]])

    def jump_terms(self, squares: Array) -> Array:
        """What stands for τ² ∫ ‖f_t‖² on each interval, from the squared norms of f's `jumps`."""
        intervals = self.sampling.intervals[:: len(self.sampling.rule[0])][self._lasting]
        inside = intervals[1:] == intervals[:-1]
        sums = np.bincount(intervals[1:][inside], squares[1:][inside], len(self.steps))
        return JUMP_WEIGHT * sums * self.steps


def sampled_loads(model: Semidiscrete, system: System, times: Array) -> tuple[Hats, Tensor, Tensor]:
    """The source f and the target's load q of the state's interior part, at a sampling's points.

    `system` is the problem on any grid. Its operators must be constant.
    """
    sampling, assembled = model.sampling(Grid(times, SCHEMES["dg1"])), model.assembled
    f, q, lift = (
        sampling.at_points(series).rows(slice(sampling.size))
        for series in (
            assembled.dynamics.load(""),
            assembled.cost.load("y"),
            model.lifting.values(),
        )
    )
    for coefficient, matrix in system.typical(system.dynamics.A) if not lift.is_zero else ():
        f -= lift.image(matrix).scaled(coefficient)
    # The lift is orthogonal to the interior part, so q needs no such term.
    return Hats(sampling), f, q
