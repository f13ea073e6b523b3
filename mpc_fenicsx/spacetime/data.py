"""A problem's data as polynomials in time, so that the forms integrate them exactly."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from mpc_fenicsx.discretize.sampling import Sampling
from mpc_fenicsx.discretize.semidiscrete import Semidiscrete
from mpc_fenicsx.discretize.series import Series
from mpc_fenicsx.parallel import Array
from mpc_fenicsx.timegrid.schemes import SCHEMES, Grid, gauss_rule, lagrange

RULE = gauss_rule(12)  # Exact for a panel's polynomial times one of degree 11.


class TimeData:
    """Computes values and L2 projections of series, at the `nodes` of each interval.

    All are in shape (intervals, nodes, unknowns). The integrals follow the data's panels, so
    a pulse that is far shorter than a step keeps its whole area.
    """

    def __init__(self, model: Semidiscrete, times: Array) -> None:
        self._timeline, self._times, self._steps = model.timeline, times, np.diff(times)
        grid, edges = Grid(times, SCHEMES["dg1"]), model.edges(times[0], times[-1])
        self._sampling = Sampling(grid, model.timeline, edges, RULE)

    def values(self, series: Series, nodes: Array) -> Array:
        times = (self._times[:-1, None] + self._steps[:, None] * nodes).ravel()
        rows = series.exactly(times, self._timeline.clock.sample(times)).dense()
        return rows.reshape(len(self._steps), len(nodes), series.layout.size)

    def projected(self, series: Series, nodes: Array, solve: Callable[[Array], Array]) -> Array:
        """On each interval by itself. `solve` turns a block of loads into functions."""
        sampling, count = self._sampling, len(self._steps) * len(nodes)
        dual = lagrange(nodes, sampling.positions) @ np.linalg.inv(_reference_mass(nodes))
        weights = (sampling.weights / self._steps[sampling.intervals])[:, None] * dual

        def project(rows: Array) -> Array:
            moments = weights[:, :, None] * rows[: sampling.size, None]
            return np.add.reduceat(moments, sampling.firsts).reshape(count, -1)

        loads = sampling.at_points(series).in_time(project, count)
        return solve(loads.dense()).reshape(len(self._steps), len(nodes), series.layout.size)

    def derivative(self, values: Array, nodes: Array) -> Array:
        return lagrange(nodes, nodes, derivative=True) @ values / self._steps[:, None, None]

    def continuous(self, values: Array, nodes: Array) -> Array:
        """The nearest function that has no jumps."""
        intervals, size, unknowns = values.shape
        numbers = ((size - 1) * np.arange(intervals)[:, None] + np.arange(size)).ravel()
        copies = sparse.csr_array((np.ones(len(numbers)), (np.arange(len(numbers)), numbers)))
        loads = copies.T @ sparse.kron(sparse.diags(self._steps), _reference_mass(nodes))
        factor = linalg.splu(sparse.csc_array(loads @ copies))
        nodal = factor.solve(loads @ values.reshape(len(numbers), unknowns))
        return nodal[numbers].reshape(values.shape)


def _reference_mass(nodes: Array) -> Array:
    basis = lagrange(nodes, RULE[0])
    return basis.T @ (RULE[1][:, None] * basis)
