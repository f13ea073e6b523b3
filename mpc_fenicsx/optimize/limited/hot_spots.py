"""The few of the state's bounds that actuators need as rows: those around its peaks."""

import weakref

import numpy as np

from mpc_fenicsx.discretize.readings import NodeValues, Points
from mpc_fenicsx.discretize.rows import NO_ENTRIES, Entries, Rows
from mpc_fenicsx.discretize.system import System
from mpc_fenicsx.linalg.matrix import Matrix
from mpc_fenicsx.linalg.tensor import Tensor
from mpc_fenicsx.linalg.vectors import Vectors
from mpc_fenicsx.optimize.common.solution import Touches, nearest
from mpc_fenicsx.parallel import Array, maxima

MOST_NEIGHBOURS = 8  # A peak moves to one of its neighbours, and a few of them surround it.
SPARE_PEAKS = 2  # Beyond one for each actuator, at one time. More are met along with those.

_neighbours: weakref.WeakKeyDictionary[Matrix, Array] = weakref.WeakKeyDictionary()


def neighbours(metric: Matrix) -> Array:
    """For each unknown of this rank, itself and those most closely tied to it, with repeats."""
    if metric not in _neighbours:
        size = metric.rows.size
        entries = metric.local[:size, :size].tocoo()
        used = (entries.data != 0) & (entries.row != entries.col)
        rows, columns, ties = entries.row[used], entries.col[used], np.abs(entries.data[used])
        order = np.lexsort((-ties, rows))
        rows, columns = rows[order], columns[order]
        places = 1 + np.arange(len(rows)) - np.searchsorted(rows, rows)
        kept = places <= MOST_NEIGHBOURS
        table = np.repeat(np.arange(size)[:, None], places[kept].max(initial=0) + 1, axis=1)
        table[rows[kept], places[kept]] = columns[kept]
        _neighbours[metric] = table
    return _neighbours[metric]


class HotSpots:
    """Computes rows for the state's bounds where a solution passes them, or passed them before."""

    def __init__(self, system: System) -> None:
        assert system.state_limits is not None
        self._system, self._limits, self._layout = system, system.state_limits, system.mass.rows
        self._neighbours = neighbours(system.states.matrix)

    def keys(self, ends: Array, nodes: Array, signs: Array) -> Array:
        """One number for each bound."""
        return (ends * self._layout.global_size + nodes) * 2 + (signs < 0)

    def expected(self, touches: Touches) -> tuple[Rows | None, Array]:
        """The rows around earlier touches, and the keys of those touches on this grid."""
        times, layout = self._system.grid.end_times, self._layout
        before, lines = np.unique(touches.times, return_inverse=True)
        keys = self.keys(nearest(times, touches.times), touches.nodes, touches.multipliers)
        # A finer grid has ends in between.
        later = np.flatnonzero((times >= before[0]) & (times <= before[-1]))
        ends, spots = np.nonzero(nearest(before, times[later])[:, None] == lines)
        between = self.keys(later[ends], touches.nodes[spots], touches.multipliers[spots])
        places, sides = np.divmod(np.union1d(keys, between), 2)
        ends, nodes = np.divmod(places, layout.global_size)
        own = (nodes >= layout.start) & (nodes < layout.start + layout.size)
        return self._around(ends[own], nodes[own] - layout.start, sides[own], keys[:0]), keys

    def violated(
        self, y: Tensor, u: Tensor, allowed: Array, known: Array
    ) -> tuple[Rows | None, Array]:
        """Rows around the peaks that pass their bound by more than is allowed, and the worst.

        That is given for each end and component. `known` are the keys of the rows so far.
        """
        system, limits, labels = self._system, self._limits, self._layout.components.labels
        at_ends = system.varying_state(y, u).in_time(system.grid.at_ends, y.count)
        worst, found = limits.worst(at_ends)[0], [np.zeros((3, 0), dtype=int)]
        for side, bounds in enumerate((limits.upper, limits.lower)):
            ends = np.flatnonzero((worst[side] > allowed).any(axis=1))
            for end, values in zip(ends.tolist(), at_ends.rows(ends).dense(), strict=True):
                bound = bounds[min(end, len(bounds) - 1)]
                peaks = self._peaks(
                    bound - values if side else values - bound, allowed[end][labels]
                )
                found.append(np.array(np.broadcast_arrays(end, peaks, side)))
        ends, nodes, sides = np.hstack(found)
        return self._around(ends, nodes, sides, known), maxima(
            self._layout.comm, worst.max(axis=(0, 1))
        )

    def _peaks(self, excess: Array, allowed: Array) -> Array:
        nodes = np.flatnonzero(excess > allowed)
        nodes = nodes[excess[nodes] >= excess[self._neighbours[nodes]].max(axis=1)]
        worst = np.argsort(-excess[nodes] / allowed[nodes], kind="stable")
        return nodes[worst[: self._system.actuators + SPARE_PEAKS]]

    def _around(self, ends: Array, nodes: Array, sides: Array, known: Array) -> Rows | None:
        """The rows of this rank's nodes and their neighbours, and those of all other ranks."""
        layout, limits, grid = self._layout, self._limits, self._system.grid
        nodes = self._neighbours[nodes]
        ends, sides = (np.repeat(column, nodes.shape[1]) for column in (ends, sides))
        nodes, lines = nodes.ravel(), np.minimum(ends, len(limits.upper) - 1)
        bounds = np.where(sides, limits.lower[lines, nodes], limits.upper[lines, nodes])
        keys, first = np.unique(self.keys(ends, layout.start + nodes, -sides), return_index=True)
        new = np.isfinite(bounds[first]) & ~np.isin(keys, known)
        local = keys[new], bounds[first[new]], layout.components.labels[nodes[first[new]]]
        keys, bounds, labels = map(np.concatenate, zip(*layout.comm.allgather(local), strict=True))
        if not len(keys):
            return None
        places, sides = np.divmod(keys, 2)
        ends, nodes = np.divmod(places, layout.global_size)
        readings = NodeValues(layout, Points.at_ends(grid, ends), ends, nodes, labels)
        return Rows(
            "state_bounds",
            grid.end_times[ends],
            grid.spans[ends],
            np.where(sides, bounds, -np.inf)[:, None],
            np.where(sides, np.inf, bounds)[:, None],
            self._through_the_boundary(readings),
            readings,
            is_soft=True,
        )

    def _through_the_boundary(self, readings: NodeValues) -> Entries:
        gain = self._system.gain
        if gain is None:
            return NO_ENTRIES
        effects = Vectors(self._layout, gain.apply(gain.columns.identity()))
        return Entries.at(readings.points, readings.in_basis(effects), readings.rows)
