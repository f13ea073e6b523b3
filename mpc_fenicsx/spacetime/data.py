"""A problem's data as polynomials in time, so that the forms integrate them exactly."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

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
        edges = model.sampling(Grid(times, SCHEMES["dg1"])).edges
        widths, self._firsts = (
            np.diff(edges)[:, None],
            edges.searchsorted(times[:-1]) * len(RULE[0]),
        )
        self._points = (edges[:-1, None] + widths * RULE[0]).ravel()
        intervals = (times.searchsorted(edges[:-1], side="right") - 1).repeat(len(RULE[0]))
        self._positions = (self._points - times[intervals]) / self._steps[intervals]
        self._weights = (widths * RULE[1]).ravel() / self._steps[intervals]

    def values(self, series: Series, nodes: Array) -> Array:
        times = (self._times[:-1, None] + self._steps[:, None] * nodes).ravel()
        rows = series.exactly(times, self._timeline.clock.sample(times)).dense()
        return rows.reshape(len(self._steps), len(nodes), series.layout.size)

    def projected(self, series: Series, nodes: Array, solve: Callable[[Array], Array]) -> Array:
        """On each interval by itself. `solve` turns a block of loads into functions."""
        dual = lagrange(nodes, self._positions) @ np.linalg.inv(_reference_mass(nodes))
        weights, count = self._weights[:, None] * dual, len(self._steps) * len(nodes)

        def project(rows: Array) -> Array:
            moments = np.add.reduceat(weights[:, :, None] * rows[:, None], self._firsts)
            return moments.reshape(count, -1)

        signals = self._timeline.clock.sample(self._points)
        loads = series.at(self._points, signals, self._timeline).in_time(project, count)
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
